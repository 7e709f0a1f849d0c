"""Gauss-Newton steps on the head's weights alone, in float64. u is linear in those.

So one step solves a linear equation. A step is kept only if it improves the fit on points that it
was not fitted to.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from martnet_cli.base.deadline import Deadline
from martnet_cli.methods.common.least_squares import NormalEquations, Rows, chunk_size
from martnet_cli.methods.conditional.conditions import Condition
from martnet_cli.methods.conditional.defect import Defect
from martnet_cli.networks.network import Network, Span

RIDGES = (1e-14, 1e-11, 1e-8, 1e-5)
NEWTON_STEPS, HALVINGS = 20, 6
STALLED, ROUNDING = 0.7, 1e-9
"""Newton's method ends when a whole step leaves this share of the score, or the score is this."""
COORDINATES = 1 << 20
"""Of the states that are taken at once. Larger arrays come fresh from the kernel each time."""
FIRST_POLICIES = 2
"""Steps that may gain little under controls, whose first guess can be far from the best."""


class Group(NamedTuple):
    """`condition` makes one from any rows of the `points`. Times its entry of `units`, a residual
    is a share of the variation of u. The mean square of those has a `weight`."""

    points: Any
    condition: Callable[[Any], Condition]
    units: Tensor
    weight: float

    def chunks(self, size: int) -> Iterator[tuple[Condition, Tensor]]:
        """Each is made anew, since the best controls change with the model."""
        for rows in (slice(first, first + size) for first in range(0, len(self.units), size)):
            yield self.condition(self.points[rows]), self.units[rows]


class Collocation:
    """The points of a least-squares solve. The first of the `groups` has the states."""

    def __init__(self, defect: Defect, frame: Tensor, groups: list[Group], passes: int) -> None:
        self.defect, self.frame, self.groups, self.passes = defect, frame, groups, passes
        self.states: Tensor = groups[0].points

    def _chunk(self, which: Span) -> int:
        size = min(self.defect.model.chunk, self.defect.at_once(len(self.frame)))
        if network := self.defect.model.leaf(Network):
            size = chunk_size(network.counts[which], len(self.frame) * (which == "all"))
        return min(size, 1 + COORDINATES // self.states.shape[1])

    def rows(self, which: Span) -> Iterator[Rows]:
        for group in self.groups:
            for condition, units in group.chunks(self._chunk(which)):
                matrix, residual = condition.linearised(self.defect.model, self.frame, which)
                weights = math.sqrt(group.weight / len(group.units)) * units
                yield matrix.mul_(weights[:, None]), weights * residual

    def measure(self) -> tuple[float, float]:
        """The root of the weighted sum of squares, and the plain sum of the RMS defects."""
        model, score, total = self.defect.model, 0.0, 0.0
        for group in self.groups:
            chunks = group.chunks(self._chunk("all") if group is self.groups[0] else model.chunk)
            defects = torch.cat([units * own.of_model(model, self.frame) for own, units in chunks])
            square = float(defects.square().mean())
            score, total = score + group.weight * square, total + math.sqrt(square)
        return (math.inf, math.inf) if math.isnan(score) else (math.sqrt(score), total)


class Points(Protocol):
    """What a solve asks of a `Collocation`."""

    defect: Defect
    passes: int

    def rows(self, which: Span) -> Iterator[Rows]: ...

    def measure(self) -> tuple[float, float]: ...


def solve_head(
    fit: Points, fresh: Points, which: Span, deadline: Deadline, most: int = NEWTON_STEPS
) -> None:
    network = fit.defect.model.network
    score, _ = fresh.measure()
    time = fit.defect.problem.time
    linear = fit.defect.equation.is_linear and not (time and time.obstacle)
    for index in range(fit.passes if linear else most):
        if not (index and linear):
            equations = NormalEquations(deadline.watch(fit.rows(which)))
        else:
            equations.retarget(deadline.watch(fit.rows(which)))
        steps = list(deadline.watch(equations.solutions(RIDGES)))
        if not steps:
            return
        options = torch.stack(steps, 1)
        left = torch.stack(
            [(m @ options + r[:, None]).square().sum(0) for m, r in fresh.rows(which)]
        )
        start, step = network.correction, torch.zeros_like(network.correction)
        step[: len(options), 0] = options[:, left.sum(0).argmin()]
        for halvings in range(1 if linear else HALVINGS):
            network.correct(start + step / 2**halvings)
            better, _ = fresh.measure()
            if better < score:
                break
        else:
            network.correct(start)
            return
        is_early = fit.defect.equation.controls is not None and index < FIRST_POLICIES
        if (better > STALLED * score and halvings == 0 and not is_early) or better < ROUNDING:
            return
        score = better
