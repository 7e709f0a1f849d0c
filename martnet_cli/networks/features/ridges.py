"""Functions of a few directions and of the radius, for a problem in a ball with that symmetry."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from martnet_cli.base.random import Random
from martnet_cli.jets.shortcuts import through_few
from martnet_cli.networks.chart import Chart
from martnet_cli.networks.features.feature import Entry, Feature
from martnet_cli.networks.polynomials import Polynomials, cross_products

SPREAD_SHARE = 0.5
"""Of the points of a solve."""
EDGE = 1 + 1e-5
"""A ridge is beyond the reach past this, which leaves room for rounding on the boundary."""


class Ridges(Feature):
    """v . y/reach for each of the `axes` v, and 2|y|^2 - 1, where y = (x - center)/radius. Last
    come a family's parameters.

    A body that has these does not see the coordinates themselves.
    """

    kind, role = "ridges", "input"

    @classmethod
    def of(cls, axes: Tensor, reach: float) -> Entry:
        return {"kind": cls.kind, "axes": axes.tolist(), "reach": reach}

    def __init__(self, chart: Chart, entry: Entry) -> None:
        super().__init__(chart, entry)
        self.radius, self.reach = self.domain.size, entry["reach"]
        self.center, self.moving = self.domain.member.center, self.domain.moving
        self.axes = chart.center.new_tensor(entry["axes"]).view(-1, self.moving)
        self.count = len(self.axes)
        self.size = self.count + 1 + chart.dim - self.moving

    def forward(self, x: Tensor) -> Tensor:
        z = (x - self.domain.center) / self.domain.half
        y, parameters = z[:, : self.moving], z[:, self.moving :]
        square = 2 * (y * y).sum(1, keepdim=True) - 1
        return torch.cat([y @ self.axes.T / self.reach, square, parameters], 1)

    def beyond(self, x: Tensor) -> Tensor:
        """Whether each point lies past the reach."""
        return (self(x)[:, : self.count].abs() > EDGE).any(1)

    def spread_out(self, x: Tensor, random: Random, inside: bool) -> Tensor:
        """The points, with some replaced so that they cover the reach as Chebyshev's nodes do.

        Few get to the ends by chance, and polynomials that are not held there go astray. None is
        left beyond the reach. Unless they are `inside`, they stay on the sphere.
        """
        count, y = len(x), x[:, : self.moving] - self.center
        radius = (math.pi / 2 * (random.uniform(count, 1) if inside else y.new_ones(1))).sin()
        nodes = self.reach * (math.pi * random.uniform(count, self.count)).cos()
        round_ = radius * random.directions(count, self.count + 1)[:, :-1]
        along = torch.where(nodes.norm(dim=1, keepdim=True) < radius, nodes, round_)
        along = along.clamp(-self.reach, self.reach)
        rest = functional.normalize(y.addmm_(y @ self.axes.T, self.axes, alpha=-1))
        rest *= (radius**2 - along.square().sum(1, keepdim=True)).clamp_min(0).sqrt()
        moved = rest.addmm_(along, self.axes).mul_(self.radius).add_(self.center)
        moved = torch.cat([moved, x[:, self.moving :]], 1)
        chosen = (random.uniform(count) < SPREAD_SHARE) | self.beyond(x)
        return torch.where(chosen[:, None], moved, x)


class RidgePolynomials(Feature):
    """Chebyshev's polynomials of the ridges, and their products up to a total `degree`.

    They are constant beyond the reach.
    """

    kind, role = "ridge_polynomials", "column"

    @classmethod
    def of(cls, ridges: Entry, degree: int) -> Entry:
        return ridges | {"kind": cls.kind, "degree": degree}

    def __init__(self, chart: Chart, entry: Entry) -> None:
        super().__init__(chart, entry)
        self.ridges, degree = Ridges(chart, entry), entry["degree"]
        products = list(cross_products(self.ridges.size, degree, degree, periodic=False))
        self.basis = Polynomials(self.domain, self.ridges.size, degree, products)
        self.size = self.basis.axis_count + self.basis.cross_count
        self.limit = chart.center.new_full([self.ridges.size], EDGE)
        self.limit[self.ridges.count :] = math.inf

    def forward(self, x: Tensor) -> Tensor:
        z = self.ridges(x).clamp(-self.limit, self.limit)
        return through_few(lambda own: self.basis.columns(self.basis.table(own))[:, 1:], z)
