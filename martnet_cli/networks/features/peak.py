"""Columns for the potential of a narrow source."""

import math

import torch
from torch import Tensor

from martnet_cli.networks.chart import Chart
from martnet_cli.networks.features.feature import Entry, Feature

RATIO = 1.3
"""Between neighbouring widths. Their sums then follow a smooth radial function to about 1e-6."""
NARROWEST = 0.25
"""The least width, over the source's."""


class Peak(Feature):
    """exp(-|x - center|^2/w^2) for w from well within the source to the domain's size.

    Paths spread a source into Gaussians of every larger width, and its potential is their sum.
    """

    kind, role = "peak", "column"

    @classmethod
    def of(cls, center: Tensor, width: float, size: float) -> Entry:
        """`size` is how far the solution reaches."""
        return {"kind": cls.kind, "center": center.tolist(), "width": width, "size": size}

    def __init__(self, chart: Chart, entry: Entry) -> None:
        super().__init__(chart, entry)
        self.center, least = chart.center.new_tensor(entry["center"]), entry["width"] * NARROWEST
        self.reach = entry.get("size", self.domain.size)
        self.size = 2 + math.ceil(math.log(2 * self.reach / least, RATIO))
        self.sharpness = chart.center.new_tensor(
            [(least * RATIO**k) ** -2 for k in range(self.size)]
        )

    def forward(self, x: Tensor) -> Tensor:
        exponent = (x - self.center).square().sum(1, keepdim=True) * self.sharpness
        return torch.exp(-exponent.clamp_max(100))  # clear of slow subnormal numbers

    def clearance(self, x: Tensor) -> Tensor:
        squares = (x - self.center).square().sum(1)
        return (squares + self.entry["width"] ** 2).sqrt() / self.reach
