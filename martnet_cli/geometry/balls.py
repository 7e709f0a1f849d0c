"""Many balls at once, so that a question about all of them is one array operation."""

from collections.abc import Sequence
from itertools import groupby
from typing import TypeVar

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.geometry.ball import Ball
from martnet_cli.geometry.shape import Primitive, Shape

S = TypeVar("S", bound=Shape)
MIN_BALLS = 4
"""Fewer balls are as quickly asked one by one."""
CLEAR = 1.001
"""A ball is clear of what is this many radii from its centre."""
NUMBERS = 1 << 19
"""Of the distances that are taken at once, so that they stay in the cache."""


def gathered(shapes: Sequence[S]) -> list["S | Balls"]:
    """With each run of balls as one shape. The faces keep their order."""
    found: list[S | Balls] = []
    for _, group in groupby(shapes, lambda shape: isinstance(shape, Ball)):
        run = list(group)
        balls: list[Ball] = [own for own in run if isinstance(own, Ball)]
        found += [Balls(balls)] if len(balls) >= MIN_BALLS else run
    return found


class Balls(Primitive):
    """Their union. Face i is the sphere of ball i."""

    def __init__(self, balls: list[Ball]) -> None:
        self.balls, self.face_names = balls, ["sphere"] * len(balls)
        self.centers = torch.stack([ball.center for ball in balls])
        self.radii = self.centers.new_tensor([ball.radius for ball in balls])
        self.log_areas = torch.cat([ball.log_areas for ball in balls])
        low = (self.centers - self.radii[:, None]).amin(0)
        high = (self.centers + self.radii[:, None]).amax(0)
        self.center, self.half = (low + high) / 2, (high - low) / 2
        self.bodies = len(balls)
        rows = torch.cat([self.centers, self.radii[:, None]], 1)
        kind = rows.unique(dim=0, return_inverse=True)[1]
        order = torch.arange(len(balls), device=low.device)
        earliest = order.scatter_reduce(0, kind, order, "amin", include_self=False)
        self.is_first = earliest[kind] == order
        """Whether no earlier ball is the same."""

    def are_clear_in(self, solid: Shape) -> bool:
        """Whether each keeps clear of the solid's walls, and of the others."""
        apart = -self.gaps(self.centers).fill_diagonal_(-torch.inf).amax(1)
        return bool((solid.depth(self.centers).minimum(apart) > CLEAR * self.radii).all())

    def gaps(self, x: Tensor) -> Tensor:
        return self.radii - torch.cdist(x - self.center, self.centers - self.center)

    def _parts(self, x: Tensor) -> Sequence[Tensor]:
        return x.split(1 + NUMBERS // len(self.balls))

    def depth(self, x: Tensor) -> Tensor:
        return torch.cat([self.gaps(part).amax(1) for part in self._parts(x)])

    def nearest(self, x: Tensor) -> Tensor:
        """The ball that each point is deepest in, or else closest to."""
        return torch.cat([self.gaps(part).argmax(1) for part in self._parts(x)])

    def touches(self, x: Tensor, within: float) -> Tensor:
        return torch.cat([self.gaps(part).abs().amin(1) <= within for part in self._parts(x)])

    def holds(self, x: Tensor, face: Tensor) -> Tensor:
        return self.is_first[face]

    def presence(self, x: Tensor, side: int) -> Tensor:
        raise NotImplementedError("each ball has its own")

    def normal(self, x: Tensor, face: Tensor) -> Tensor:
        offset = x - self.centers[face] + 1e-100
        return offset / offset.square().sum(1, keepdim=True).sqrt()

    def project(self, x: Tensor, face: Tensor) -> Tensor:
        return self.centers[face] + self.radii[face, None] * self.normal(x, face)

    def sample_faces(self, face: Tensor, random: Random) -> Tensor:
        ways = random.directions(len(face), len(self.center))
        return self.centers[face] + self.radii[face, None] * ways
