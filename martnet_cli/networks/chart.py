"""The coordinates that a network sees, free of the problem's position and units.

Each coordinate is mapped to [-1, 1]: linearly in a bounded domain, as an angle over pi on a torus,
and in `space` by a map that is nearly linear where the state lives and levels off beyond. Every
sphere of the boundary adds a radial coordinate, because a sum of ridges is a poor way to build
|x| in high dimension. Re-entrant corners add coordinates in the same way.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from martnet_cli.geometry.ball import Ball
from martnet_cli.geometry.domain import Domain
from martnet_cli.networks.corners import unfolded
from martnet_cli.problem.operator import Generator, differentiate, rows_of


@dataclass(frozen=True)
class Coordinates:
    """The d + e coordinates at N points, with the generator applied to them.

    `slope` is (N or 1, d) and `radial_gradient` is (N, e, d). `variation` is half the quadratic
    variation of each coordinate per unit time.
    """

    value: Tensor
    image: Tensor
    variation: Tensor
    slope: Tensor
    radial_gradient: Tensor

    def __getitem__(self, rows: slice) -> "Coordinates":
        parts = (self.value, self.image, self.variation, self.slope, self.radial_gradient)
        return Coordinates(*(rows_of(part, rows) for part in parts))


def radial_coordinates(domain: Domain, exposed: Tensor) -> list[dict[str, Any]]:
    """|x - center|^2 for a sphere that holds the domain, and its logarithm for a hole."""
    if domain.dim == 1:
        return []
    if domain.kind == "space":
        return [{"form": "saturating", "center": [0.0] * domain.dim}]
    found = []
    for ball in (shape for shape in domain.primitives if isinstance(shape, Ball)):
        if not exposed[domain.faces_of(ball)[0]]:
            continue
        offsets = [(domain.center - ball.center).abs() + domain.half]
        reaches = [float(offset.norm()) for offset in offsets] + [
            float((outer.center - ball.center).norm()) + outer.radius
            for outer in domain.enclosing
            if isinstance(outer, Ball)
        ]
        hole = any(shape is ball and sign < 0 for shape, sign in domain.shape.clauses())
        form = {"form": "log", "inner": ball.radius} if hole else {"form": "square"}
        found.append(form | {"center": ball.center.tolist(), "outer": min(reaches)})
    return found[:8]


class Chart(nn.Module):
    center: Tensor
    reach: Tensor
    radial_centers: Tensor

    def __init__(self, domain: Domain, radial: list[dict[str, Any]], levels_off: bool) -> None:
        super().__init__()
        self.levels_off, self.dim, self.radial = levels_off, domain.dim, radial
        self.size = self.dim + len(radial)
        self.register_buffer("center", domain.center.clone())
        self.register_buffer("reach", domain.half.clone())
        centers = domain.center.new_tensor([entry["center"] for entry in radial])
        self.register_buffer("radial_centers", centers.reshape(-1, self.dim), persistent=False)

    def forward(self, x: Tensor) -> Tensor:
        z = (x - self.center) / self.reach
        value = z * (1 + z.square().square()).rsqrt().sqrt() if self.levels_off else z
        radii = [
            (unfolded(entry, x) if entry["form"] == "corner" else self._radial(index, x)[0])[
                :, None
            ]
            for index, entry in enumerate(self.radial)
        ]
        return torch.cat([value, *radii], 1) if radii else value

    def apply_generator(self, x: Tensor, generator: Generator) -> Coordinates:
        z, spread = (x - self.center) / self.reach, generator.diffusion.diagonal() / 2
        slope, image = 1 / self.reach[None], torch.zeros_like(x)
        if self.levels_off:
            level = 1 + z.square().square()
            shrink = level.rsqrt().sqrt()
            slope = slope * shrink / level
            image = -5 * spread * z**3 / level * slope / self.reach
            z = z * shrink
        if generator.drift is not None:
            image = image + generator.drift * slope
        values, images, variations = [z], [image], [(spread * slope * slope).expand_as(x)]
        gradients = x.new_empty(len(x), len(self.radial), self.dim)
        for index in range(len(self.radial)):
            value, gradient, image = self._radial_derivatives(index, x, generator)
            gradients[:, index] = gradient
            values.append(value[:, None])
            images.append(image[:, None])
            variations.append(generator.diffusion.along(gradient)[:, None] / 2)
        joined = (torch.cat(parts, 1) for parts in (values, images, variations))
        return Coordinates(next(joined), next(joined), next(joined), slope, gradients)

    def _radial_derivatives(
        self, index: int, x: Tensor, generator: Generator
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The value, the gradient and the image."""
        if self.radial[index]["form"] == "corner":
            return differentiate(partial(unfolded, self.radial[index]), x, generator)
        value, first, second, half_gradient, metric = self._radial(index, x)
        of_s = 2 * generator.transport(half_gradient) + generator.diffusion.diagonal() @ metric
        image = first * of_s + 2 * second * generator.diffusion.along(half_gradient)
        return value, 2 * first[:, None] * half_gradient, image

    def _radial(self, index: int, x: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor, Tensor]:
        """q(s), q'(s), q''(s) and grad(s)/2 for s = metric . (x - center)^2, and the metric."""
        entry = self.radial[index]
        if entry["form"] == "saturating":
            offset, metric = x - self.center, 16 / self.reach**2 / (self.dim + 8 * self.dim**0.5)
        else:
            offset = x - self.radial_centers[index]
            metric = torch.full_like(self.center, entry["outer"] ** -2)
        s = (metric * offset * offset).sum(1)
        if entry["form"] == "square":
            value, first, second = 2 * s - 1, torch.full_like(s, 2), torch.zeros_like(s)
        elif entry["form"] == "log":
            span = math.log(entry["outer"] / entry["inner"])
            value, first, second = 1 + (s + 1e-30).log() / span, 1 / (span * s), -1 / (span * s * s)
        else:
            value, first, second = (s - 1) / (s + 1), 2 / (s + 1) ** 2, -4 / (s + 1) ** 3
        return value, first, second, metric * offset, metric
