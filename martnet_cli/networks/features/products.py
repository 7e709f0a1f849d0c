"""Eigenfunctions that are products of functions of one coordinate each."""

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from martnet_cli.networks.chart import Chart
from martnet_cli.networks.features.feature import Entry, Feature
from martnet_cli.networks.leaf import points_at_once
from martnet_cli.networks.splines import splines_at

SPLINES_AT_A_POINT = 8
"""About so many do not vanish there."""


class Products(Feature):
    """Each factor is a spline on `center` +- `reach`. In `space` it is zero at and beyond the ends.

    `coefficients` is (d, splines, states).
    """

    kind, role = "products", "term"
    knots: Tensor
    coefficients: Tensor
    center: Tensor
    reach: Tensor

    @classmethod
    def none_yet(cls) -> Entry:
        return {"kind": cls.kind}

    def __init__(self, chart: Chart, entry: Entry) -> None:
        super().__init__(chart, entry)
        for name in ("knots", "coefficients", "center", "reach"):
            self.register_buffer(name, chart.center.new_zeros(0))

    @property
    def size(self) -> int:  # type: ignore[override]
        return self.coefficients.shape[-1]

    def fill(
        self, knots: list[Tensor], coefficients: list[Tensor], center: Tensor, reach: Tensor
    ) -> None:
        self.knots = pad_sequence(knots, batch_first=True, padding_value=1.0).to(center)
        self.coefficients = pad_sequence(coefficients, batch_first=True).to(center)
        self.center, self.reach = center.clone(), reach.clone()

    def factors(self, x: Tensor) -> Tensor:
        """(N, d, states)."""
        z = (x - self.center) / self.reach
        numbers, splines = splines_at(self.knots, z + (z.clamp(-1, 1) - z).detach())
        rows = torch.arange(x.shape[1], device=x.device)[:, None] * self.coefficients.shape[1]
        return (self.coefficients.flatten(0, 1)[rows + numbers] * splines[..., None]).sum(2)

    def forward(self, x: Tensor) -> Tensor:
        return self.factors(x).prod(1)

    def log(self, x: Tensor) -> Tensor:
        return self.factors(x).abs().clamp_min(1e-300).log().sum(1)

    @property
    def at_once(self) -> int:
        return points_at_once(SPLINES_AT_A_POINT * self.coefficients[:, 0].numel())
