"""An obstacle problem as one equation: max(L u - F, stiffness*(g - u)) = 0, under u >= g."""

import torch
from torch import Tensor

from martnet_cli.problem.problem import Problem

STIFFNESS = 30.0
"""A distance from the obstacle counts as a residual at this rate, over the length of time."""


def stiffness_of(problem: Problem) -> float:
    return STIFFNESS / problem.time.length if problem.time else 0.0


def with_obstacle(
    problem: Problem, x: Tensor, u: Tensor, residual: Tensor
) -> tuple[Tensor, Tensor]:
    """The residual of that equation from L u - F, and a mask of where the obstacle holds u."""
    time = problem.time
    if time is None or time.obstacle is None:
        return residual, torch.zeros_like(residual, dtype=torch.bool)
    push = stiffness_of(problem) * (time.obstacle.scalar(x) - u)
    held = time.side * (push - residual) > 0
    return torch.where(held, push, residual), held
