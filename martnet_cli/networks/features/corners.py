"""Coordinates that unfold the singular corners of a 2-d domain."""

import math

from torch import Tensor

from martnet_cli.networks.features.feature import Entry, Feature

LARGEST = 1.3
"""About the most that |w|^(2/3) reaches in the domain."""


class Corner(Feature):
    """A component of w^power for the complex w = (x - center)/(x - pole), which is harmonic.

    Its branch cut joins the corner to the pole, so it lies outside the domain.
    """

    kind, role = "corner", "coordinate"

    @classmethod
    def pair(cls, center: Tensor, pole: Tensor, power: float) -> list[Entry]:
        entry = {"kind": cls.kind, "power": power, "center": center.tolist(), "pole": pole.tolist()}
        return [entry | {"turn": turn} for turn in (-math.pi / 4, math.pi / 4)]

    def forward(self, x: Tensor) -> Tensor:
        a, b = (x[:, axis] - self.entry["center"][axis] for axis in (0, 1))
        c, d = (x[:, axis] - self.entry["pole"][axis] for axis in (0, 1))
        real, imaginary = (a * c + b * d) / (c * c + d * d), (b * c - a * d) / (c * c + d * d)
        size = (real * real + imaginary * imaginary + 1e-36).sqrt()
        angle, power = 2 * (imaginary / (size + real)).atan(), self.entry.get("power", 2 / 3)
        value = size**power * (power * angle + self.entry["turn"]).cos()
        return value[:, None] / LARGEST ** (1.5 * power)
