"""The formulas of a model with exercise dates, written from those of its payoff and given end.

Its networks see the coordinates, and each kink's argument over how far that moves in a period. Of a
maximum over an array they see the softmax shares, and the soft maximum, at two temperatures. What
grows in proportion to itself is seen by its logarithm.
"""

import copy
from typing import Any

import torch
from torch import Tensor

from martnet_cli.base.errors import InputError
from martnet_cli.base.settings import Settings
from martnet_cli.formulas.formula import Formula, stored
from martnet_cli.formulas.guards import guarded
from martnet_cli.formulas.softening import softened
from martnet_cli.formulas.syntax import PARTIALS, Node, name, number, written
from martnet_cli.methods.dated.states import States, dates_of
from martnet_cli.methods.dated.transition import logged_axes
from martnet_cli.networks.dated import SHARE, Dated
from martnet_cli.networks.description import of_leaf
from martnet_cli.problem.problem import Problem

HIDDEN, BETWEEN = [96, 64, 64], [48, 48]
CLOCKS, MORE_BETWEEN = 3, 3
"""The inputs that the model adds itself: for the date, and within a period."""
TEMPERATURES = (0.7, 2.0)
"""Over how far an entry moves in a period."""
MIN_SIZE = 0.5
"""The size of u is at least this share of the payoff's median where that is not 0."""
POINTS, ROUNDING = 4096, 1e-9


class _Writer:
    """Trees are tried at pairs of states: those at a date, and those that follow at the next."""

    def __init__(self, problem: Problem, states: States) -> None:
        time, lefts = problem.horizon, dates_of(problem)[0][::-1]
        count = max(1, POINTS // states.dates)
        timed = torch.stack(
            [time.at(x[:count], own) for x, own in zip(states.x, lefts, strict=True)]
        )
        self.before, self.after = timed[:-1].flatten(0, 1), timed[1:].flatten(0, 1)
        self.problem, self.scope = problem, copy.copy(time.data.scope)
        self.scope.constants = dict(self.scope.constants)
        self.logged = logged_axes(problem, self.after)
        self.inputs: dict[object, Node] = {}
        """By what each is of, so that the payoff and the given end share theirs."""

    def values(self, tree: Node, y: Tensor | None = None) -> Tensor:
        y = self.after if y is None else y
        value = Formula(tree, self.scope, "obstacle")(y)
        return value.reshape(len(value), -1).expand(len(y), -1)

    def constant(self, value: Tensor) -> Node:
        self.scope.constants[word := f"dated{len(self.scope.constants)}_"] = value[None]
        return name(word)

    def held(self, formula: Formula) -> Node:
        tree = formula.inlined()
        if not tree.names <= {"x", "t", *self.scope.constants} or tree.ops & set(PARTIALS):
            raise InputError(
                f"{formula.key}: the model holds it, so write it without derivatives and callables."
            )
        return guarded(tree, self.values)

    def stride(self, tree: Node) -> float:
        """How far an entry usually moves from one date to the next."""
        moves = (self.values(tree) - self.values(tree, self.before)).abs()
        return 1.25 * float(moves.nanmean(1).median())

    def feed(self, tree: Node, gain: float = 1.0) -> None:
        """All its entries on one scale, unless they vary by rounding alone or are not finite."""
        values = self.values(tree)
        deviation = float(values.std())
        if deviation > ROUNDING * values.abs().max():
            scaled = written("(a - m)*f", a=tree, m=float(values.mean()), f=gain / deviation)
            self.inputs.setdefault((values.shape, round(float(values.sum()), 6)), scaled)

    def coordinates(self) -> None:
        tree = name("x")
        if self.logged.any():
            tree = written(
                "where(k, log(abs(x) + 1e-30), x)", k=self.constant(self.logged.double())
            )
        values = self.values(tree)
        parts = {"m": values.mean(0), "f": (1 / values.std(0)).nan_to_num(0, 0)}
        tree = written("(a - m)*f", a=tree, **{k: self.constant(v) for k, v in parts.items()})
        self.feed(written("z/sqrt(1 + z^2/25)", z=tree), min(1.0, 2 / self.problem.dim**0.5))

    def smooth(self, tree: Node) -> Node:
        """Over a period. The networks see what it was smoothed in."""

        def width(argument: Node) -> Node | None:
            if not (stride := self.stride(argument)):
                return None
            self.feed(written("asinh(a/w)", a=argument, w=stride))
            return number(stride)

        return softened(tree.rewritten(self._soft_extreme), width, [])

    def _soft_extreme(self, node: Node) -> Node:
        if node.op not in ("min", "max") or len(node.args) > 1 or "x" not in node.names:
            return node
        array, count = node.args[0], self.values(node.args[0]).shape[1]
        by_logarithm = bool(self.logged.any() and (self.values(array) > 0).all())
        array = written("log(abs(a) + 1e-30)", a=array) if by_logarithm else array
        if count == 1 or not (stride := self.stride(array)):
            return node
        tops = []
        for temperature in TEMPERATURES:
            heat = temperature * stride * (1 if node.op == "max" else -1)
            total = Node("logsumexp", (scaled := written("a*k", a=array, k=1 / heat),))
            self.feed(Node("exp", (written("a - b", a=scaled, b=total),)), min(1.0, 3 / count**0.5))
            self.feed(total)
            tops.append(written("h*a", h=heat, a=total))
        return Node("exp", (tops[0],)) if by_logarithm else tops[0]

    def smoothed_by_share(self, tree: Node) -> Node:
        def width(argument: Node) -> Node | None:
            stride = self.stride(argument.with_names({SHARE: number(0.5)}))
            return written("w*sqrt(s)", w=stride, s=name(SHARE)) if stride else None

        return softened(tree, width, [])


def dated_form(problem: Problem, settings: Settings, states: States) -> dict[str, Any]:
    """The model's spec."""
    time, writer = problem.horizon, _Writer(problem, states)
    assert time.exercise is not None
    end = writer.held(time.data).with_names({"t": number(time.given)})
    payoff = writer.held(time.exercise.payoff)
    writer.coordinates()
    smooth = [writer.smooth(own) for own in (payoff, end)]
    sizes = torch.cat([writer.values(own).abs() for own in (payoff, end)])
    least = MIN_SIZE * float(sizes[sizes > 0].median()) if sizes.any() else 1.0
    size = written("sqrt(c^2 + (a^2 + b^2)/2)", c=least, a=smooth[0], b=smooth[1])
    for own in smooth:
        writer.feed(written("a/s", a=own, s=size))
    inputs = list(writer.inputs.values())
    count = CLOCKS + sum(writer.values(own).shape[1] for own in inputs)
    trees = (end, *map(writer.smoothed_by_share, (end, payoff)), payoff, size, *inputs)
    lefts, is_date = dates_of(problem)
    dated = stored(Formula(Node("list", trees), writer.scope, "obstacle", ["x", SHARE])) | {
        "kind": Dated.kind,
        "has_point": time.point is not None,
        "side": time.side,
        "lefts": lefts,
        "is_date": is_date,
        "at_dates": _network(settings, count, HIDDEN, 1),
        "between": _network(settings, count + MORE_BETWEEN, BETWEEN, 2),
    }
    return of_leaf(problem, dated).spec()


def _network(settings: Settings, inputs: int, widths: list[int], outputs: int) -> dict[str, Any]:
    shape = settings.network.shape("mlp", widths, ["silu"])
    return {"sizes": [inputs, *shape.pop("widths"), outputs]} | shape
