"""The generator from one step of the martingale, for `method.dt` > 0."""

from collections.abc import Callable

import torch
from torch import Tensor

from martnet_cli.jets.generator import Generator


def branch_image(
    function: Callable[[Tensor], Tensor], x: Tensor, generator: Generator, frame: Tensor, dt: float
) -> Tensor:
    """(mean of u over x + drift*dt +- sqrt(dt)*sigma*xi, less u(x))/dt, which is L u + O(dt)."""
    moves = generator.diffusion.spread(frame) * (len(frame) * dt) ** 0.5
    middle = x if generator.drift is None else x + dt * generator.drift
    branches = middle[:, None] + torch.cat([moves, -moves], 1)
    return (function(branches.flatten(0, 1)).view(len(x), -1).mean(1) - function(x)) / dt
