"""The paths that measure the error of a steady problem. They go on until their weight is spent."""

from collections.abc import Iterator

from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.jets.generator import Generator
from martnet_cli.jets.sketch import draw_frame
from martnet_cli.methods.common.frames import FULL_FRAME_DIM
from martnet_cli.methods.common.measurement import Starts
from martnet_cli.methods.common.path_scheme import (
    Effort,
    NoEstimateError,
    PathScheme,
    Segment,
    Tally,
)
from martnet_cli.methods.conditional.defect import Defect
from martnet_cli.methods.conditional.weights import SEAM_REACH, near_jumps, seam_weight
from martnet_cli.networks.features.seams import CutSeam, EdgeSeam
from martnet_cli.networks.field import Field
from martnet_cli.paths.paths import simulate
from martnet_cli.paths.scales import diffusivity, drift_time, exit_time
from martnet_cli.paths.step import Stepper
from martnet_cli.problem.problem import Problem
from martnet_cli.problem.traits import is_floating
from martnet_cli.structure.scaling import find_scales

MIN_SHARE = 0.1
"""Of a young path's states, at which the defect is evaluated."""
STIFF = 2.0
"""A segment lasts at most this many times the drift's own time."""
FINER_AT_SEAMS = 5
"""This many times the steps keep each to about a third of the distance to a seam."""
CANDIDATES, AT_JUMPS = 16_384, 0.5
"""Where a model is singular, starts are picked from so many points, and this share by how near the
singularity they are. A residual that is gathered there acts as a point source, which paths from
afar seldom find."""
CROWD = 3
"""With more, the steps would cost more than the residuals. Nonlinear steps do already."""
GROWTH = 1.3
"""Of the time step from one segment to the next, while it may grow."""


def mixing_time(problem: Problem, x: Tensor) -> float:
    """In which paths cross the region, of which `x` are uniform points."""
    return 4 * float(x.var(0)[: problem.domain.moving].max()) / diffusivity(problem)


def seam_reach(model: Field, x: Tensor) -> float:
    """Among many walls all clearances are small. Paths that crawled everywhere would be taken to
    have forgotten their start before they had left it."""
    return min(SEAM_REACH, float(model.clearance(x).median())) if model.in_use else SEAM_REACH


class SteadyScheme(PathScheme):
    """The equation is multiplied by the model's weight beside its seams. That bounds the residual
    there, and slows paths down as far as they need to resolve the seam."""

    largest_discount = 30.0
    grows = (
        "the term in u makes errors grow along paths about as fast as paths leave, so the "
        "Feynman-Kac formula has no finite variance here"
    )

    def __init__(self, defect: Defect, effort: Effort, random: Random) -> None:
        super().__init__(defect, effort, random)
        self.model, self.time = defect.model, find_scales(self.problem).time
        self.floating, self.steps_taken = is_floating(self.problem), 0
        x = self.problem.region.uniform(256, random)
        self.mixing_time, self.reach = mixing_time(self.problem, x), seam_reach(self.model, x)
        self.is_singular = bool(self.model.clearance(x).isfinite().all())
        self.crowd = CROWD if self.problem.equation.is_linear else 1

    def starts(self, count: int) -> Starts:
        if self.is_singular and not self.floating:
            x = self.problem.region.uniform(CANDIDATES, self.random)
            chance = near_jumps(self.model, x, AT_JUMPS)
            rows = self.random.choice(chance, count)
            return Starts(x[rows], 1 / chance[rows])
        x = self.problem.region.uniform(count, self.random)
        return Starts(x, x.new_ones(count), slice(None) if self.floating else None)

    def segments(self, tally: Tally) -> Iterator[Segment]:
        effort, age, settled = self.effort, 0.0, None
        horizon = self.mixing_time * (1 if effort.cutoff > 0.01 else 3)
        for dt, steps in self._schedule():
            stepper = Stepper(self.problem, dt, self.random)
            paths = simulate(tally.x, stepper, self._motion, steps, dtype=tally.x.dtype)
            share = max(effort.looks * dt / self.time, MIN_SHARE) / max(1.0, age / self.time)
            yield Segment(paths, seam_weight(self.model, paths.x(), self.reach), min(1.0, share))
            age += dt * steps
            self.steps_taken += steps
            total, weight = tally.total.mean(), tally.weight.mean()
            if weight < effort.cutoff or (self.floating and age > horizon):
                return
            if settled is None and age > horizon:
                settled = float(total), float(weight)
            elif settled is not None and age > 1.6 * horizon:
                # Paths have forgotten their start, so what is left goes on as the last stretch did.
                if weight == settled[1]:
                    break
                if weight > settled[1]:
                    raise NoEstimateError(self.grows)
                tally.total += tally.weight * (total - settled[0]) / (settled[1] - weight)
                return
        raise NoEstimateError(
            "paths take too many steps to cross the domain (`martnet verify` allows more)"
        )

    def frame(self) -> Tensor:
        """The covariation of gates with the body would be noisier than the rest of the residual."""
        dim = self.problem.dim
        whole = dim <= (FULL_FRAME_DIM if self.model.is_rough else 48)
        return draw_frame(dim, dim if whole else 12, self.random)

    def has_gone_far(self) -> bool:
        return 4 * self.steps_taken > self.effort.most_steps

    def _schedule(self) -> Iterator[tuple[float, int]]:
        """Each segment's time step, and their number.

        Short steps come first, since a rough residual matters only next to the start. Paths that
        outlast a strong damping are where it is weak, so their steps grow with their age.
        """
        steps, longest = self.effort.steps, STIFF * drift_time(self.problem)
        if self.model.has(EdgeSeam, CutSeam) or self.model.shaped:
            steps *= FINER_AT_SEAMS
        span, longest = min(self.time, longest), min(exit_time(self.problem), longest)
        yield from ((span / steps / 32, 4), (span / steps / 8, 3), (span / steps / 2, 3))
        for _ in range(self.effort.most_steps // steps):
            yield span / steps, steps
            span = min(longest, GROWTH * span)

    def _motion(self, x: Tensor) -> Generator:
        return self.equation.motion(x).scaled(seam_weight(self.model, x, self.reach))
