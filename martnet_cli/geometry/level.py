"""The points of a box at which a smooth function is positive."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.geometry.box import Box
from martnet_cli.geometry.shape import Gaps, Primitive
from martnet_cli.jets.autograd import differentiate

Function = Callable[[Tensor], Tensor]
ROUNDS, REACHED = 20, 1e-11
"""Of Newton's method towards the surface, and the gap, over the box's size, at which it ends."""
NEAR = 1e-3
"""Only where the function is under this share of its height can a point be on the surface."""
SLACK = 1e-3
"""The box is widened by this share, so that a set may touch it."""


def with_slope(function: Function, x: Tensor) -> tuple[Tensor, Tensor]:
    """A value that is not a number, as of a root outside the set, counts as -1."""
    value, slope = differentiate(function, x)
    return value.nan_to_num(-1), slope.nan_to_num(0, 0, 0)


def climb(function: Function, x: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """Steps up the gradient within the bounds, which double after a gain and halve otherwise."""
    length, half = torch.full_like(x[:, :1], 0.1), (high - low) / 2
    for _ in range(40):
        value, slope = with_slope(function, x)
        way = slope * half
        y = (x + length * half * way / (way.norm(dim=1, keepdim=True) + 1e-300)).clamp(low, high)
        gained = (function(y) > value)[:, None]
        x, length = torch.where(gained, y, x), torch.where(gained, 2 * length, length / 2)
    return x


@dataclass(frozen=True)
class Profile:
    """The function's largest value, its usual second derivative across the surface, and whether
    it may be singular somewhere, as an angle is at its origin."""

    height: float
    bend: float
    rough: bool

    @staticmethod
    def measure(function: Function, box: Box, rough: bool) -> "Profile":
        """To three digits, so that it comes out the same on any machine."""
        x = box.sample(256, Random(box.low.device, "level"))
        height = float(function(climb(function, x, box.low, box.high)).nan_to_num(-1).max())
        slope, step = with_slope(function, x)[1], 1e-4 * float(box.half.min())
        way = slope / (slope.norm(dim=1, keepdim=True) + 1e-300)
        bend = float(
            ((with_slope(function, x + step * way)[1] - slope) * way).sum(1).abs().median()
        )
        least = abs(height) / float(box.half.norm()) ** 2
        return Profile(float(f"{height:.3g}"), float(f"{max(bend / step, least):.3g}"), rough)


class Level(Primitive):
    def __init__(self, function: Function, box: Box, profile: Profile, key: str) -> None:
        self.function, self.profile, self.key = function, profile, key
        self.center, self.half = box.center, box.half
        self.box = Box(box.low - SLACK * box.half, box.high + SLACK * box.half)
        self.face_names = ["surface"]

    def _toward(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The gap s, from |f| = |grad f| s + bend s^2/2, and the normal. In a ball both are
        exact."""
        value, slope = with_slope(self.function, x)
        steepness = slope.norm(dim=1)
        root = (steepness.square() + 2 * self.profile.bend * value.abs()).sqrt()
        slope = slope + 1e-100
        return (2 * value / (steepness + root + 1e-300))[:, None], -slope / slope.norm(
            dim=1, keepdim=True
        )

    def gaps(self, x: Tensor) -> Tensor:
        return self._toward(x)[0]

    def smooth_gaps(self, x: Tensor) -> Tensor:
        return self._scaled(1, x)[:, None] * float(self.half.min())

    def depth(self, x: Tensor) -> Tensor:
        gap, within = self.gaps(x)[:, 0], self.box.depth(x)
        return torch.where(within > 0, gap, within.minimum(gap))

    def sign(self, x: Tensor) -> Tensor:
        boxed = ((x - self.center).abs_() < self.box.half).all(1)
        return torch.where(boxed, self.function(x).nan_to_num(-1), -1)

    def touches(self, x: Tensor, within: float) -> Tensor:
        rows = (self.function(x).abs() < NEAR * self.profile.height).nonzero()[:, 0]
        found = torch.zeros_like(x[:, 0], dtype=torch.bool)
        return found.index_put_((rows,), super().touches(x[rows], within)) if len(rows) else found

    def _scaled(self, side: int, x: Tensor) -> Tensor:
        """A rough function levels off, with three derivatives, at half of its height."""
        value = side * self.function(x) / self.profile.height
        return 1 - (1 - 2 * value).relu() ** 4 if self.profile.rough else value

    def presence(self, x: Tensor, side: int) -> Tensor:
        return self._scaled(side, x).relu()

    def walls(self, faces: list[int], side: int) -> Gaps:
        return Gaps(self.center[None][:0], self.center[:0], [lambda x: self._scaled(side, x)])

    def normal(self, x: Tensor, face: Tensor) -> Tensor:
        return self._toward(x)[1]

    def project(self, x: Tensor, face: Tensor) -> Tensor:
        for _ in range(ROUNDS):
            gap, normal = self._toward(x)
            x = x + gap * normal
            if not (gap.abs() > REACHED**0.5 * self.half.min()).any():  # each step squares it
                break
        return x
