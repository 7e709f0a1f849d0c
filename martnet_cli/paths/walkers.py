"""Walkers that follow the guided drift grad log u, so that they stay where u matters.

A Metropolis test after each step makes their law exact, whatever the step's length.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.geometry.domain import Domain
from martnet_cli.jets.autograd import differentiate


class Walkers:
    def __init__(self, domain: Domain, x: Tensor, stride: float | None = None) -> None:
        """`stride` is the step in units of the walkers' spread. It adapts as they move."""
        self.domain, self.x = domain, x
        self.height: Tensor | None = None
        self.stride = domain.dim ** (-1 / 6) if stride is None else stride

    def move(
        self,
        log_density: Callable[[Tensor], Tensor],
        moves: int,
        random: Random,
        leap: Callable[[Tensor, Random], tuple[Tensor, Tensor]] | None = None,
        trail: list[Tensor] | None = None,
    ) -> Tensor:
        """Return the log density at the new places.

        `leap` proposes far moves, with their log Hastings ratio, which carry walkers between wells.
        A `trail` gets the places after each move, and the stride is then left as it is.
        """
        x = self.x
        height, slope = differentiate(log_density, x)
        height = height.nan_to_num(-math.inf, neginf=-math.inf)
        if self.height is not None and (height - self.height).std() > 0.1:
            # The density has changed since the last move. Resampling catches up faster than moving.
            rows = random.choice((height - self.height).softmax(0), len(x))
            x, height, slope = x[rows], height[rows], slope[rows]
        for move in range(moves):
            leaping = leap is not None and move % 3 == 1
            if leap is not None and leaping:
                y, ratio = leap(x, random)
            else:
                length = self.stride * x.std(0) * (-1.5 * random.uniform(len(x), 1) ** 2).exp()
                noise = random.normal(*x.shape)
                push = _limited(length * slope)
                y = self.domain.wrap(x + length * (push + noise))
            new_height, new_slope = differentiate(log_density, y)
            if not leaping:
                back = noise + push + _limited(length * new_slope)
                ratio = (noise.square() - back.square()).sum(1) / 2
            accept = random.uniform(len(x)).log() < new_height - height + ratio
            accept &= self.domain.inside(y)
            x, slope = (
                torch.where(accept[:, None], *pair) for pair in ((y, x), (new_slope, slope))
            )
            height = torch.where(accept, new_height, height)
            if trail is not None:
                trail.append(x)
            elif not leaping:
                self.stride = min(2.0, self.stride * math.exp(float(accept.double().mean()) - 0.6))
        self.x, self.height = x, height
        return height


def _limited(slope: Tensor) -> Tensor:
    """The drift of one step, cut off where it is singular, as beside a Dirichlet boundary."""
    return (slope / 2).nan_to_num(0).clamp(-2, 2)
