"""Writing the features of a model with time, from the problem's formulas and some paths."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from martnet_cli.base.errors import InputError
from martnet_cli.base.random import Random
from martnet_cli.base.settings import NetworkSettings
from martnet_cli.formulas.autodiff import PARTIALS
from martnet_cli.formulas.formula import Formula, stored
from martnet_cli.formulas.formula_jet import FormulaJets
from martnet_cli.formulas.functions import COMPARISONS
from martnet_cli.formulas.softening import softened
from martnet_cli.formulas.syntax import Node, difference, number, parse, product
from martnet_cli.geometry.ball import Ball
from martnet_cli.geometry.space_time import boundary_with_time
from martnet_cli.methods.common.timed_model import timed_spec
from martnet_cli.networks.features.feature import Entry
from martnet_cli.networks.features.gluing import is_periodic
from martnet_cli.networks.features.timed import InTime, Ramp, Shapes, Start, Survival, Traits
from martnet_cli.networks.features.walls import Walls
from martnet_cli.paths.scales import exit_time
from martnet_cli.problem.problem import Problem
from martnet_cli.problem.traits import boundary_survey, faces_by_condition

REDUCTIONS = ("sum", "mean", "prod", "norm", "dot", "@")
SHARP = ("abs", "min", "max", "clip", "sign", "floor", *COMPARISONS)
MOST_SCALARS, MOST_ENTRIES = 5, 32
"""Of the numbers that the formulas reduce x to, and of the vectors that they are reduced from."""
DEGREES = {"scalars": (20, 16), "entries": (10, 7), "gates": (1, 12), "walls": (4, 6)}
"""Of the head's polynomials in each kind of feature, and the number of those in time."""
WIDTHS, MULTIPLES = (0.5, 2.0), [0.2, 0.5, 1.0, 2.5]
"""Other smoothings of the data, and the walls' times, as multiples of their own."""
LIFETIMES = 4.0
"""Past this many of a path's lifetimes a solution changes slowly, and so does the model's clock."""
QUICKEST = 1e-3
"""The clock follows the logarithm of the time that is left down to this share of it."""
MISMATCH = 1e-6
FURTHER, SLACK = 5.0, 1.1
"""A feature is bounded if states spread so much further widen its range by at most this factor."""
_SCALED = parse("(v - a)/b", "")
_SQUASHED = parse("v*(1 + v^4)^-0.25", "").with_names({"v": _SCALED})


def design_timed(problem: Problem, y: Tensor, network: NetworkSettings) -> dict[str, Any]:
    """`y` are states of paths without any control."""
    return timed_spec(problem, network, _Designer(problem, y).features(), polynomials=True)


class _Designer:
    def __init__(self, problem: Problem, y: Tensor) -> None:
        self.problem, self.time, self.y = problem, problem.horizon, y
        self.scope, self.faces = self.time.data.scope, faces_by_condition(problem)
        self.left = self._tree(f"abs(t - {self.time.given!r}) + {1e-24 * self.time.length!r}")
        self.slow = LIFETIMES * exit_time(problem) if problem.domain.bounded else math.inf
        self.data = self._stored_tree(self.time.data).with_names({"t": number(self.time.given)})
        self.kinks: list[Node] = []
        self.start = self._softened(self.data, 1.0, self.kinks)
        if not self._is_smooth(self.start):
            raise InputError(
                f"{self.time.key}: it has a jump that cannot be smoothed. Write it with where() "
                "and <."
            )
        if not is_periodic(self.time.domain, self._jets(self.start).values):
            raise InputError(
                f"{self.time.key}: it must be periodic with its slope, as the domain is."
            )

    def features(self) -> list[Entry]:
        length, walls = self.time.length, self._walls()
        mismatch = self._mismatch() if walls else False
        outside = self._boundary_formula() if mismatch else None
        rooted = bool(self.kinks) or mismatch
        share = Node("/", (self.left, number(length)))
        ramp = share
        if (knee := min(self.slow, math.inf if rooted else self._quickest())) < length:
            ramp = self._tree(f"log1p(v/{knee!r})/{math.log1p(length / knee)!r}", v=self.left)
        ramp = Node("sqrt", (ramp,)) if rooted else ramp
        own = (walls and mismatch and walls | {"multiples": [1.0]}) or None
        scalars, entries = self._traits()
        gates = self._entry(Shapes, self._gates(ramp))
        groups = {
            "scalars": self._entry(Traits, scalars),
            "entries": self._entry(Traits, entries),
            "gates": gates,
            "walls": walls,
        }
        present = [
            [own, *DEGREES[key]] for key, own in groups.items() if own and own.get("formulas", True)
        ]
        clock = self._tree("2*v - 1", v=ramp)
        return [
            self._entry(
                Start, [self.start, *filter(None, [outside]), share], walls=own if outside else None
            ),
            self._entry(Ramp, [ramp], walls=own, holds=bool(outside)),
            self._entry(Traits, [clock, *scalars, *entries]),
            *(group for group in (gates, walls) if group and group.get("formulas", True)),
            self._entry(InTime, [ramp], groups=present or [[self._entry(Traits, [clock]), 1, 8]]),
        ]

    def _quickest(self) -> float:
        """The least time in which the generator changes smooth data by as much as they vary."""
        y = torch.cat(
            [self.y[:512], self.time.at(self.time.draw(64, Random(self.y.device), "mixture"), 0.0)]
        )
        jet = self._jets(self.start)(y, self.problem.equation.generator(y))
        speed = float(jet.image.abs().max())
        return (
            max(float(jet.value.std()) / speed, QUICKEST * self.time.length) if speed else math.inf
        )

    def _tree(self, text: str, **parts: Node) -> Node:
        return parse(text, "a feature").with_names(parts)

    def _formula(self, tree: Node) -> Formula:
        return Formula(tree, self.scope, self.time.key)

    def _jets(self, tree: Node) -> FormulaJets:
        return FormulaJets([tree], self.scope)

    def _values(self, tree: Node) -> Tensor:
        return self._jets(tree).values(self.y)

    def _entry(self, made: Any, trees: list[Node], **more: Any) -> Entry:
        kept = [stored(self._formula(tree)) for tree in trees]
        constants = {name: value for own in kept for name, value in own["constants"].items()}
        return {
            "kind": made.kind,
            "formulas": [own["nodes"] for own in kept],
            "constants": constants,
        } | more

    def _can_store(self, tree: Node) -> bool:
        return tree.names <= {"x", "t", *self.scope.constants} and tree.ops.isdisjoint(PARTIALS)

    def _stored_tree(self, formula: Formula) -> Node:
        if not self._can_store(tree := formula.inlined()):
            raise InputError(
                f"{formula.key}: the model holds it, so write it without derivatives and callables."
            )
        return tree

    def _is_smooth(self, tree: Node) -> bool:
        return not any(n.op in ("floor", "==", "!=") and "x" in n.names for n in tree.walk())

    def _softened(self, tree: Node, multiple: float, parts: list[Node]) -> Node:
        def width(argument: Node) -> Node | None:
            """The deviation that the argument gains in the time left, where it is nearest to 0."""
            y = self.y[:256]
            generator = self.problem.equation.generator(y)
            jet = self._jets(argument)(y, generator)
            rows = jet.value.abs().amin(1).argsort()[: 32 if jet.value.shape[1] == 1 else len(y)]
            speed = float(generator.diffusion.along(jet.gradient)[rows].median().sqrt())
            return (
                product(number(multiple * speed), Node("sqrt", (self.left,))) if speed > 0 else None
            )

        return softened(tree, width, parts)

    def _traits(self) -> tuple[list[Node], list[Node]]:
        """The numbers through which the formulas depend on x, and the terms that they add up."""
        problem, others = self.problem, [self.time.obstacle, *self.problem.equation.formulas]
        trees = [self.start, *(own.inlined() for own in others if own)]
        nodes = [n for tree in trees for n in tree.walk() if "x" in n.names and self._can_store(n)]
        reduced = [n for n in nodes if n.op in (*REDUCTIONS, "logsumexp") and self._smooth_in_x(n)]
        for ball in (shape for shape in problem.domain.primitives if isinstance(shape, Ball)):
            center = Node("list", tuple(map(number, ball.center.tolist())))
            reduced.append(self._tree("sum((x - c)^2)", c=center))
        reduced = [self._tree("sum(v^2)", v=n.args[0]) if n.op == "norm" else n for n in reduced]
        summed = [n.args[0] for n in reduced if n.op in ("sum", "mean") and n.args[0].op != "name"]
        scalars = self._distinct([self.start, *reduced, *self.kinks], lambda size: size == 1)
        entries = self._distinct([*self.kinks, *summed], lambda size: 1 < size <= MOST_ENTRIES)
        return scalars[:MOST_SCALARS], entries[:1]

    def _smooth_in_x(self, tree: Node) -> bool:
        return not any(node.op in SHARP and "x" in node.names for node in tree.walk())

    def _distinct(self, trees: list[Node], fits: Callable[[int], bool]) -> list[Node]:
        """Each is mapped into [-1, 1], and left out if it is an affine image of an earlier one.

        Squashing slows the polynomials' convergence, so a bounded one is only scaled.
        """
        further = self.y.clone()
        further[:, :-1] = self.y[:, :-1].mean(0).lerp(self.y[:, :-1], FURTHER)
        found, seen = [], list[Tensor]()
        for tree in trees:
            if not fits((values := self._values(tree)).shape[1]) or not values.isfinite().all():
                continue
            low, high = values.flatten().quantile(values.new_tensor([0.002, 0.998])).tolist()
            unit = (values - values.mean()) / (values - values.mean()).norm()
            known = any(o.shape == unit.shape and (o * unit).sum().abs() > 1 - 1e-9 for o in seen)
            if high - low > 1e-9 * max(abs(low), abs(high)) and not known:
                seen.append(unit)
                least, most = torch.cat([values, self._jets(tree).values(further)]).aminmax()
                bounded = bool(most - least <= SLACK * (high - low))
                low, high = (float(least), float(most)) if bounded else (low, high)
                parts = {"v": tree, "a": number((low + high) / 2), "b": number((high - low) / 2)}
                found.append((_SCALED if bounded else _SQUASHED).with_names(parts))
        return found

    def _gates(self, ramp: Node) -> list[Node]:
        """The data, and how other smoothings differ from it, which is what a kink's layer holds."""
        trees = [self.start] * ("x" in self.start.names)
        for multiple in WIDTHS if self.kinks else ():
            trees.append(
                Node("/", (difference(self._softened(self.data, multiple, []), self.start), ramp))
            )
        sizes = [float(self._values(tree).square().mean().sqrt()) for tree in trees]
        return [product(number(1 / size), t) for t, size in zip(trees, sizes, strict=True) if size]

    def _walls(self) -> Entry | None:
        fixed = [face for face in self.faces.fixed if face not in self.faces.free]
        if not fixed:
            return None
        x = self.problem.region.mixture(512, Random(self.problem.device, "walls"))
        speeds = Walls(self.problem.domain, fixed, self.faces.free).speeds(
            x, self.problem.equation.generator(x)
        )
        time = self._entry(Traits, [self._tree(f"v/sqrt(1 + (v/{self.slow!r})^2)", v=self.left)])
        faces = {"fixed": fixed, "free": self.faces.free, "speeds": speeds.tolist()}
        return {"kind": Survival.kind, "time": time, "multiples": MULTIPLES} | faces

    def _mismatch(self) -> bool:
        """Whether the given end disagrees with a Dirichlet condition."""
        points = boundary_with_time(boundary_survey(self.problem), self.time.given)
        met, data = self.problem.boundary.at(points), self.time.data.scalar(points.x)
        size = max(float(self._values(self.data).abs().max()), float(met.value.abs().max()))
        return bool(((met.value - data)[met.fixed].abs() > MISMATCH * size).any())

    def _boundary_formula(self) -> Node | None:
        """The Dirichlet data, if they are one smooth formula on whole faces."""
        boundary, points = self.problem.boundary, boundary_survey(self.problem)
        chosen = boundary.select(points)[boundary.absorbs(points)].unique().tolist()
        entry = boundary.entries[chosen[0]]
        tree = Node("neg", (Node("/", (entry.rest.inlined(), entry.of_u.inlined())),))
        plain = len(chosen) == 1 and not set(self.faces.fixed) & set(self.faces.free)
        if (
            not (plain and self._can_store(tree) and self._smooth_in_x(tree))
            or boundary.manufactured
        ):
            return None
        values = self._jets(tree).values
        finite = (
            tree.ops.isdisjoint(["atan2", "log", "norm", "sqrt"])
            and values(self.y).isfinite().all()
        )
        return tree if finite and is_periodic(self.time.domain, values) else None
