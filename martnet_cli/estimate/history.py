"""How the error of a problem with time changes with the time.

Errors are often largest just after the given end, where data that disagree make thin layers. So the
time is judged in periods that grow geometrically from there, and each period gets as many points.
Periods are read on the problem's `Tempo`, which gives brief events more than their length.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.estimate.measurement import Measurement, Starts
from martnet_cli.networks.model import Model
from martnet_cli.paths.tempo import tempo_of
from martnet_cli.problem.problem import Problem
from martnet_cli.problem.traits import sample_count

EDGES = (1e-4, 1e-3, 1e-2, 0.1, 0.4, 1.0)
"""The ends of the periods, as shares of the time since the given end."""
PERIODS = len(EDGES) - 1


def judged_times(problem: Problem, count: int, random: Random) -> Tensor:
    """Times that are left, in random order. Within each period their logarithms are evenly
    spread."""
    place = PERIODS * (random.permutation(count) + random.uniform(count)) / count
    period, logarithms = place.long().clamp_max(PERIODS - 1), place.new_tensor(EDGES).log()
    share = logarithms[period].lerp(logarithms[period + 1], place - period).exp()
    return tempo_of(problem).left(problem.horizon.length * share)


def values_over_time(problem: Problem, model: Model, far_only: bool = False) -> Tensor:
    """u at points of the region, and at the times that are judged."""
    time, random = problem.horizon, Random(problem.device, "over time")
    x = time.draw(sample_count(problem, 1024), random)
    return model.evaluate(
        time.at(x, time.length if far_only else judged_times(problem, len(x), random))
    )


def period_of(problem: Problem, y: Tensor) -> Tensor:
    """The number of the period in which each point (N, d + 1) lies."""
    time = problem.horizon
    share = tempo_of(problem).reading(time.left(y)) / time.length
    return torch.bucketize(share, y.new_tensor(EDGES[1:-1]))


@dataclass(frozen=True)
class History:
    """The `rms` of the error over the region at each of the times `t`, and its `overall` RMS."""

    t: list[float]
    rms: list[float]
    overall: float

    @staticmethod
    def of(problem: Problem, starts: Starts, samples: Tensor) -> "History":
        """From samples (points, repeats) of the error at `judged_times`. Each period is named by
        the time of its largest error."""
        period, times, errors = period_of(problem, starts.x), [], []
        for index in period.unique().tolist():
            weights = PERIODS * starts.weights * (period == index)
            found = Measurement.of(replace(starts, weights=weights), samples)
            sizes = found.error.abs().masked_fill(period != index, -1)
            times.append(float(starts.x[sizes.argmax(), -1]))
            errors.append(found.rms)
        return History(times, errors, Measurement.of(starts, samples).rms)

    @property
    def worst(self) -> tuple[float, float]:
        """The largest error, and its time."""
        return max(zip(self.rms, self.t, strict=True))
