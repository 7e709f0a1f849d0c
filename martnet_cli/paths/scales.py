"""The time that a problem's diffusion takes to reach the boundary, which sets its other scales."""

import math
from functools import lru_cache

from martnet_cli.base.random import Random
from martnet_cli.paths.paths import simulate
from martnet_cli.paths.step import Stepper
from martnet_cli.problem.problem import Problem
from martnet_cli.problem.traits import boundary_survey, sample_count

THIN = 15
"""A layer is thin if it forms this many times faster than paths leave."""


@lru_cache(maxsize=1)
def diffusivity(problem: Problem) -> float:
    """The typical variance of one coordinate per unit time."""
    x = problem.region.uniform(128, Random(problem.device, "diffusivity"))
    variances = problem.equation.generator(x).diffusion.diagonal()
    return float(variances[:, : problem.domain.moving].mean(1).median())


@lru_cache(maxsize=1)
def drift_time(problem: Problem) -> float:
    """The time in which the drift pulls neighbouring paths together or apart, where it is quick."""
    random = Random(problem.device, "stiffness")
    x = problem.region.uniform(sample_count(problem, 2048), random)
    if (drift := problem.equation.generator(x).drift) is None:
        return math.inf
    move = 1e-5 * problem.domain.size * random.directions(len(x), problem.dim)
    move[:, problem.domain.moving :] = 0
    moved = problem.equation.generator(x + move).pushed(-drift).drift
    assert moved is not None
    change = moved.norm(dim=1) / move.norm(dim=1)
    return 1 / (float(change.nanquantile(0.98)) + 1e-300)


@lru_cache(maxsize=1)
def layer_time(problem: Problem) -> float:
    """a/drift^2: the time in which a layer forms at a Dirichlet wall that the drift leads from."""
    if not problem.domain.bounded:
        return math.inf
    points = boundary_survey(problem)
    points = points[problem.boundary.absorbs(points)]
    if not len(points.x) or (generator := problem.equation.generator(points.x)).drift is None:
        return math.inf
    away = (generator.drift * points.normal).sum(1).clamp_max(0)
    rates = away.square() / generator.diffusion.along(points.normal)
    return 1 / (float(rates.nan_to_num(0, 0).quantile(0.98)) + 1e-300)


def drift_dominates(problem: Problem) -> bool:
    return not problem.time and THIN * layer_time(problem) < exit_time(problem)


@lru_cache(maxsize=1)
def exit_time(problem: Problem) -> float:
    """The mean time from the deepest point to the boundary, whatever the condition there.

    With time, it is the lifetime of a path that also ends when the time is up.
    """
    if problem.time and not problem.domain.bounded:
        return problem.time.length
    time = problem.region.inradius**2 / diffusivity(problem)
    if not problem.domain.bounded:
        return time / 4
    start = problem.region.deepest.expand(max(16, min(128, 50_000 // problem.dim)), -1)
    for attempt in range(12):
        stepper = Stepper(problem, time / 16, Random(problem.device, "exit", attempt), True)
        paths = simulate(start, stepper, problem.equation.generator, 64)
        guess, time = time, float(paths.duration.sum()) / len(paths)
        if not time < guess / 3:
            break
    return 1 / (1 / time + 1 / problem.time.length) if problem.time else time
