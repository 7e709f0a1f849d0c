"""Making functions periodic, with their slopes, along the axes that a bounded domain is glued in.

Their second derivatives may jump at the ends, as a solution's do if its data are not periodic.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.geometry.box import Box
from martnet_cli.geometry.domain import Domain
from martnet_cli.networks.chart import Chart
from martnet_cli.networks.features.feature import Entry, Factor, Feature

CUBIC_PEAK = 2 / 27**0.5


def window(domain: Domain, x: Tensor) -> Tensor:
    """(N, 1): the product of (1 - z^8)^2, which is flat in the middle and at the ends."""
    z = ((x - domain.center) / domain.half)[:, domain.glued]
    return (1 - z**8).square().prod(1, keepdim=True)


def is_periodic(domain: Domain, function: Callable[[Tensor], Tensor], size: float = 0.0) -> bool:
    """Whether values and one-sided slopes agree at the two ends of each glued axis, to rounding of
    those values or of the function's `size` elsewhere."""
    for axis in domain.glued:
        x = Box(domain.low, domain.high).sample(32, Random(domain.device, "periodic"))
        ends, steps = x.repeat(2, 2, 1, 1), 1e-7 * domain.half[axis] * x.new_tensor([[0], [1]])
        ends[0, :, :, axis], ends[1, :, :, axis] = (
            domain.low[axis] + steps,
            domain.high[axis] - steps,
        )
        values = function(ends.flatten(0, 2)).nan_to_num(0, 0, 0).view(2, 2, len(x), -1)
        (low, after), (high, before) = values
        misfit = (low - high).abs() + (after + before - low - high).abs()
        if misfit.max() > 1e-10 * values.abs().max().clamp_min(size):
            return False
    return True


class Waves(Feature):
    """What the body sees of each glued coordinate z: sin(pi z), cos(pi z) and z^3 - z."""

    kind, role = "waves", "input"

    @classmethod
    def find(cls, domain: Domain) -> list[Entry]:
        return [{"kind": cls.kind}] if domain.glued else []

    def __init__(self, chart: Chart, entry: Entry) -> None:
        super().__init__(chart, entry)
        self.size = 3 * len(self.domain.glued)

    def forward(self, x: Tensor) -> Tensor:
        z = self.chart(x)[:, self.domain.glued]
        return torch.cat([(math.pi * z).sin(), (math.pi * z).cos(), (z**3 - z) / CUBIC_PEAK], 1)


class Windowed(Feature):
    """A feature that is not periodic, times the window."""

    def __init__(self, inner: Feature) -> None:
        super().__init__(inner.chart, inner.entry)
        self.inner, self.size = inner, inner.size

    def forward(self, x: Tensor) -> Tensor:
        return window(self.domain, x) * self.inner(x)

    def clearance(self, x: Tensor) -> Tensor:
        return self.inner.clearance(x)


class Omitted(Factor):
    """1, in the place of a factor that is not periodic. The window would make u vanish."""

    def forward(self, x: Tensor) -> Tensor:
        return x.new_ones(x.shape[0], 1)
