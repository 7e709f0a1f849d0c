"""A domain with time as one more coordinate, the last. A time-dependent model lives on one."""

import torch
from torch import Tensor

from martnet_cli.geometry.box import Box, Slab
from martnet_cli.geometry.domain import TOLERANCE, BoundaryPoints, Domain


def with_time(x: Tensor, t: Tensor | float) -> Tensor:
    return torch.cat([x, (x.new_zeros(x.shape[0]) + t)[:, None]], 1)


def boundary_with_time(points: BoundaryPoints, t: Tensor | float) -> BoundaryPoints:
    return BoundaryPoints(with_time(points.x, t), with_time(points.normal, 0), points.face)


class SpaceTime(Domain):
    """u is `given` at one time, and the other end is the `far` one. It may be the only one held."""

    def __init__(self, space: Domain, given: float, far: float, only_far: bool = False) -> None:
        low, high = (
            with_time(end[None], pick(given, far))[0]
            for end, pick in ((space.low, min), (space.high, max))
        )
        axes = list(range(space.dim)) if space.kind == "torus" else space.glued
        spec = {
            "shape": "timed",
            "space": space.spec,
            "given": given,
            "far": far,
            "only_far": only_far,
        }
        shape = Slab(low, high, axes) if axes else Box(low, high)
        member = None if space.member is space else SpaceTime(space.member, given, far, only_far)
        super().__init__("space" if space.kind == "space" else "bounded", shape, spec, member)
        self.space, self.given, self.far, self.only_far = space, given, far, only_far
        self.bounded, self.coordinates = self.bounded or space.bounded, space.coordinates

    def has_time(self, y: Tensor) -> Tensor:
        share = (y[:, -1] - self.far) / (self.given - self.far)
        return (share >= -TOLERANCE) & (share <= TOLERANCE + (not self.only_far))

    def inside(self, x: Tensor) -> Tensor:
        return self.space.inside(x[:, :-1]) & self.has_time(x)

    def contains(self, x: Tensor) -> Tensor:
        return self.space.contains(x[:, :-1]) & self.has_time(x)

    def touch(self, x: Tensor, face: Tensor) -> tuple[BoundaryPoints, Tensor]:
        """The faces are those of space, and each point keeps its time."""
        points, valid = self.space.touch(x[:, :-1], face)
        return boundary_with_time(points, x[:, -1]), valid
