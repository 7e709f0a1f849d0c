"""Writing formulas in x and t as features, and the clock that those of a model with time share."""

import math
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from martnet_cli.base.errors import InputError
from martnet_cli.base.random import Random
from martnet_cli.formulas.forest import Forest
from martnet_cli.formulas.formula import Formula, stored
from martnet_cli.formulas.guards import guarded
from martnet_cli.formulas.softening import is_smooth_in_x
from martnet_cli.formulas.softening import softened as soften
from martnet_cli.formulas.syntax import PARTIALS, Node, number, product, total, vector, written
from martnet_cli.geometry.corners import vertices
from martnet_cli.geometry.space_time import boundary_with_time
from martnet_cli.jets.jet import Jet
from martnet_cli.jets.noise import jet_of
from martnet_cli.networks.features.feature import Entry, Feature
from martnet_cli.networks.features.gluing import is_periodic
from martnet_cli.paths.scales import exit_time
from martnet_cli.problem.interfaces import find_interfaces
from martnet_cli.problem.problem import Problem
from martnet_cli.problem.traits import boundary_survey, faces_by_condition
from martnet_cli.structure.diffusion_scaling import diffusion_scaling_at
from martnet_cli.structure.spots import Spot, find_spots, widest

LIFETIMES = 4.0
"""Past this many of a path's lifetimes a solution changes slowly, and so does the model's clock."""
QUICKEST = 1e-3
"""The clock follows the logarithm of the time that is left down to this share of it."""
NO_NOISE, BLUR = 1e-5, 0.3
"""A kink that a drift alone moves is smoothed over this share of its way, so that its residual can
be seen."""
MISMATCH = 1e-6
FURTHER = 1.5
"""The given end has to have a value at states that are spread so much further."""
CONFINED, WIDTHS_AWAY, FURTHEST = 1e-3, 8.0, 100.0
"""A term is a peak's own if it has fallen to this share so many of the peak's widths away, and
stays there up to this many times as far."""
CARRIED_DIM, STEADY = 200, 0.1
"""From this dimension on, a sum goes with its drift in the start, if that varies by at most this
share. Below it the head's polynomials follow the move."""


class Timing:
    """`left` is the time that is left, and `data` the given end. `start` is that, smoothed for the
    time that is left, and each of the `kinks` goes from 0 to 1 where it was sharp."""

    def __init__(self, problem: Problem, y: Tensor) -> None:
        """`y` are states of paths without any control."""
        self.problem, self.time, self.y = problem, problem.horizon, y
        self.scope = self.time.data.scope
        self.left = written(f"abs(t - {self.time.given!r}) + {1e-24 * self.time.length!r}")
        self.slow = LIFETIMES * exit_time(problem) if problem.domain.bounded else math.inf
        self.data = self._given_data()
        self.kinks: list[Node] = []
        self.start = self.softened(self._carried(self.data), 1.0, self.kinks)
        self._check_start()
        for spot in find_spots(problem, widest(problem)):
            if spot.owner == "given end" and spot.round and not problem.domain.wraps:
                self.start = self._spread(self.start, spot)

    @cached_property
    def share(self) -> Node:
        """Of the time, that is left."""
        return Node("/", (self.left, number(self.time.length)))

    @cached_property
    def levelled(self) -> Node:
        """The time for which a layer has grown. It levels off once paths have mostly left."""
        if math.isinf(self.slow):
            return self.left
        return written(f"v/sqrt(1 + (v/{self.slow!r})^2)", v=self.left)

    @cached_property
    def clock(self) -> Node:
        """s, which is 0 at the given end and 1 at the far one, and in which u changes evenly.

        What is sharp at the given end spreads as the root of the time.
        """
        rooted, length = self.is_rough, self.time.length
        knee = self.slow if rooted else min(self.slow, self._quickest())
        clock = self.share
        if knee < length:
            clock = written(f"log1p(v/{knee!r})/{math.log1p(length / knee)!r}", v=self.left)
        return Node("sqrt", (clock,)) if rooted else clock

    @cached_property
    def is_rough(self) -> bool:
        """Whether the given end is sharp, or is likely to miss a condition that u meets later."""
        problem = self.problem
        has_corner = problem.domain.bounded and any(
            v.angle > math.pi for v in vertices(problem.region)
        )
        return bool(self.kinks or self.disagrees or has_corner or find_interfaces(problem))

    @property
    def disagrees(self) -> bool:
        return bool(self.disagreeing)

    @cached_property
    def disagreeing(self) -> list[int]:
        """The faces on which the given end disagrees with a Dirichlet condition."""
        faces = faces_by_condition(self.problem)
        if set(faces.fixed) <= set(faces.free):
            return []
        points = boundary_with_time(boundary_survey(self.problem), self.time.given)
        met, data = self.problem.boundary.at(points), self.time.data.scalar(points.x)
        size = max(float(self.values(self.data).abs().max()), float(met.value.abs().max()))
        apart = met.fixed & ((met.value - data).abs() > MISMATCH * size)
        return sorted(set(points.face[apart].tolist()))

    def function(self, tree: Node) -> Forest:
        """From points with time to the tree's entries, (N, entries)."""
        return Forest([tree], self.scope)

    def jet(self, tree: Node, y: Tensor) -> Jet:
        generator = self.problem.equation.generator(y)
        return jet_of(self.function(tree), y, generator, self.problem.coordinates.moving)

    def values(self, tree: Node) -> Tensor:
        return self.function(tree)(self.y)

    def spread_out(self, factor: float) -> Tensor:
        """The states at their own times, so many times as far from their mean."""
        y = self.y.clone()
        y[:, :-1] = self.y[:, :-1].mean(0).lerp(self.y[:, :-1], factor)
        return y

    def entry(self, made: type[Feature], trees: list[Node], **more: Any) -> Entry:
        kept = [stored(Formula(tree, self.scope, self.time.key)) for tree in trees]
        constants = {name: value for own in kept for name, value in own["constants"].items()}
        return {
            "kind": made.kind,
            "formulas": [own["nodes"] for own in kept],
            "constants": constants,
        } | more

    def can_store(self, tree: Node) -> bool:
        return tree.names <= {"x", "t", *self.scope.constants} and tree.ops.isdisjoint(PARTIALS)

    def softened(self, tree: Node, multiple: float, parts: list[Node]) -> Node:
        def width(argument: Node) -> Node | None:
            """The deviation that the argument gains in the time left, where it is nearest to 0."""
            y, length = self.y[:256], self.time.length
            jet = self.jet(argument, y)
            count = 32 if jet.value.shape[1] == 1 else len(y)
            nearest = jet.value.abs().amin(1).argsort()[:count]
            speed = float(jet.variance()[nearest].median().sqrt())
            if speed <= NO_NOISE * (carried := float(jet.Lf.abs().mean())) * length**0.5:
                return product(number(multiple * BLUR * carried), self.left) if carried else None
            if not speed > 0:
                return None
            return product(number(multiple * speed), Node("sqrt", (self.left,)))

        return soften(tree, width, parts)

    def _spread(self, tree: Node, spot: Spot) -> Node:
        """The terms that are the peak alone widen as a Gaussian of its variance would, and keep
        their mass: g(c + (x + drift T - c)/w)/prod(w), with w^2 = 1 + diag(A) T/variance."""
        if tree.op == "+":
            return total([self._spread(term, spot) for term in tree.args])
        random = Random(self.y.device, "confined")
        away = WIDTHS_AWAY * spot.width * FURTHEST ** random.uniform(256, 1)
        x = torch.cat([spot.x[None], spot.x + away * random.directions(256, len(spot.x))])
        x, center = spot.beside(x), spot.point[0]
        sizes = self.function(tree)(self.time.at(x, 0.0)).abs()[:, 0]
        if not sizes[1:].max() < CONFINED * sizes[0]:
            return tree
        at_peak, share = diffusion_scaling_at(self.problem, spot)
        drift = 0 * center if at_peak.drift is None else at_peak.drift[0]
        vectors = {"c": center, "b": drift, "a": at_peak.diffusion.diagonal()[0] / spot.variance}
        parts = {key: vector(own.expand_as(center).tolist()) for key, own in vectors.items()}
        own_time = product(share, self.left) if share else self.left
        widths = written("sqrt(1 + a*T)", T=own_time, **parts)
        place = written("c + (x + b*T - c)/w", T=self.left, w=widths, **parts)
        return written("g*exp(-sum(log(w)))", g=tree.with_names({"x": place}), w=widths)

    def _given_data(self) -> Node:
        tree = self.time.data.inlined()
        if not self.can_store(tree):
            raise InputError(
                f"{self.time.data.key}: the model holds it, so write it without derivatives and "
                "callables."
            )
        y = torch.cat([self.y, self.spread_out(FURTHER)])
        tree = tree.with_names({"t": number(self.time.given)})
        return guarded(tree, lambda part: self.function(part)(y))

    def _check_start(self) -> None:
        key = self.time.key
        if any(n.op in ("floor", "==", "!=") and "x" in n.names for n in self.start.walk()):
            raise InputError(
                f"{key}: it has a jump that cannot be smoothed. Write it with where() and <."
            )
        size = float(self.values(self.data).nan_to_num(0, 0, 0).abs().max())
        if not is_periodic(self.time.domain, self.function(self.data), size):
            raise InputError(f"{key}: it must be periodic with its slope, as the domain is.")
        if not is_periodic(self.time.domain, self.function(self.start), size):
            raise InputError(
                f"{key}: on a periodic axis, the place of a kink or a jump has to be written as a "
                "periodic formula. For a period of 2, abs(x) < 0.5 is cos(pi*x) > 0."
            )

    def _carried(self, tree: Node) -> Node:
        """Each sum q becomes its mean at the given end, q + T L q. Over many coordinates its drift
        dwarfs its noise, so that is nearly the solution."""
        if self.problem.domain.moving < CARRIED_DIM or self.problem.domain.bounded:
            return tree
        y = self.y[:256]

        def carried(node: Node) -> Node:
            if node.op == "norm" and len(node.args) == 1:
                squares = written("sum(v^2)", v=node.args[0])
                return node if (own := carried(squares)) is squares else Node("sqrt", (own,))
            is_sum = node.op in ("sum", "mean", "dot", "@") and "x" in node.names
            if not (is_sum and is_smooth_in_x(node) and self.values(node).shape[1] == 1):
                return node
            drift = self.jet(node, y).Lf
            if not drift.std() < STEADY * drift.mean().abs():
                return node
            return written("q + b*T", q=node, b=number(float(drift.mean())), T=self.left)

        return tree.rewritten(carried)

    def _quickest(self) -> float:
        """The least time in which the generator changes smooth data by as much as they vary."""
        given = self.time.at(self.time.draw(64, Random(self.y.device), "mixture"), 0.0)
        y = torch.cat([self.y[:512], given])
        jet = self.jet(self.start, y)
        speed = float(jet.Lf.abs().max())
        if not speed:
            return math.inf
        return max(float(jet.value.std()) / speed, QUICKEST * self.time.length)
