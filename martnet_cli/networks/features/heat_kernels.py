"""Columns for a narrow source, or narrow initial data, in a problem with time.

Let P(s) be the diffusion over the time s, with its coefficients frozen at the peak. A source g that
acts for the time T makes the integral of P(s) g up to T, which is V - P(T) V for its steady
potential V. Both g and V are sums of Gaussians G_k of all widths, and each P(T) G_k is a Gaussian.
"""

import math

import torch
from torch import Tensor

from martnet_cli.geometry.space_time import SpaceTime
from martnet_cli.jets.generator import Generator
from martnet_cli.networks.chart import Chart
from martnet_cli.networks.features.feature import Entry, Feature
from martnet_cli.networks.polynomials import chebyshev_table

RATIO = 1.3
"""Between neighbouring widths. Their sums then follow a smooth radial function to about 1e-6."""
NARROWEST = 0.25
"""The least width, over the source's."""


class HeatKernelBasis(Feature):
    """G_k - P(T) G_k, and both Gaussians times T and polynomials of T, for the time T that is left.

    G_k is the peak's own Gaussian of the `variance`, after an age that is negative for the
    narrowest. The polynomials, of so many `orders`, follow a source whose strength changes.
    """

    kind, role, has_time = "puff", "column", True

    @classmethod
    def of(
        cls, center: Tensor, variance: float, size: float, at_peak: Generator, orders: int
    ) -> Entry:
        """`size` is how far the solution reaches."""
        spreads, axes = torch.linalg.eigh(at_peak.diffusion.matrix()[0])
        drift = torch.zeros_like(center) if at_peak.drift is None else at_peak.drift[0]
        shape = {"center": center.tolist(), "variance": variance, "size": size, "orders": orders}
        motion = {"axes": axes.tolist(), "spreads": spreads.tolist(), "drift": drift.tolist()}
        return {"kind": cls.kind} | shape | motion

    def __init__(self, chart: Chart, entry: Entry) -> None:
        super().__init__(chart, entry)
        assert isinstance(self.domain, SpaceTime)
        self.given, self.length = self.domain.given, abs(self.domain.far - self.domain.given)
        self.direction = math.copysign(1, self.domain.far - self.given)
        self.center, self.axes, self.spreads, drift = (
            chart.center.new_tensor(entry[key]) for key in ("center", "axes", "spreads", "drift")
        )
        self.drift, variance, fastest = drift @ self.axes, entry["variance"], max(entry["spreads"])
        least, most = variance * NARROWEST**2, 4 * min(fastest * self.length, entry["size"] ** 2)
        count = 1 + math.ceil(math.log(max(most, 16 * variance) / least, RATIO**2))
        ages = [(least * RATIO ** (2 * k) - variance) / fastest for k in range(count)]
        self.ages, self.orders = chart.center.new_tensor(ages)[:, None], entry["orders"]
        self.variances = variance + self.ages * self.spreads  # (widths, d), along the axes
        self.size = count * (1 + 2 * self.orders)

    def forward(self, x: Tensor) -> Tensor:
        left = self._left(x)
        still, moved = (self._gaussians(x, own) for own in (torch.zeros_like(left), left))
        share = left / self.length
        powers = share * chebyshev_table(2 * share - 1, self.orders - 1)
        return torch.cat([still - moved, _times(torch.cat([still, moved], 1), powers)], 1)

    def clearance(self, x: Tensor) -> Tensor:
        squares = (x[:, :-1] - self.center).square().sum(1)
        return (squares + self.entry["variance"]).sqrt() / self.entry["size"]

    def _left(self, x: Tensor) -> Tensor:
        return (self.direction * (x[:, -1] - self.given)).clamp_min(0)

    def _gaussians(self, x: Tensor, left: Tensor) -> Tensor:
        """P(left) G_k, with shape (N, widths)."""
        left = left[:, None, None]
        offsets = ((x[:, :-1] - self.center) @ self.axes)[:, None] + (self.ages + left) * self.drift
        variances = self.variances + left * self.spreads
        exponent = (offsets * offsets / variances + (variances / self.variances).log()).sum(2) / 2
        return torch.exp(-exponent.clamp_max(100))


def _times(gaussians: Tensor, powers: Tensor) -> Tensor:
    """From (N, m) and (orders, N) to (N, orders*m)."""
    return (powers.T[:, :, None] * gaussians[:, None]).flatten(1)
