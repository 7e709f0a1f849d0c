"""Points beside a singular place, where random ones seldom fall and a solve could go astray."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.geometry.domain import BoundaryPoints, Domain
from martnet_cli.jets.autograd import differentiate

SHARE, NEAREST = 0.3, 1e-3
"""This share of the points is brought to between this much of its clearance and all of it."""
MOVES = 12

Clearance = Callable[[Tensor], Tensor]
"""The distance from that place, over the domain's size."""


@dataclass(frozen=True)
class Focus:
    """Points whose distances from the `center` are uniform in the logarithm, from `inner` to
    `outer`. So each scale in between gets as many."""

    center: Tensor
    inner: float
    outer: float

    def draw(self, count: int, random: Random) -> Tensor:
        radii = self.outer * (self.inner / self.outer) ** random.uniform(count, 1)
        return self.center + radii * random.directions(count, len(self.center))

    def radii(self, x: Tensor) -> Tensor:
        return (x - self.center).norm(dim=1)

    def log_density(self, x: Tensor) -> Tensor:
        """It is 1/(r^d * the unit sphere's area * log(outer/inner)), and is continued as a constant
        within `inner`, and as it is beyond `outer`."""
        dim, radii = len(self.center), self.radii(x).clamp_min(self.inner)
        log_sphere = math.log(2) + dim / 2 * math.log(math.pi) - math.lgamma(dim / 2)
        return -dim * radii.log() - log_sphere - math.log(math.log(self.outer / self.inner))

    def reaches(self, x: Tensor) -> Tensor:
        return (self.radii(x) >= self.inner) & (self.radii(x) <= self.outer)


def toward(clearance: Clearance, domain: Domain, x: Tensor, random: Random) -> Tensor:
    """The states, with some of them moved nearer."""
    moved = _approach(clearance, x, random)
    return torch.where(domain.inside(moved)[:, None], moved, x)


def along_to(
    clearance: Clearance, domain: Domain, points: BoundaryPoints, random: Random
) -> BoundaryPoints:
    """The same along the boundary."""
    moved, valid = domain.touch(_approach(clearance, points.x, random), points.face)
    valid &= clearance(moved.x) > NEAREST**2
    x = torch.where(valid[:, None], moved.x, points.x)
    return BoundaryPoints(x, torch.where(valid[:, None], moved.normal, points.normal), points.face)


def _approach(clearance: Clearance, x: Tensor, random: Random) -> Tensor:
    """Newton's steps, of at most half the way, towards a clearance that is uniform in its
    logarithm."""
    rows = (random.uniform(len(x)) < SHARE).nonzero()[:, 0]
    y = x[rows]
    wanted = clearance(y) * NEAREST ** random.uniform(len(y))
    for _ in range(MOVES):
        value, slope = differentiate(clearance, y)
        step = (value - wanted).minimum(value / 2) / slope.square().sum(1)
        y = y - (step[:, None] * slope).nan_to_num(0, 0, 0)
    return x.index_copy(0, rows, y)
