"""Functions of the polar coordinates around a singular corner of a 2-d domain.

They are those of the complex w = (x - center)/(x - pole). Its branch cut joins the corner to the
pole, so it lies outside the domain.
"""

import math

import torch
from torch import Tensor

from martnet_cli.networks.chart import Chart
from martnet_cli.networks.features.feature import Entry, Feature
from martnet_cli.networks.polynomials import Polynomials, cross_products

LARGEST = 1.3
"""About the most that |w|^(2/3) reaches in the domain."""


def polar(entry: Entry, x: Tensor) -> tuple[Tensor, Tensor]:
    """|w| and its angle."""
    a, b = (x[:, axis] - entry["center"][axis] for axis in (0, 1))
    c, d = (x[:, axis] - entry["pole"][axis] for axis in (0, 1))
    real, imaginary = (a * c + b * d) / (c * c + d * d), (b * c - a * d) / (c * c + d * d)
    size = (real * real + imaginary * imaginary + 1e-36).sqrt()
    return size, 2 * (imaginary / (size + real)).atan()


class Corner(Feature):
    """A component of w^power, which is harmonic."""

    kind, role = "corner", "coordinate"

    @classmethod
    def pair(cls, place: Entry) -> list[Entry]:
        """`place` has the `center`, the `pole` and the `power`."""
        return [place | {"kind": cls.kind, "turn": turn} for turn in (-math.pi / 4, math.pi / 4)]

    def __init__(self, chart: Chart, entry: Entry) -> None:
        super().__init__(chart, entry)
        self.power = entry["power"]
        self.unit = LARGEST ** (1.5 * self.power)

    def forward(self, x: Tensor) -> Tensor:
        size, angle = polar(self.entry, x)
        value = size**self.power * (self.power * angle + self.entry["turn"]).cos()
        return value[:, None] / self.unit


class Wedge(Feature):
    """Chebyshev's polynomials of (|w|/reach)^power and of the angle, up to a total `degree`.

    A solution is a series in r^power and r^2. A smaller root of r would serve it too, but its
    polynomials can pose as a source at the corner, nearer than any point that is tested.
    """

    kind, role = "wedge", "column"

    @classmethod
    def of(cls, place: Entry, x: Tensor, degree: int) -> Entry:
        """The points `x` tell how far |w| and the angle range."""
        size, angle = polar(place, x)
        ranges = {"reach": float(size.max()), "angles": [float(angle.min()), float(angle.max())]}
        return place | ranges | {"kind": cls.kind, "degree": degree}

    def __init__(self, chart: Chart, entry: Entry) -> None:
        super().__init__(chart, entry)
        degree, (low, high) = entry["degree"], entry["angles"]
        products = list(cross_products(2, degree, degree, periodic=False))
        self.basis = Polynomials(self.domain, 2, degree, products, plain=True)
        self.size = self.basis.axis_count + self.basis.cross_count
        self.root, self.middle, self.opening = (
            entry["power"],
            (low + high) / 2,
            (high - low) / 2,
        )

    def forward(self, x: Tensor) -> Tensor:
        size, angle = polar(self.entry, x)
        outward = 2 * (size / self.entry["reach"]) ** self.root - 1
        both = torch.stack([outward, (angle - self.middle) / self.opening], 1)
        return self.basis.columns(self.basis.table(both))[:, 1:]

    def clearance(self, x: Tensor) -> Tensor:
        return (x - x.new_tensor(self.entry["center"])).norm(dim=1) / self.domain.size
