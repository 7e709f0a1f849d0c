"""Sums of a defect over wide patches.

A residual, or a flux's misfit, is a false source of heat. Where its sign changes from point to
point it does little harm, so the points' own weights are small. What does not cancel spreads over
the whole domain. A fit that did not see it would rather leak at an edge than follow u there.
"""

import math

import torch
from torch import Tensor

from martnet_cli.methods.conditional.sources.sites import Spread

LEVELS, MAX_CENTERS = 4, 256
"""The widths of the patches, which halve from the domain's length, and the patches of each."""
EMPHASIS = 10.0
"""Over the leak's energy in open space. In a slender part the same leak does far more."""
WIDE, NEIGHBOURS = 1.5, 6
"""A patch's radius over their spacing, and the neighbours that tell a point's share of space."""


def leak_sums(points: Spread, counts: Tensor, dim: int, length: float, rate: Tensor) -> Tensor:
    """(patches, N), which takes a flux's misfit (dim = d - 1) or laplace(e) (dim = d) to about the
    change of u that it makes, at the points that it `counts`. It is absorbed within 1/`rate`."""
    x, parts = points.x, []
    if counts.sum() <= NEIGHBOURS:
        return x.new_zeros(0, len(x))
    sizes = counts * _sizes(points, dim) / length ** (x.shape[1] - 2)
    for level in range(LEVELS):
        width = length / 2**level
        centers = Spread.inner(x, torch.full_like(sizes, width))[counts].thinned(1.0, MAX_CENTERS).x
        bumps = (1 - (torch.cdist(centers, x) / (WIDE * width)) ** 2).relu() ** 2
        parts.append(bumps * (EMPHASIS * sizes / (1 + rate * width)))
    return torch.cat(parts)


def _sizes(points: Spread, dim: int) -> Tensor:
    """The area or volume that each point stands for. The ball out to its k-th neighbour holds k."""
    distances = points.nearest(points.x)[0][:, 1 : NEIGHBOURS + 1]
    unit_ball = math.pi ** (dim / 2) / math.gamma(dim / 2 + 1)
    return unit_ball * distances.pow(dim).mean(1) / ((NEIGHBOURS + 1) / 2)
