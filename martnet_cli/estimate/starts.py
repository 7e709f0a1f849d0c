"""The points of the region at which an error is measured, with more wherever it may gather."""

import torch

from martnet_cli.base.random import Random
from martnet_cli.estimate.history import judged_times
from martnet_cli.estimate.measurement import Starts
from martnet_cli.networks.model import Model
from martnet_cli.networks.singularities import near_jumps
from martnet_cli.problem.problem import Problem
from martnet_cli.problem.traits import is_floating

STEADY_CANDIDATES, AT_JUMPS = 16_384, 0.5
"""Where a model is singular, starts are picked from so many points, and this share by how near the
singularity they are. A residual that is gathered there acts as a point source, which paths from
afar seldom find."""
TIMED_CANDIDATES = 65_536
"""Half of the squared error of a front that is leaving the region can lie in a ten-thousandth of
it, so starts with time are picked from so many points."""


def steady_starts(problem: Problem, model: Model, count: int, random: Random) -> Starts:
    x, floating = problem.region.uniform(count, random), is_floating(problem)
    if floating or not model.clearance(x).isfinite().all():
        return Starts(x, torch.ones_like(x[:, 0]), slice(None) if floating else None)
    x = problem.region.uniform(STEADY_CANDIDATES, random)
    chance = near_jumps(model, x, AT_JUMPS)
    rows = random.choice(chance, count)
    return Starts(x[rows], 1 / chance[rows])


def timed_starts(problem: Problem, count: int, random: Random, at_all_times: bool) -> Starts:
    time = problem.horizon
    x, weights = time.with_tails(count, random, TIMED_CANDIDATES)
    left = judged_times(problem, count, random) if at_all_times else time.length
    return Starts(time.at(x, left), weights)
