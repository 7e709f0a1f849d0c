"""A coordinate for each round face: a sum of ridges is a poor way to build |x|."""

import math

import torch
from torch import Tensor

from martnet_cli.formulas.jet import FeatureJet
from martnet_cli.formulas.operator import Generator
from martnet_cli.networks.chart import Chart
from martnet_cli.networks.features.feature import Entry, Feature


class Radial(Feature):
    """q(s), for s = sum of metric*(x - center)^2. The metric is zero `along` a cylinder.

    The `form` of q is `square`, 2s - 1, in a sphere that holds the domain; `log` around a hole; and
    `saturating`, (s - 1)/(s + 1), in `space`, where centre and metric follow the chart.
    """

    kind, role = "radial", "coordinate"

    def __init__(self, chart: Chart, entry: Entry) -> None:
        super().__init__(chart, entry)
        self.center = chart.center.new_tensor(entry["center"])
        self.across = torch.ones_like(self.center)
        self.across[entry.get("along", [])] = 0

    def forward(self, x: Tensor) -> Tensor:
        offset, metric = self._offset(x)
        return self._profile((metric * offset * offset).sum(1))[0][:, None]

    def jet(self, x: Tensor, generator: Generator) -> FeatureJet:
        """With h = grad(s)/2: L s = 2 drift.h + sum of A_ii metric_i; L q = q' L s + 2 q'' h.Ah."""
        offset, metric = self._offset(x)
        value, first, second = self._profile((metric * offset * offset).sum(1))
        half_gradient = metric * offset
        of_s = 2 * generator.transport(half_gradient) + generator.diffusion.diagonal() @ metric
        image = first * of_s + 2 * second * generator.diffusion.along(half_gradient)
        gradient = 2 * first[:, None] * half_gradient
        return FeatureJet(value[:, None], gradient[:, None], image[:, None])

    def _offset(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """x - center, and the metric."""
        if self.entry["form"] != "saturating":
            return x - self.center, self.across * self.entry["outer"] ** -2
        # The reach is 4 widths, so s is 1 a few standard deviations beyond the mean of |x|^2.
        dim = self.domain.dim
        return x - self.chart.center, 16 / self.chart.reach**2 / (dim + 8 * dim**0.5)

    def _profile(self, s: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """q(s), q'(s) and q''(s)."""
        if self.entry["form"] == "square":
            return 2 * s - 1, torch.full_like(s, 2), torch.zeros_like(s)
        if self.entry["form"] == "log":
            span = math.log(self.entry["outer"] / self.entry["inner"])
            return 1 + (s + 1e-30).log() / span, 1 / (span * s), -1 / (span * s * s)
        return (s - 1) / (s + 1), 2 / (s + 1) ** 2, -4 / (s + 1) ** 3
