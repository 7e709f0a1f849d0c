"""The time that a problem's diffusion takes to reach the boundary, which sets its other scales."""

from functools import lru_cache

from martnet_cli.base.random import Random
from martnet_cli.paths.paths import simulate
from martnet_cli.paths.step import Stepper
from martnet_cli.problem.problem import Problem


@lru_cache(maxsize=1)
def diffusivity(problem: Problem) -> float:
    """The typical variance of one coordinate per unit time."""
    x = problem.region.uniform(128, Random(problem.device, "diffusivity"))
    return float(problem.equation.generator(x).diffusion.diagonal().mean(1).median())


@lru_cache(maxsize=1)
def exit_time(problem: Problem) -> float:
    """The mean time from the deepest point to the boundary, whatever the condition there."""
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
    return time
