"""Columns for a narrow source, or narrow initial data, in a problem with time.

Let P(s) be the diffusion over the time s, with its coefficients frozen at the peak. A source g that
acts for the time T makes the integral of P(s) g up to T, which is V - P(T) V for its steady
potential V. Both g and V are sums of Gaussians G_k of all widths, and each P(T) G_k is a Gaussian.
"""

import math

import torch
from torch import Tensor

from martnet_cli.formulas.operator import Generator
from martnet_cli.geometry.space_time import SpaceTime
from martnet_cli.networks.chart import Chart
from martnet_cli.networks.features.feature import Entry, Feature
from martnet_cli.networks.features.peak import NARROWEST, RATIO
from martnet_cli.networks.polynomials import Polynomials, chebyshev_table
from martnet_cli.paths.timed import in_space


class Puff(Feature):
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
        self.basis = Polynomials(self.domain, 1, self.orders, [], plain=True)
        self.size = count * (1 + 2 * self.orders)

    def forward(self, x: Tensor) -> Tensor:
        left = self._left(x)
        still, moved = (self._gaussians(x, own)[0] for own in (0 * left, left))
        share = left / self.length
        powers = share * chebyshev_table(2 * share - 1, self.orders - 1)
        return torch.cat([still - moved, _times(torch.cat([still, moved], 1), powers)], 1)

    def image(self, x: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        assert generator.drift is not None
        left, rate = self._left(x), self.direction * generator.drift[:, -1]  # L of the time left
        still, of_still = self._with_images(x, 0 * left, generator, 0 * rate)
        moved, of_moved = self._with_images(x, left, generator, rate)
        share = left / self.length
        table = chebyshev_table(2 * share - 1, self.orders - 1)
        ticks = (table + 2 * share * self.basis.derivatives(table)[0]) * rate / self.length
        both, powers = torch.cat([still, moved], 1), share * table
        images = _times(torch.cat([of_still, of_moved], 1), powers) + _times(both, ticks)
        values = torch.cat([still - moved, _times(both, powers)], 1)
        return values, torch.cat([of_still - of_moved, images], 1)

    def clearance(self, x: Tensor) -> Tensor:
        squares = (x[:, :-1] - self.center).square().sum(1)
        return (squares + self.entry["variance"]).sqrt() / self.entry["size"]

    def _left(self, x: Tensor) -> Tensor:
        return (self.direction * (x[:, -1] - self.given)).clamp_min(0)

    def _gaussians(self, x: Tensor, left: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """P(left) G_k, (N, widths). Then its offsets over its variances, and those variances."""
        left = left[:, None, None]
        offsets = ((x[:, :-1] - self.center) @ self.axes)[:, None] + (self.ages + left) * self.drift
        variances = self.variances + left * self.spreads
        exponent = (offsets * offsets / variances + (variances / self.variances).log()).sum(2) / 2
        return torch.exp(-exponent.clamp_max(100)), offsets / variances, variances

    def _with_images(
        self, x: Tensor, left: Tensor, generator: Generator, rate: Tensor
    ) -> tuple[Tensor, Tensor]:
        """With p = offsets/variances, the Gaussian's gradient is -p and its Hessian is
        p p - 1/variances, along the axes and times its value. It changes with the time left as the
        frozen generator says, and that time changes at the `rate`."""
        value, p, variances = self._gaussians(x, left)
        own = in_space(generator)
        assert own.drift is not None
        along_axes = own.diffusion.along(self.axes.T[None])[:, None]
        bend = own.diffusion.along(p @ self.axes.T) - (along_axes / variances).sum(2)
        here = bend / 2 - (p * (own.drift @ self.axes)[:, None]).sum(2)
        frozen = (p * p - 1 / variances) @ self.spreads / 2 - p @ self.drift
        return value, value * (here + rate[:, None] * frozen)


def _times(gaussians: Tensor, powers: Tensor) -> Tensor:
    """From (N, m) and (orders, N) to (N, orders*m)."""
    return (powers.T[:, :, None] * gaussians[:, None]).flatten(1)
