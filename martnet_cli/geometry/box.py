"""A box with faces along the axes. Face i is x[i] = low, and face d + i is x[i] = high."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.geometry.ball import Ball
from martnet_cli.geometry.shape import Solid, within_all


class Box(Solid):
    glued: Sequence[int] = ()
    """The axes along which it is periodic."""

    def __init__(self, low: Tensor, high: Tensor) -> None:
        self.low, self.high = low, high
        self.center, self.half = (low + high) / 2, (high - low) / 2
        self.dim = len(low)
        self.face_names = [f"x{i}_{side}" for side in ("low", "high") for i in range(self.dim)]
        log_widths = (high - low).log()
        self.log_volume = float(log_widths.sum())
        self.log_areas = (self.log_volume - log_widths).repeat(2)

    def gaps(self, x: Tensor) -> Tensor:
        return torch.cat([x - self.low, self.high - x], 1)

    def facing_gaps(self, before: Tensor, after: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        half, side = self.half.to(before.dtype), (before + after).sign_()
        return half.addcmul(side, before, value=-1), half.addcmul(side, after, value=-1), side

    def mirror(self, offset: Tensor) -> Tensor:
        """Mirror offsets from the centre back in, in place, and tell how far beyond they were.

        The columns and their signs stand for the faces as in `facing_gaps`.
        """
        half = self.half.to(offset.dtype)
        beyond = offset - offset.clamp(-half, half)
        offset.add_(beyond, alpha=-2)
        return beyond

    def presence(self, x: Tensor, side: int) -> Tensor:
        return within_all((x - self.low) * (self.high - x) / self.half**2, side)

    def normal(self, x: Tensor, face: Tensor) -> Tensor:
        sign = (face >= self.dim).to(x.dtype) * 2 - 1
        return torch.zeros_like(x).scatter_(1, (face % self.dim)[:, None], sign[:, None])

    def project(self, x: Tensor, face: Tensor) -> Tensor:
        planes = torch.cat([self.low, self.high])
        return x.scatter(1, (face % self.dim)[:, None], planes[face][:, None])

    def clamp(self, x: Tensor, face: Tensor, margin: float) -> Tensor:
        return self.project(x.clamp(self.low + margin, self.high - margin), face)

    def folded(self, x: Tensor) -> Tensor:
        """Mirrored back in."""
        return 2 * x.clamp(self.low, self.high) - x

    def gauge(self, offset: Tensor) -> Tensor:
        return (offset.abs() / self.half).amax(1)

    def sample_faces(self, face: Tensor, random: Random) -> Tensor:
        return self.project(self.low + 2 * self.half * random.uniform(len(face), self.dim), face)

    def cone_weights(self) -> Tensor:
        return torch.ones_like(self.log_areas)

    def scale_within(self, other: Solid) -> float:
        if not isinstance(other, Box):
            return super().scale_within(other)
        return float(((other.half - (self.center - other.center).abs()) / self.half).min())


class Slab(Box):
    """A box that is periodic along some `axes`. Their faces keep their numbers, and are never
    met."""

    def __init__(self, low: Tensor, high: Tensor, axes: list[int]) -> None:
        super().__init__(low, high)
        self.glued, self.far = axes, 1e3 * float(self.half.max())
        self.periodic = torch.isin(torch.arange(self.dim, device=low.device), low.new_tensor(axes))
        self.log_areas = self.log_areas.masked_fill(self.periodic.repeat(2), -math.inf)

    def gaps(self, x: Tensor) -> Tensor:
        return super().gaps(x).masked_fill(self.periodic.repeat(2), self.far)

    def presence(self, x: Tensor, side: int) -> Tensor:
        return super().presence(torch.where(self.periodic, self.center, x), side)

    def clamp(self, x: Tensor, face: Tensor, margin: float) -> Tensor:
        return torch.where(self.periodic, x, super().clamp(x, face, margin))


class OpenBox(Box):
    """A box whose `ends` (2, d) may be infinite. There its `low` and `high` are those of a window,
    in which points are drawn. Those faces keep their numbers, and are never met."""

    def __init__(self, ends: Tensor, window: Tensor, glued: Sequence[int] = ()) -> None:
        """Along the axes that are `glued`, the window is one period."""
        self.glued = glued
        low, high = torch.where(ends.isinf(), window, ends)
        width = window[1] - window[0]
        low = torch.where(ends[0].isinf(), low.minimum(high - width / 2), low)
        super().__init__(low, torch.where(ends[1].isinf(), high.maximum(low + width / 2), high))
        self.ends, self.is_open, self.far = ends, ends.isinf().flatten(), 1e3 * float(width.max())

    def gaps(self, x: Tensor) -> Tensor:
        return super().gaps(x).masked_fill(self.is_open, self.far)

    def presence(self, x: Tensor, side: int) -> Tensor:
        return super().presence(torch.where(self.ends.isinf().all(0), self.center, x), side)

    def depth(self, x: Tensor) -> Tensor:
        return torch.cat([x - self.ends[0], self.ends[1] - x], 1).amin(1)

    def clamp(self, x: Tensor, face: Tensor, margin: float) -> Tensor:
        return self.project(x.clamp(self.ends[0] + margin, self.ends[1] - margin), face)

    def folded(self, x: Tensor) -> Tensor:
        return 2 * x.clamp(*self.ends) - x


class Outdoors(OpenBox):
    """All of space, from which bodies are cut. Its window is the box around the ball `near`."""

    def __init__(self, near: Ball) -> None:
        window = torch.stack(near.bounds())
        super().__init__((window - near.center) * torch.inf, window)
        self.near, self.far = near, 1e6 * self.far


def bridges(boxes: list[Box]) -> list[Box]:
    """Boxes that lie within the union of two that only touch, and cover the face between them."""
    found = []
    for index, first in enumerate(boxes):
        for second in boxes[:index]:
            low, high = first.low.maximum(second.low), first.high.minimum(second.high)
            touching = (high - low).abs() <= 1e-12 * (first.half + second.half)
            if touching.sum() == 1 and ((high > low) | touching).all():
                low = torch.where(touching, first.low.minimum(second.low), low)
                high = torch.where(touching, first.high.maximum(second.high), high)
                found.append(Box(low, high))
    return found
