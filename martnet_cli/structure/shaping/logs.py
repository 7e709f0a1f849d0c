"""Tables in t, such as logged data and term structures, whose knots a shaped model holds.

A table is its first value plus a ramp from each knot, as steep as its slope changes there. At the
depth z behind a wall, T after a knot, a ramp in the wall's value has become

    4 T i^2 erfc(e),    with e = z/l and l = sqrt(2 a T),

and one in its flux 4 T l i^3 erfc(e) (Carslaw and Jaeger). These hold all that is sharp, so they
are added to the model. A table in the equation acts through its integral, which the networks see.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from martnet_cli.formulas.formula import Formula
from martnet_cli.formulas.softening import extends_inward
from martnet_cli.formulas.syntax import Node, number, total, written
from martnet_cli.problem.boundary import Entry
from martnet_cli.problem.problem import Problem
from martnet_cli.problem.traits import boundary_survey
from martnet_cli.structure.shaping.draft import Draft
from martnet_cli.structure.timing import Timing

MAX_KNOTS = 48
"""Of one table. Those that matter most are kept, and the networks have to do without the rest."""
ECHOES = (1.0, 3.0)
"""The networks see the table as it is at these depths, over the domain's, since other walls send
it back."""
_OF_VALUE = "T*((1 + 2*e^2)*erfc(e) - 2*e*exp(-e^2)/sqrt(pi))"
_OF_FLUX = "2/3*T*l*((1 + e^2)*exp(-e^2)/sqrt(pi) - e*(e^2 + 1.5)*erfc(e))/(1 + 0.376*c*l)"
"""With a Robin rate c, the last factor turns it into the value's ramp once the layer is deep."""


@dataclass(frozen=True)
class Table:
    """The `values` of a `tree` at the times that are left, from 0 to all, and linear between."""

    tree: Node
    lefts: Tensor
    values: Tensor

    @staticmethod
    def of(tree: Node, timing: Timing, halved: bool = False) -> "Table":
        """A formula of tables is not linear between their knots, so each piece may be `halved`."""
        time, x = timing.time, timing.y[:1, :-1]

        def at(node: Node, lefts: Tensor) -> Tensor:
            y = time.at(x.expand(len(lefts), -1), lefts)
            return Formula(node, timing.scope, "a table").scalar(y)

        lefts = ends = x.new_tensor([0, time.length])
        for node in filter(_is_table, tree.walk()):
            first, last = at(node.args[0], ends)
            shares = (Formula(node.args[1], timing.scope, "a table")()[0] - first) / (last - first)
            lefts = torch.cat([lefts, time.length * shares[(shares > 1e-9) & (shares < 1 - 1e-9)]])
        lefts = lefts.unique()
        if halved:
            lefts = torch.cat([lefts, (lefts[1:] + lefts[:-1]) / 2]).unique()
        values = at(tree, lefts)
        kept = _most_needed(lefts.cpu().numpy(), values.cpu().numpy())
        return Table(tree, lefts[kept], values[kept])

    def ramps(self, draft: Draft, left: Node, shape: str, **parts: Node | float) -> Node:
        """The sum over the knots of a `shape` in the time T since each."""
        slopes = self.values.diff() / self.lefts.diff()
        tiny, knots = 1e-12 * float(self.lefts[-1]), draft.constant(self.lefts[:-1])
        since = written("max(T - k, 0) + e", T=left, k=knots, e=tiny)
        each = written(shape, **parts).with_names({"T": since})
        return written("dot(c, r)", c=draft.constant(slopes.diff(prepend=0 * slopes[:1])), r=each)


def _most_needed(lefts: np.ndarray, values: np.ndarray) -> list[int]:
    """Douglas and Peucker's choice: each next knot is the furthest from the line so far."""
    kept = [0, len(lefts) - 1]
    while len(kept) <= MAX_KNOTS:
        apart = np.abs(values - np.interp(lefts, lefts[kept], values[kept]))
        if apart.max() <= 1e-9 * np.abs(values).max():
            break
        kept = sorted([*kept, int(apart.argmax())])
    return kept


def _is_table(node: Node) -> bool:
    return node.op == "interp" and "t" in node.names and "x" not in node.names


def _data(entry: Entry, is_fixed: bool) -> Node:
    factor = entry.of_u if is_fixed else entry.of_slope
    return written("-b/a", b=entry.rest.inlined(), a=factor.inlined())


@dataclass(frozen=True)
class LoggedWall:
    """The `faces` whose `data` have a table. The rest is for a flux: the Robin `rate`, and the
    `deviation` across the wall per root of time."""

    faces: list[int]
    data: Node
    is_fixed: bool
    rate: float
    deviation: float

    @staticmethod
    def find(problem: Problem, timing: Timing) -> list["LoggedWall"]:
        entries, found = problem.boundary.entries, []
        for index, entry in enumerate(entries):
            if not any(map(_is_table, entry.rest.inlined().walk())):
                continue
            points = boundary_survey(problem)
            points = points[problem.boundary.select(points) == index]
            met = problem.boundary.at(points)
            data = _data(entry, is_fixed := bool(met.fixed.all()))
            if len(points.x) and timing.can_store(data) and extends_inward(data):
                variance = problem.equation.generator(points.x).diffusion.along(points.normal)
                rate, deviation = float(met.rate.median().relu()), float(variance.median().sqrt())
                found.append(
                    LoggedWall(points.face.unique().tolist(), data, is_fixed, rate, deviation)
                )
        return found

    def variation(self, timing: Timing) -> float:
        """About that of u, from the data's over time."""
        time, y = timing.time, timing.y
        lefts = time.length * torch.linspace(0, 1, 257, device="cpu").to(y)
        values = timing.function(self.data)(time.at(y[:1, :-1].expand(257, -1), lefts))
        reach = self.deviation * min(timing.slow, time.length) ** 0.5
        return float(values.std()) * (1 if self.is_fixed else 1 / (1 / reach + self.rate))

    def response(self, draft: Draft, timing: Timing, depth: Node) -> tuple[Node, Node]:
        """What the tables add to u at a `depth`, in roots of time, and what that is on the wall."""
        tables = [Table.of(own, timing) for own in filter(_is_table, self.data.walk())]
        deepest = float(draft.values(depth).max())

        def smoothed(table: Table, shape: str, z: Node | float) -> Node:
            parts = {
                "e": written("z/sqrt(2*T)", z=z),
                "l": written("a*sqrt(2*T)", a=self.deviation),
            }
            return table.ramps(draft, timing.left, shape, c=self.rate, **parts)

        def change(added: list[Node]) -> Node:
            firsts = [number(float(own.values[0])) for own in tables]
            trees = [total(list(pair)) for pair in zip(firsts, added, strict=True)]
            before, after = (_replaced(self.data, tables, own) for own in (firsts, trees))
            return written("a - b", a=after, b=before)

        draft.feed(*(smoothed(own, _OF_VALUE, k * deepest) for own in tables for k in ECHOES))
        shape = _OF_VALUE if self.is_fixed else _OF_FLUX
        inside = change([smoothed(own, shape, depth) for own in tables])
        return inside, change([own.ramps(draft, timing.left, "T") for own in tables])


def _replaced(tree: Node, tables: list[Table], trees: list[Node]) -> Node:
    made = {table.tree: own for table, own in zip(tables, trees, strict=True)}
    for node in tree.walk():
        made.setdefault(node, Node(node.op, tuple(made[arg] for arg in node.args), node.value))
    return made[tree]


def integrals(draft: Draft, timing: Timing) -> list[Node]:
    """Over the time left, of each largest part of the equation that is a formula of tables alone,
    less its first value."""
    parts = [
        arg
        for formula in draft.problem.equation.formulas
        for node in Node("list", (formula.inlined(), written("x"))).walk()
        if not _is_in_time(node, timing)
        for arg in node.args
        if _is_in_time(arg, timing) and any(map(_is_table, arg.walk()))
    ]
    scalars = [own for own in parts if draft.values(own).ndim == 1]
    tables = [Table.of(own, timing, halved=True) for own in scalars]
    return [own.ramps(draft, timing.left, "T^2/2") for own in tables]


def _is_in_time(node: Node, timing: Timing) -> bool:
    return timing.can_store(node) and "x" not in node.names
