"""The coordinates that a network sees, free of the problem's position and units.

Each is mapped to [-1, 1]: linearly in a bounded domain, as an angle over pi on a torus, and in
`space` by a map that is nearly linear where the state lives and levels off beyond.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from martnet_cli.formulas.operator import Diffusion, Generator
from martnet_cli.geometry.domain import Domain


@dataclass(frozen=True)
class Coordinates:
    """The d coordinates and e features at N points, with the generator applied to them.

    `value`, `image` and `variation`, which is half the quadratic variation per unit time, are
    (N, d + e). The coordinates' own `slope` is (N or 1, d), and the features' `gradient` (N, e, d).
    """

    value: Tensor
    image: Tensor
    variation: Tensor
    slope: Tensor
    gradient: Tensor

    def extended(
        self, value: Tensor, gradient: Tensor, image: Tensor, diffusion: Diffusion
    ) -> "Coordinates":
        """With more features, given by their jet."""
        return Coordinates(
            torch.cat([self.value, value], 1),
            torch.cat([self.image, image], 1),
            torch.cat([self.variation, diffusion.along(gradient) / 2], 1),
            self.slope,
            torch.cat([self.gradient, gradient], 1),
        )


class Chart(nn.Module):
    """z = (x - center)/reach, or z/(1 + z^4)^(1/4) if it `levels_off`. It is 0 along `idle`
    axes."""

    center: Tensor
    reach: Tensor
    kept: Tensor

    def __init__(self, domain: Domain, levels_off: bool, idle: Sequence[int] = ()) -> None:
        super().__init__()
        self.domain, self.dim, self.levels_off = domain, domain.dim, levels_off
        self.register_buffer("center", domain.center.clone())
        self.register_buffer("reach", domain.half.clone())
        self.active = [axis for axis in range(self.dim) if axis not in idle]
        self.register_buffer("kept", torch.ones_like(self.reach), persistent=False)
        self.kept[list(idle)] = 0

    def forward(self, x: Tensor) -> Tensor:
        z = (x - self.center) / (self.reach / self.kept)
        return z * (1 + z.square().square()).rsqrt().sqrt() if self.levels_off else z

    def apply_generator(self, x: Tensor, generator: Generator) -> Coordinates:
        z, spread = (x - self.center) / (self.reach / self.kept), generator.diffusion.diagonal() / 2
        slope, image = self.kept / self.reach[None], torch.zeros_like(x)
        if self.levels_off:
            # The map's derivatives are (1 + z^4)^(-5/4) and -5 z^3 (1 + z^4)^(-9/4).
            level = 1 + z.square().square()
            shrink = level.rsqrt().sqrt()
            slope = slope * shrink / level
            image = -5 * spread * z**3 / level * slope / self.reach
            z = z * shrink
        if generator.drift is not None:
            image = image + generator.drift * slope
        variation = (spread * slope * slope).expand_as(x)
        return Coordinates(z, image, variation, slope, x[:, None][:, :0])
