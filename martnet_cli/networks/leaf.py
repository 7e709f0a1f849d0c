"""What a model's tree is made of, besides x, t and constants."""

from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from martnet_cli.networks.chart import Chart

NUMBERS_AT_ONCE, MIN_AT_ONCE = 1 << 20, 64
"""Points are evaluated in chunks, so that a leaf's arrays have about so many entries."""


class Leaf(nn.Module):
    """A function from points (N, d) to values (N, size), which a jet can pass through.

    Its `entry` is plain data, from which it is built again. What a run finds is in its parameters
    and buffers.
    """

    kind: ClassVar[str]
    chart: Chart

    def __init__(self, chart: Chart, entry: dict[str, Any]) -> None:
        super().__init__()
        self.entry, self.domain = entry, chart.domain
        object.__setattr__(self, "chart", chart)  # not as a submodule, which would store it twice

    @property
    def at_once(self) -> int:
        """The number of points that it should be given together."""
        return points_at_once(self.domain.dim)

    def values(self, y: Tensor, dtype: torch.dtype) -> Tensor:
        """Its values in float64. A wide network works them out in the given precision."""
        found: Tensor = self(y)
        return found

    def log(self, y: Tensor) -> Tensor:
        """The logarithm of its size. A product overrides this, so that it cannot underflow."""
        return self.values(y, y.dtype).abs().log()

    def drop_solves(self) -> None:
        """Forget what was solved for, and keep what gradient steps have made."""


class Number(Leaf):
    """A number or an array that is the same at all points, and that the run sets."""

    kind = "number"
    value: Tensor

    def __init__(self, chart: Chart, entry: dict[str, Any]) -> None:
        super().__init__(chart, entry)
        first = chart.center.new_tensor(entry["value"])
        self.register_buffer("value", first.expand(entry["shape"]).clone())

    def forward(self, y: Tensor) -> Tensor:
        return self.value[None]


def points_at_once(width: int) -> int:
    """For arrays with so many entries at each point."""
    return max(MIN_AT_ONCE, NUMBERS_AT_ONCE // width)
