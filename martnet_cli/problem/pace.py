"""Evening out a problem whose diffusion or drift varies widely.

Multiplying an equation by a positive w(x) leaves its solution alone and changes its paths' clock.
With w = 1/(local speed), one time step suits the whole domain, and a residual has about the same
effect on the solution wherever it is.
"""

import copy
from collections.abc import Callable
from functools import lru_cache

from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.jets.generator import Generator
from martnet_cli.problem.interfaces import find_interfaces
from martnet_cli.problem.problem import Problem
from martnet_cli.problem.traits import sample_count

UNEVEN = 10.0
"""The ratio of speeds from which a problem is paced."""
REACH = 0.5
"""Drift is weighed against diffusion over this share of the domain's inradius."""


@lru_cache(maxsize=2)
def paced(problem: Problem) -> Problem:
    """The problem with w = median speed/speed, or itself if its speed is even enough."""
    if problem.equation.pace is not None or problem.is_eigen or problem.time:
        return problem
    reach = REACH * problem.region.inradius

    def speed(generator: Generator) -> Tensor:
        own = generator.diffusion.diagonal().mean(1)
        return own if generator.drift is None else own + reach * generator.drift.abs().amax(1)

    x = problem.region.uniform(sample_count(problem, 1024), Random(problem.device, "pace"))
    speeds = speed(problem.equation.generator(x))
    slow, usual, fast = speeds.quantile(speeds.new_tensor([0.02, 0.5, 0.98])).tolist()
    if not (fast > UNEVEN * slow or find_interfaces(problem)):
        return problem
    return _with_pace(problem, lambda generator: usual / speed(generator))


def unpaced(problem: Problem) -> Problem:
    return _with_pace(problem, None) if problem.equation.pace else problem


def _with_pace(problem: Problem, pace: Callable[[Generator], Tensor] | None) -> Problem:
    other = copy.copy(problem)
    other.equation = problem.equation.with_pace(pace)
    return other
