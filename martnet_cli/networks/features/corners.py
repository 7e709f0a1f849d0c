"""Functions of the polar coordinates around a singular corner of a 2-d domain.

They are those of the complex w = (x - center)/(x - pole). Its branch cut joins the corner to the
pole, so it lies outside the domain.
"""

import math

import torch
from torch import Tensor

from martnet_cli.formulas.jet import FeatureJet
from martnet_cli.formulas.operator import Generator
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


def _polar_jet(entry: Entry, x: Tensor, generator: Generator) -> FeatureJet:
    """Of log|w| and the angle, which are the real parts of F = log w and of -iF.

    The real part of an analytic F has the gradient (Re F', -Im F'), and the second derivatives
    Re F'', -Im F'' and -Re F''.
    """
    z, (size, angle) = torch.complex(x[:, 0], x[:, 1]), polar(entry, x)
    near, far = (1 / (z - complex(*entry[key]) + 1e-18) for key in ("center", "pole"))
    turns = z.new_tensor([1, -1j])
    first, second = (near - far)[:, None] * turns, (far * far - near * near)[:, None] * turns
    gradient, a = torch.stack([first.real, -first.imag], 2), generator.diffusion.matrix()
    image = (a[:, 0, :1] - a[:, 1, 1:]) / 2 * second.real - a[:, 0, 1:] * second.imag
    if generator.drift is not None:
        image = image + (gradient * generator.drift[:, None]).sum(2)
    return FeatureJet(torch.stack([size.log(), angle], 1), gradient, image)


class Corner(Feature):
    """A component of w^power, which is harmonic."""

    kind, role = "corner", "coordinate"

    @classmethod
    def pair(cls, place: Entry) -> list[Entry]:
        """`place` has the `center`, the `pole` and the `power`."""
        return [place | {"kind": cls.kind, "turn": turn} for turn in (-math.pi / 4, math.pi / 4)]

    def __init__(self, chart: Chart, entry: Entry) -> None:
        super().__init__(chart, entry)
        self.power = entry.get("power", 2 / 3)
        self.unit = LARGEST ** (1.5 * self.power)

    def forward(self, x: Tensor) -> Tensor:
        size, angle = polar(self.entry, x)
        value = size**self.power * (self.power * angle + self.entry["turn"]).cos()
        return value[:, None] / self.unit

    def jet(self, x: Tensor, generator: Generator) -> FeatureJet:
        """It is the real part of exp(G), for G = power * log w + i turn, and by Ito's formula
        L exp(G) = exp(G) (L G + grad G . A grad G/2)."""
        jet, power = _polar_jet(self.entry, x, generator), self.power
        log, slope, image = (
            power * torch.complex(part[:, 0], part[:, 1])
            for part in (jet.value, jet.gradient, jet.image)
        )
        value, a = (log + 1j * self.entry["turn"]).exp() / self.unit, generator.diffusion.matrix()
        squares = (slope[:, :, None] * a * slope[:, None]).sum((1, 2))
        gradient, image = value[:, None] * slope, value * (image + squares / 2)
        return FeatureJet(value.real[:, None], gradient.real[:, None], image.real[:, None])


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

    def image(self, x: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        jet = _polar_jet(self.entry, x, generator)
        outward = 2 * (self.root * (jet.value[:, 0] - math.log(self.entry["reach"]))).exp()
        value = torch.stack([outward - 1, (jet.value[:, 1] - self.middle) / self.opening], 1)
        slopes = torch.stack([self.root * outward, torch.full_like(outward, 1 / self.opening)], 1)
        image = slopes * jet.image
        image[:, 0] += self.root**2 * outward * generator.diffusion.along(jet.gradient[:, 0]) / 2
        both = FeatureJet(value, slopes[..., None] * jet.gradient, image)
        values, images = self.basis.of_features(both, generator)
        return values[:, 1:], images[:, 1:]

    def clearance(self, x: Tensor) -> Tensor:
        return (x - x.new_tensor(self.entry["center"])).norm(dim=1) / self.domain.size
