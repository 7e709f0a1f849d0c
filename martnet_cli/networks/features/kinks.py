"""Functions with a kink on an interface, each of which is zero on one side of it.

They are made of the depth g = log(1 + |level|/m) into each side, where m is the range of the level
on its smaller side. Around a sphere every power of the radius is an exponential of g.
"""

import math
from itertools import count

import torch
from torch import Tensor

from martnet_cli.formulas.formula import restored, stored
from martnet_cli.networks.chart import Chart
from martnet_cli.networks.features.feature import Entry, Feature
from martnet_cli.networks.polynomials import Polynomials, chebyshev_table, cross_products
from martnet_cli.problem.interfaces import Interface

ORDERS = (16, 8)
"""The polynomials of the depth that multiply 1 and the coordinates, and any higher products."""
HIGHEST = 20


class Kink(Feature):
    """The depth into each side, the larger first, scaled to about [0, 1]."""

    kind, role = "kink", "gate"
    size = 2

    @classmethod
    def of(cls, interface: Interface) -> Entry:
        spans = sorted(interface.spans, key=abs, reverse=True)
        return {"kind": cls.kind, "level": stored(interface.level), "spans": spans}

    def __init__(self, chart: Chart, entry: Entry) -> None:
        super().__init__(chart, entry)
        self.level = restored(entry["level"], chart.dim, self.domain.device)
        spans = chart.center.new_tensor(entry["spans"])
        self.slopes, self.ranges = spans.sign() / spans[1].abs(), (spans / spans[1]).abs().log1p()

    def forward(self, x: Tensor) -> Tensor:
        return (1 + (self.level.scalar(x)[:, None] * self.slopes).relu()).log() / self.ranges


class Sides(Feature):
    """(T_j(2g - 1) - T_j(-1)) P(x), for Chebyshev's T_j and the products P of the coordinates.

    Both sides have those with a P of degree 1 at most. The larger side has them up to the entry's
    `degree`, since the head's own polynomials can serve the other.
    """

    kind, role = "sides", "column"

    @classmethod
    def of(cls, kink: Entry, dim: int, budget: int, orders: tuple[int, int] = ORDERS) -> Entry:
        def size(degree: int) -> int:
            linear = 1 + dim * (degree > 0)
            return 2 * orders[0] * linear + orders[1] * (math.comb(dim + degree, degree) - linear)

        degree = next(n for n in count() if n == HIGHEST or size(n + 1) > budget)
        return kink | {"kind": cls.kind, "degree": degree, "orders": list(orders)}

    def __init__(self, chart: Chart, entry: Entry) -> None:
        super().__init__(chart, entry)
        self.orders, self.fewer = entry["orders"]
        dim, degree = chart.dim, entry["degree"]
        degree -= degree % 2 * (self.domain.kind == "torus")  # waves come in pairs
        self.kink = Kink(chart, entry)
        products = list(cross_products(dim, degree, degree, self.domain.kind == "torus"))
        self.basis = Polynomials(self.domain, dim, degree, products)
        self.linear, every = 1 + dim * (degree > 0), 1 + dim * degree + len(products)
        self.size = 2 * self.orders * self.linear + self.fewer * (every - self.linear)

    def forward(self, x: Tensor) -> Tensor:
        table = self.basis.table(self.chart(x))
        return self._paired(
            self._from_zero(chebyshev_table(2 * self.kink(x).T - 1, self.orders)),
            self.basis.columns(table),
        )

    def _from_zero(self, table: Tensor) -> Tensor:
        return table[1:] - chebyshev_table(-torch.ones_like(table[0, :1, :1]), self.orders)[1:]

    def _paired(self, profiles: Tensor, products: Tensor) -> Tensor:
        """From (orders, 2, N) and (N, products)."""
        low = profiles.flatten(0, 1)[:, None] * products.T[: self.linear]
        high = profiles[: self.fewer, :1] * products.T[self.linear :]
        return torch.cat([low.flatten(0, 1), high.flatten(0, 1)]).T
