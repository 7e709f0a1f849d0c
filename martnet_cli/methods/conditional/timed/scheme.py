"""The paths that measure the error of a problem with time. They go on until the time is up."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.jets.autograd import differentiate, opaque
from martnet_cli.jets.noise import jet_of
from martnet_cli.jets.sketch import draw_frame
from martnet_cli.methods.common.error_field import MIN_REPEATS, ErrorField
from martnet_cli.methods.common.history import History, judged_times
from martnet_cli.methods.common.measurement import Starts
from martnet_cli.methods.common.path_scheme import (
    Effort,
    NoEstimateError,
    PathScheme,
    Segment,
    Tally,
)
from martnet_cli.methods.conditional.defect import Defect
from martnet_cli.networks.model import Model
from martnet_cli.paths.paths import simulate
from martnet_cli.paths.straying import EarlyStrayingStepper, StrayingStepper
from martnet_cli.paths.timed import TimedStepper, step_count
from martnet_cli.problem.problem import Problem
from martnet_cli.problem.traits import sample_count

STEPS, STEERED_STEPS, LOOKS = 32, 64, 12
"""Of a path, of one that follows a control, and the places on it where the residual is taken."""
SHAPED_SHARE = 0.25
"""Of a steered path's states, for a shaped model. Its residual costs far more than a step."""
CROWD, DEAR_CROWD = 6, 2
"""A step is dear if it needs the model's gradient, or a large matrix of its own and its root."""
LARGE_MATRIX = 100
"""Entries."""
RATE_STRIDE = 4
"""Where the rate needs the model."""
SEGMENT_STEPS, NUMBERS_AT_ONCE = 16, 400_000
"""A segment's states are held at once, so it has at most so many steps and coordinates."""
ENTRIES_AT_ONCE = 1_000_000
"""Of the states' own diffusion matrices. With more, a step no longer fits in the cache."""
SPLIT_STEPS = 4
"""Of a segment, if paths may be split at its end."""
CANDIDATES = 65_536
"""Starts are picked from so many points. Half of the squared error of a front that is leaving the
region can lie in a ten-thousandth of it."""
FULL_FRAME_DIM = 24
NEGLIGIBLE = 0.01
"""A path of less weight may stray to where the formulas have no value."""
RARE_PATHS, RARE = 512, 0.1
"""So many stray, to look for what a point's own are too few to meet. They count under this
weight."""
RARE_NUMBERS = 6000
"""Their coordinates together, which keeps their cost down in high dimension."""


class TimedScheme(PathScheme):
    largest_discount = 1e6
    grows = "the term in u makes errors grow a millionfold along paths"

    def __init__(self, defect: Defect, effort: Effort, random: Random) -> None:
        super().__init__(defect, effort, random)
        self.defect, self.time = defect, self.problem.horizon
        steered, stopped = self.problem.equation.is_steered, self.time.obstacle
        self.steps = step_count(self.problem, STEERED_STEPS if steered or stopped else STEPS)
        self.share = self._share()
        is_dear = steered or self.problem.equation.varying_entries >= LARGE_MATRIX
        self.crowd = 1 if stopped else DEAR_CROWD if is_dear else CROWD
        if self.problem.equation.nonlinear_in_value:
            self.rate_stride = RATE_STRIDE

    def _share(self) -> float:
        """Of the states, at which the residual is taken."""
        steered = self.problem.equation.is_steered
        if steered and self.defect.model.in_use:
            return SHAPED_SHARE
        return 1.0 if self.time.obstacle else min(1.0, LOOKS * (1 + steered) / STEPS)

    def starts(self, count: int) -> Starts:
        x, weights = self.time.with_tails(count, self.random, CANDIDATES)
        return Starts(self.time.at(x, self.time.length), weights)

    def over_time(self, count: int) -> Starts:
        starts, left = self.starts(count), judged_times(self.problem, count, self.random)
        return Starts(self.time.at(starts.x[:, :-1], left), starts.weights)

    @property
    def may_stray(self) -> bool:
        return self.problem.domain.kind == "space" and not self.problem.domain.bounded

    def segments(self, tally: Tally) -> Iterator[Segment]:
        """A point's own paths do not stray, as their mean corrects its value."""
        if self.may_stray and self.time.point is None:
            stepper = StrayingStepper(self.problem, self.steps, self.random, len(tally.x))
            yield from self.to_given_end(tally, stepper)
            weights = stepper.weights()
            lost = ~tally.total.isfinite() & (weights < NEGLIGIBLE)
            tally.total = (weights * tally.total).masked_fill(lost, 0)
        else:
            yield from self.to_given_end(tally, TimedStepper(self.problem, self.steps, self.random))

    def to_given_end(self, tally: Tally, stepper: TimedStepper) -> Iterator[Segment]:
        yield from self.stepped(tally, stepper)
        if len(tally.x):
            misfit = self.defect.model.evaluate(tally.x)[:, 0] - self.time.data.scalar(tally.x)
            tally.total[tally.alive] += tally.weight[tally.alive] * misfit

    def stepped(self, tally: Tally, stepper: TimedStepper) -> Iterator[Segment]:
        tally.x = stepper.started(tally.x)
        most = SPLIT_STEPS if self.splitting else SEGMENT_STEPS
        while stepper.taken < self.steps and len(tally.x):
            self._split(tally, stepper)
            first, count = stepper.taken, min(most, self.steps - stepper.taken)
            paths = simulate(tally.x, stepper, self.equation.motion, count, dtype=tally.x.dtype)
            yield Segment(paths, stepper.spans(paths.x(), first + paths.ages()), self.share)

    def _split(self, tally: Tally, stepper: TimedStepper) -> None:
        while self.splitting:
            is_due = self.splitting.is_due(tally.x, tally.share[tally.alive], tally.begun)
            if not is_due.any():
                return
            tally.split(is_due)
            stepper.split(is_due)

    def frame(self) -> Tensor:
        dim = self.problem.dim
        return draw_frame(dim + 1, dim + 1 if dim <= FULL_FRAME_DIM else 12, self.random)

    def batches(self, x: Tensor) -> Sequence[Tensor]:
        entries = self.problem.equation.varying_entries
        return x.split(1 + min(NUMBERS_AT_ONCE // x.shape[1], ENTRIES_AT_ONCE // (1 + entries)))


class RareEventScheme(TimedScheme):
    """Only the rare paths count, by the size of their sums."""

    def segments(self, tally: Tally) -> Iterator[Segment]:
        stepper = EarlyStrayingStepper(self.problem, self.steps, self.random, len(tally.x))
        yield from self.to_given_end(tally, stepper)
        weights = stepper.weights()
        tally.total = (weights * tally.total.abs()).nan_to_num(0, 0) * (weights < RARE)


class TimedField(ErrorField):
    scheme: TimedScheme

    def over_time(self) -> History:
        """With half the far end's paths and scouts, from more points, as they cover more."""
        effort = self.effort
        starts = self._focused(self.scheme.over_time, effort.scouts // 2)(2 * effort.points)
        samples = self._until_clear(starts, max(MIN_REPEATS, effort.repeats // 4), effort.rounds)
        return History.of(self.problem, starts, samples)


def values_over_time(problem: Problem, model: Model, far_only: bool = False) -> Tensor:
    """u at points of the region, and at the times that are judged."""
    time, random = problem.horizon, Random(problem.device, "over time")
    x = time.draw(sample_count(problem, 1024), random)
    return model.evaluate(
        time.at(x, time.length if far_only else judged_times(problem, len(x), random))
    )


@dataclass(frozen=True)
class PointError:
    """The model's mean `error` at the point, and the `uncertainty` that is left in that."""

    error: float
    uncertainty: float


def at_point(field: ErrorField, with_rare: bool = True) -> PointError:
    """The uncertainty is two standard errors, the steps' bias, what linearising leaves out, and
    what rare paths may hold.

    The third is F's curvature in the gradient times the variance of the sums, which is the integral
    of the error's squared gradient, and for other nonlinear terms the error squared over u.
    """
    scheme = field.scheme
    assert isinstance(scheme, TimedScheme)
    y = scheme.starts(1).x
    sums = field.samples(y, field.effort.points * field.effort.repeats)[0]
    mean, deviation = float(sums.mean()), float(sums.std())
    left = 2 * deviation / math.sqrt(len(sums)) + (2 * abs(mean) + deviation / 4) / scheme.steps
    if not field.problem.equation.is_linear or scheme.time.obstacle:
        size = abs(float(scheme.defect.model.evaluate(y))) + abs(mean) + deviation + 1e-300
        left += (_curvature(scheme.defect, y, field.random) + 1 / size) * (deviation**2 + mean**2)
    return PointError(mean, left + (_on_rare_paths(scheme, y) if with_rare else 0.0))


def _on_rare_paths(scheme: TimedScheme, y: Tensor) -> float:
    """A polynomial is far off just beyond the states that it was fitted to. One path in 100,000
    that gets there can hold ten times the error that all the others show."""
    effort = scheme.effort
    if scheme.may_stray and effort.deadline.left() > 0:
        with suppress(NoEstimateError):
            field = ErrorField(RareEventScheme(scheme.defect, effort, scheme.random))
            count = min(RARE_PATHS, MIN_REPEATS + RARE_NUMBERS // scheme.problem.dim)
            sizes = field.samples(y, count)[0]
            return float(sizes.mean() + 2 * sizes.std() / math.sqrt(len(sizes)))
    return 0.0


def _curvature(defect: Defect, y: Tensor, random: Random) -> float:
    """From the residuals of the model with a slope added either way, and the controls for each."""
    if not defect.equation.is_steered:
        return 0.0
    gradient = differentiate(lambda z: defect.model(z)[:, 0], y)[1]
    move, residuals = (gradient.norm() + 1e-3) * random.directions(*y.shape), []
    for sign in (-1, 0, 1):

        def tilted(z: Tensor, slope: Tensor = sign * move) -> Tensor:
            return defect.model(z)[:, 0] + ((z - y) * slope).sum(1)

        at = (equation := defect.equation.under(tilted)).at(y)
        u, slope = differentiate(tilted, y)
        Lu = jet_of(partial(opaque, tilted), y, at.generator).Lf if equation.controls else 0.0
        residuals.append(Lu - equation.integrand(at, u, slope))
    bend = (residuals[0] + residuals[2] - 2 * residuals[1]).abs() / 2
    return float(bend / (defect.equation.generator(y).diffusion.along(move) + 1e-300))
