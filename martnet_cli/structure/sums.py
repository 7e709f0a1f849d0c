"""The numbers through which a problem with time depends on x: its sums, products and norms."""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from martnet_cli.formulas.softening import is_smooth_in_x
from martnet_cli.formulas.syntax import Node, number, parse, vector, written
from martnet_cli.geometry.ball import Ball
from martnet_cli.networks.features.feature import Entry
from martnet_cli.networks.features.timed import Traits
from martnet_cli.structure.structure import Structure, counted

REDUCTIONS = ("sum", "mean", "prod", "norm", "dot", "@", "logsumexp")
MAX_SCALARS, MAX_ENTRIES = 5, 32
"""Of the numbers that the formulas reduce x to, and of the vectors that they are reduced from."""
FURTHER, SLACK = 5.0, 1.1
"""A feature is bounded if states spread so much further widen its range by at most this factor."""
_SCALED = parse("(v - a)/b", "")
_SQUASHED = parse("v*(1 + v^4)^-0.25", "").with_names({"v": _SCALED})


class Sums(Structure):
    name = "sums"

    @cached_property
    def scalars(self) -> list[Node]:
        timing = self.samples.timing
        trees = [timing.start, *self._reduced, *timing.kinks]
        return self._distinct(trees, lambda size: size == 1)[:MAX_SCALARS]

    @cached_property
    def entries(self) -> list[Node]:
        """One vector at most, whose entries are the terms of a sum."""
        sums = [node for node in self._reduced if node.op in ("sum", "mean")]
        terms = [node.args[0] for node in sums if node.args[0].op != "name"]
        trees = [*self.samples.timing.kinks, *terms]
        return self._distinct(trees, lambda size: 1 < size <= MAX_ENTRIES)[:1]

    def finding(self) -> str | None:
        parts = [counted(len(self.scalars), "number")] if self.scalars else []
        if self.entries:
            parts.append("the terms of a sum")
        return f"the formulas reduce x to {' and '.join(parts)}" if parts else None

    def features(self) -> list[Entry]:
        return [self.samples.timing.entry(Traits, [*self.scalars, *self.entries])]

    @cached_property
    def _reduced(self) -> list[Node]:
        """A norm is taken by its square, which is smooth. Each sphere has one too."""
        problem, timing = self.problem, self.samples.timing
        others = [problem.horizon.obstacle, *problem.equation.formulas]
        trees = [timing.start, *(own.inlined() for own in others if own)]
        found = []
        for node in (node for tree in trees for node in tree.walk()):
            reduces = node.op in REDUCTIONS and "x" in node.names
            if reduces and timing.can_store(node) and is_smooth_in_x(node):
                found.append(written("sum(v^2)", v=node.args[0]) if node.op == "norm" else node)
        for ball in (shape for shape in problem.domain.primitives if isinstance(shape, Ball)):
            center = vector(ball.center.tolist())
            found.append(written("sum((x - c)^2)", c=center))
        return found

    def _distinct(self, trees: list[Node], fits: Callable[[int], bool]) -> list[Node]:
        """Those that vary, and are no affine image of an earlier one, each mapped into [-1, 1]."""
        found, seen = [], list[Tensor]()
        for tree in trees:
            values = self.samples.timing.values(tree)
            if not fits(values.shape[1]) or not values.isfinite().all():
                continue
            low, high = values.flatten().quantile(values.new_tensor([0.002, 0.998])).tolist()
            unit = (values - values.mean()) / (values - values.mean()).norm()
            known = any(o.shape == unit.shape and (o * unit).sum().abs() > 1 - 1e-9 for o in seen)
            if high - low > 1e-9 * max(abs(low), abs(high)) and not known:
                seen.append(unit)
                found.append(self._within_one(tree, values, low, high))
        return found

    def _within_one(self, tree: Node, values: Tensor, low: float, high: float) -> Node:
        """Squashing slows the polynomials' convergence, so a bounded tree is only scaled."""
        timing = self.samples.timing
        further = timing.spread_out(FURTHER)
        least, most = torch.cat([values, timing.function(tree)(further)]).aminmax()
        template = _SQUASHED
        if most - least <= SLACK * (high - low):
            template, low, high = _SCALED, float(least), float(most)
        middle, half = number((low + high) / 2), number((high - low) / 2)
        return template.with_names({"v": tree, "a": middle, "b": half})
