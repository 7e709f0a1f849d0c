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


class Polar:
    """With z = x - center and g = center - pole, w = (|z|^2 + z conj(g))/|z + g|^2."""

    def __init__(self, place: Entry, like: Tensor) -> None:
        self.center = like.new_tensor(place["center"])
        a, b = (self.center - like.new_tensor(place["pole"])).tolist()
        self.times_conjugate, self.gap_squared = like.new_tensor([[a, -b], [b, a]]), a * a + b * b

    def __call__(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """|w| and its angle, both (N, 1)."""
        z = x[:, :2] - self.center
        squares = z.square().sum(1, keepdim=True)
        along, across = (z @ self.times_conjugate).split(1, 1)
        real = squares + along
        below = real + along + self.gap_squared
        size = (squares / below + 1e-36).sqrt()
        return size, 2 * (across / (size * below + real)).atan()


class Corner(Feature):
    """The components of w^power in the directions `turns`. They are harmonic."""

    kind, role = "corner", "coordinate"

    @classmethod
    def of(cls, place: Entry) -> Entry:
        """`place` has the `center`, the `pole` and the `power`."""
        return place | {"kind": cls.kind, "turns": [-math.pi / 4, math.pi / 4]}

    def __init__(self, chart: Chart, entry: Entry) -> None:
        super().__init__(chart, entry)
        self.polar, self.power = Polar(entry, chart.center), entry["power"]
        self.turns, self.size = chart.center.new_tensor(entry["turns"]), len(entry["turns"])
        self.unit = LARGEST ** (1.5 * self.power)

    def forward(self, x: Tensor) -> Tensor:
        size, angle = self.polar(x)
        return size**self.power / self.unit * (self.power * angle + self.turns).cos()


class Wedge(Feature):
    """Chebyshev's polynomials of (|w|/reach)^power and of the angle, up to a total `degree`.

    A solution is a series in r^power and r^2. A smaller root of r would serve it too, but its
    polynomials can pose as a source at the corner, nearer than any point that is tested.
    """

    kind, role = "wedge", "column"

    @classmethod
    def of(cls, place: Entry, x: Tensor, degree: int) -> Entry:
        """The points `x` tell how far |w| and the angle range."""
        size, angle = Polar(place, x)(x)
        ranges = {"reach": float(size.max()), "angles": [float(angle.min()), float(angle.max())]}
        return place | ranges | {"kind": cls.kind, "degree": degree}

    def __init__(self, chart: Chart, entry: Entry) -> None:
        super().__init__(chart, entry)
        degree, (low, high) = entry["degree"], entry["angles"]
        products = list(cross_products(2, degree, degree, periodic=False))
        self.basis = Polynomials(self.domain, 2, degree, products, plain=True)
        self.size = self.basis.axis_count + self.basis.cross_count
        self.polar, self.root = Polar(entry, chart.center), entry["power"]
        self.middle, self.opening = (low + high) / 2, (high - low) / 2

    def forward(self, x: Tensor) -> Tensor:
        size, angle = self.polar(x)
        outward = 2 * (size / self.entry["reach"]) ** self.root - 1
        both = torch.cat([outward, (angle - self.middle) / self.opening], 1)
        return self.basis.columns(self.basis.table(both))[:, 1:]

    def clearance(self, x: Tensor) -> Tensor:
        return (x - self.polar.center).norm(dim=1) / self.domain.size
