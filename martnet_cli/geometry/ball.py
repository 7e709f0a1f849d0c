"""A ball, whose one face is its sphere."""

import math

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.geometry.shape import Solid


class Ball(Solid):
    def __init__(self, center: Tensor, radius: float) -> None:
        self.center, self.radius = center, radius
        self.half = torch.full_like(center, radius)
        self.face_names = ["sphere"]
        dim = len(center)
        self.log_volume = dim * math.log(math.sqrt(math.pi) * radius) - math.lgamma(dim / 2 + 1)
        self.log_areas = center.new_tensor([self.log_volume + math.log(dim / radius)])

    def gaps(self, x: Tensor) -> Tensor:
        gaps: Tensor = self.radius - torch.linalg.vector_norm(x - self.center, dim=1, keepdim=True)
        return gaps

    def facing_gaps(self, before: Tensor, after: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        near, far = (self.radius - end.norm(dim=-1, keepdim=True) for end in (before, after))
        return near, far, torch.zeros_like(near)

    def mirror(self, offset: Tensor) -> Tensor:
        """As `Box.mirror`."""
        length = offset.norm(dim=1, keepdim=True)
        beyond: Tensor = (self.radius - length).clamp_max_(0)
        offset *= 1 + 2 * beyond / length.clamp_min_(self.radius)
        return beyond

    def level(self, x: Tensor) -> Tensor:
        return (self.radius**2 - (x - self.center).square().sum(1)) / (2 * self.radius)

    def presence(self, x: Tensor, side: int) -> Tensor:
        return (2 * side / self.radius * self.level(x)).relu()

    def normal(self, x: Tensor, face: Tensor) -> Tensor:
        offset = x - self.center + 1e-100
        return offset / offset.square().sum(1, keepdim=True).sqrt()

    def project(self, x: Tensor, face: Tensor) -> Tensor:
        return self.center + self.radius * self.normal(x, face)

    def gauge(self, offset: Tensor) -> Tensor:
        return offset.square().sum(1).sqrt() / self.radius

    def sample_faces(self, face: Tensor, random: Random) -> Tensor:
        return self.center + self.radius * random.directions(len(face), len(self.center))

    def cone_weights(self) -> Tensor:
        return torch.ones_like(self.log_areas)

    def scale_within(self, other: Solid) -> float:
        return float(other.depth(self.center[None])) / self.radius
