"""With the body fixed, the martingale and boundary conditions are linear in the head.

They are solved by least squares, with Newton steps if the equation is nonlinear. A step is kept
only if it improves the fit on states that it was not fitted to.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from martnet_cli.base.deadline import Deadline
from martnet_cli.geometry.domain import BoundaryPoints
from martnet_cli.methods.common.least_squares import NormalEquations, Rows, chunk_size
from martnet_cli.methods.conditional.defect import Defect
from martnet_cli.methods.conditional.weights import crossing_length, flux_length, residual_time
from martnet_cli.networks.network import Span
from martnet_cli.problem.interfaces import Crossings
from martnet_cli.structure.scaling import Scales

RIDGES = (1e-14, 1e-11, 1e-8, 1e-5)
FIXED_WEIGHT, FLUX_WEIGHT = 10.0, 3.0
"""Boundary misfit passes into the solution whole, while most of a residual is smoothed away."""
PASSES = 2
"""Across an interface rows differ widely in weight, and a second pass wins back the lost digits."""
NEWTON_STEPS, HALVINGS = 20, 6
STALLED, ROUNDING = 0.7, 1e-9
"""Newton's method ends when a whole step leaves this share of the score, or the score is this."""
COORDINATES = 1 << 20
"""Of the states that are taken at once. Larger arrays come fresh from the kernel each time."""
FIRST_POLICIES = 2
"""Steps that may gain little under controls, whose first guess can be far from the best."""


class _Surface(NamedTuple):
    """Points of the boundary or of interfaces, and the condition there."""

    points: Any
    units: Tensor
    emphasis: float
    rows: Callable[[Any, Span], Rows]
    misfit: Callable[[Any], Tensor]


class Collocation:
    """States and boundary points, each with the weight that puts its defect in scaled units."""

    def __init__(
        self,
        defect: Defect,
        scales: Scales,
        frame: Tensor,
        states: Tensor,
        boundaries: tuple[BoundaryPoints | None, BoundaryPoints | None],
        crossings: Crossings | None,
        shares: Tensor | float = 1.0,
    ) -> None:
        """`boundaries` are points with a Dirichlet condition, and with another. `shares` are
        further weights of the states."""
        self.defect, self.frame, self.states = defect, frame, states
        self.times = shares * residual_time(defect, states) / scales.scale
        self.surfaces = [
            _Surface(
                points,
                flux_length(defect, scales, points) / scales.scale,
                emphasis,
                defect.boundary_rows,
                lambda own: defect.misfit(own).value,
            )
            for points, emphasis in zip(boundaries, (FIXED_WEIGHT, FLUX_WEIGHT), strict=True)
            if points is not None
        ]
        self.passes = PASSES if crossings and not defect.problem.time else 1
        if crossings:
            units = crossing_length(defect, scales, crossings) / scales.scale
            self.surfaces.append(
                _Surface(crossings, units, FLUX_WEIGHT, defect.interface_rows, defect.flux_jump)
            )

    def _chunk(self, which: Span) -> int:
        directions = len(self.frame) * (which == "all")
        size = chunk_size(self.defect.model.network.counts[which], directions)
        return min(size, 1 + COORDINATES // self.states.shape[1])

    def rows(self, which: Span) -> Iterator[Rows]:
        size = self._chunk(which)
        for x, times in zip(self.states.split(size), self.times.split(size), strict=True):
            matrix, residual = self.defect.interior_rows(x, self.frame, which)
            weights = times / math.sqrt(len(self.states))
            yield matrix.mul_(weights[:, None]), weights * residual
        for points, units, emphasis, rows, _ in self.surfaces:
            for start in range(0, len(units), size):
                matrix, misfit = rows(points[start : start + size], which)
                weights = emphasis / math.sqrt(len(units)) * units[start : start + size]
                yield matrix.mul_(weights[:, None]), weights * misfit

    def measure(self) -> tuple[float, float]:
        """The root of the weighted sum of squares, and the plain sum of the RMS defects."""
        size = self._chunk("all")
        residual = torch.cat([self.defect.residual(x, self.frame) for x in self.states.split(size)])
        sizes = [(1.0, self.times * residual)]
        sizes += [(own.emphasis, own.units * own.misfit(own.points)) for own in self.surfaces]
        rms = [(emphasis, float(values.square().mean().sqrt())) for emphasis, values in sizes]
        score = math.hypot(*(emphasis * value for emphasis, value in rms))
        return (math.inf, math.inf) if math.isnan(score) else (score, sum(v for _, v in rms))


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
