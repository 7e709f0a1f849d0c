"""The solution's own error where it was measured, and with the parameters that were found."""

from contextlib import suppress

import torch
from torch import Tensor

from martnet_cli.base.deadline import Deadline, OutOfTimeError
from martnet_cli.base.random import Random
from martnet_cli.estimate.equation import NoEstimateError
from martnet_cli.estimate.measurement import Measurement, Starts
from martnet_cli.fitting.misfit import Misfit
from martnet_cli.methods.reduced.finer import SAFETY, Finer
from martnet_cli.networks.model import Model
from martnet_cli.networks.reduced import ReducedBasis
from martnet_cli.problem.problem import Problem
from martnet_cli.refining.points import scout
from martnet_cli.refining.slopes import inside
from martnet_cli.refining.walkers import walker_for
from martnet_cli.refining.watch import Watch

POINTS, REPEATS = 32, 64
SECONDS = 15.0
"""Where paths take longer, the run's own estimate serves."""


def own_error(problem: Problem, misfit: Misfit, shares: Tensor, random: Random) -> float | None:
    """Its RMS over the rows, in units of their sigma. Rows are drawn by their weight."""
    weights = misfit.sigma**-2
    y = inside(problem, misfit.points(shares)[random.choice(weights, POINTS)])
    if (model := misfit.model).has(ReducedBasis):
        error: float | None = _on_finer_grid(problem, model, y, random)
    else:
        error = _along_paths(problem, model, y, random)
    return error and error * float(weights.mean().sqrt())


def _on_finer_grid(problem: Problem, model: Model, y: Tensor, random: Random) -> float:
    finer, misses = Finer(problem, model.the(ReducedBasis), Deadline(), random), []
    members, owners = y[:, problem.domain.moving :].unique(dim=0, return_inverse=True)
    for index, parameters in enumerate(members):
        own = y[owners == index]
        misses.append(finer.member(parameters).evaluate(own) - model.evaluate(own))
    return SAFETY * float(torch.cat(misses).square().mean().sqrt())


def _along_paths(problem: Problem, model: Model, y: Tensor, random: Random) -> float | None:
    watch = Watch(SECONDS)
    with suppress(NoEstimateError, OutOfTimeError):
        walker = walker_for(problem, model)
        scout(walker, y, random, watch)
        ends, is_heavy = walker(y.repeat_interleave(REPEATS, 0)[:, None], 1, random, watch.check)
        if not is_heavy.any():
            found = Measurement.of(Starts(y, y.new_ones(POINTS)), ends.mean(2).view(POINTS, -1))
            gap = float(ends.diff(dim=2).mean().abs()) / 2
            return found.rms + gap
    return None
