"""Inputs that tell the body how near each flat wall is, one for each axis and width.

Paths that start beside a wall and survive have moved away from it, and see the data from there. So
in a layer the solution depends on the data at a shifted point, and these inputs give the shift.
"""

import torch
from torch import Tensor

from martnet_cli.networks.chart import Chart
from martnet_cli.networks.features.feature import Entry, Feature

HEIGHT = 0.3
"""Their value on a wall, which is about the shift over the half-width of the box."""


class Depths(Feature):
    """exp(-(high - x)/w) - exp(-(x - low)/w). `widths` has a row of w, one for each axis."""

    kind, role = "depths", "input"

    @classmethod
    def of(cls, widths: Tensor) -> Entry:
        return {"kind": cls.kind, "widths": widths.tolist()}

    def __init__(self, chart: Chart, entry: Entry) -> None:
        super().__init__(chart, entry)
        self.widths = chart.center.new_tensor(entry["widths"])
        self.size = self.widths.numel()

    def forward(self, x: Tensor) -> Tensor:
        high, low = self._sides(x)
        return (high - low).flatten(1)

    def _sides(self, x: Tensor) -> tuple[Tensor, Tensor]:
        high, low = (x - self.domain.high)[:, None], (self.domain.low - x)[:, None]
        height = HEIGHT * (~self.domain.periodic).to(x.dtype)
        return height * torch.exp(high / self.widths), height * torch.exp(low / self.widths)
