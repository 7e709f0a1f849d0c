"""An interval of one coordinate times a ball in the others. Its faces are low, side and high."""

import math

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.geometry.ball import Ball
from martnet_cli.geometry.shape import Gaps, Solid, within_all

LOW, SIDE, HIGH = range(3)


class Cylinder(Solid):
    def __init__(self, axis: int, center: Tensor, radius: float, low: float, high: float) -> None:
        self.axis, self.radius, self.length = axis, radius, (high - low) / 2
        self.along = (torch.arange(len(center), device=center.device) == axis).to(center)
        self.across = 1 - self.along
        self.center = center * self.across + (low + high) / 2 * self.along
        self.half = radius * self.across + self.length * self.along
        self.face_names = ["low", "side", "high"]
        cap, stretch = Ball(center[1:], radius), math.log(high - low)
        self.log_volume = cap.log_volume + stretch
        areas = [cap.log_volume, float(cap.log_areas) + stretch, cap.log_volume]
        self.log_areas = center.new_tensor(areas)

    def _polar(self, offset: Tensor) -> tuple[Tensor, Tensor]:
        """The height along the axis, and the distance from it."""
        return offset[..., self.axis], (offset * self.across.to(offset.dtype)).norm(dim=-1)

    def gaps(self, x: Tensor) -> Tensor:
        height, distance = self._polar(x - self.center)
        return torch.stack([self.length + height, self.radius - distance, self.length - height], 1)

    def facing_gaps(self, before: Tensor, after: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        side = (before + after)[..., self.axis].sign()
        near, far = (
            torch.stack([self.length - side * height, self.radius - distance], -1)
            for height, distance in map(self._polar, (before, after))
        )
        return near, far, torch.stack([side, 0 * side], -1)

    def _round(self, x: Tensor) -> Tensor:
        return 1 - ((x - self.center) * self.across / self.radius).square().sum(1)

    def presence(self, x: Tensor, side: int) -> Tensor:
        slab = 1 - ((x - self.center)[:, self.axis] / self.length).square()
        return within_all(torch.stack([slab, self._round(x)], 1), side)

    def walls(self, faces: list[int], side: int) -> Gaps | None:
        if side < 0:
            return None
        signs = self.center.new_tensor([1 if f == LOW else -1 for f in faces if f != SIDE])
        slopes = signs[:, None] * self.along / self.length
        return Gaps(slopes, 1 - slopes @ self.center, [self._round] * (SIDE in faces))

    def normal(self, x: Tensor, face: Tensor) -> Tensor:
        offset = (x - self.center + 1e-100) * self.across
        outward = offset / offset.square().sum(1, keepdim=True).sqrt()
        return torch.where((face == SIDE)[:, None], outward, (face - SIDE)[:, None] * self.along)

    def project(self, x: Tensor, face: Tensor) -> Tensor:
        return x + self.gaps(x).gather(1, face[:, None]) * self.normal(x, face)

    def clamp(self, x: Tensor, face: Tensor, margin: float) -> Tensor:
        height, distance = self._polar(x - self.center)
        height = height.clamp(margin - self.length, self.length - margin)[:, None]
        shrink = ((self.radius - margin) / distance).clamp_max(1)[:, None]
        offset = height * self.along + shrink * (x - self.center) * self.across
        return self.project(self.center + offset, face)

    def gauge(self, offset: Tensor) -> Tensor:
        height, distance = self._polar(offset)
        return (height.abs() / self.length).maximum(distance / self.radius)

    def sample_faces(self, face: Tensor, random: Random) -> Tensor:
        count, dim = len(face), len(self.center)
        outward = self.normal(self.center + random.normal(count, dim), torch.full_like(face, SIDE))
        distance = self.radius * random.uniform(count, 1) ** (1 / (dim - 1))
        height = self.length * (2 * random.uniform(count, 1) - 1)
        return self.project(self.center + distance * outward + height * self.along, face)

    def cone_weights(self) -> Tensor:
        return self.center.new_tensor([1, 2 * (len(self.center) - 1), 1])
