"""The solution's own error where it was measured, and with the parameters that were found."""

from contextlib import suppress

from torch import Tensor

from martnet_cli.base.deadline import OutOfTimeError
from martnet_cli.base.random import Random
from martnet_cli.fitting.misfit import Misfit
from martnet_cli.methods.common.error_course import NoEstimateError
from martnet_cli.methods.common.measurement import Measurement, Starts
from martnet_cli.problem.problem import Problem
from martnet_cli.refining.points import scout
from martnet_cli.refining.slopes import inside
from martnet_cli.refining.walkers import walker_for
from martnet_cli.refining.watch import Watch

POINTS, REPEATS = 32, 64
SECONDS = 15.0
"""Where paths take longer, the run's own estimate serves."""


def along_paths(problem: Problem, misfit: Misfit, shares: Tensor, random: Random) -> float | None:
    """Its RMS over the rows, in units of their sigma. Rows are drawn by their weight."""
    weights, watch = misfit.sigma**-2, Watch(SECONDS)
    y = inside(problem, misfit.points(shares)[random.choice(weights, POINTS)])
    with suppress(NoEstimateError, OutOfTimeError):
        walker = walker_for(problem, misfit.model)
        scout(walker, y, random, watch)
        ends, is_heavy = walker(y.repeat_interleave(REPEATS, 0)[:, None], 1, random, watch.check)
        if not is_heavy.any():
            found = Measurement.of(Starts(y, y.new_ones(POINTS)), ends.mean(2).view(POINTS, -1))
            gap = float(ends.diff(dim=2).mean().abs()) / 2
            return (found.rms + gap) * float(weights.mean().sqrt())
    return None
