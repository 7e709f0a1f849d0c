"""A coordinate for each round face: a sum of ridges is a poor way to build |x|."""

import math

import torch
from torch import Tensor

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
        return self._profile((metric * offset.square()).sum(1, keepdim=True))

    def _offset(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """x - center, and the metric."""
        if self.entry["form"] != "saturating":
            return x - self.center, self.across * self.entry["outer"] ** -2
        # The reach is 4 widths, so s is 1 a few standard deviations beyond the mean of |x|^2.
        dim = self.domain.dim
        return x - self.chart.center, 16 / self.chart.reach**2 / (dim + 8 * dim**0.5)

    def _profile(self, s: Tensor) -> Tensor:
        if self.entry["form"] == "square":
            return 2 * s - 1
        if self.entry["form"] == "log":
            return 1 + (s + 1e-30).log() / math.log(self.entry["outer"] / self.entry["inner"])
        return (s - 1) / (s + 1)
