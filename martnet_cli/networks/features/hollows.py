"""A coordinate around each hole that is a level set, as `Radial` is around a round one."""

from torch import Tensor

from martnet_cli.geometry.level import Level
from martnet_cli.networks.chart import Chart
from martnet_cli.networks.features.feature import Entry, Feature


class Hollow(Feature):
    """log(1 - f/height), for the f that is positive in the hole, from [0, span] to [-1, 1]."""

    kind, role = "hollow", "coordinate"

    def __init__(self, chart: Chart, entry: Entry) -> None:
        super().__init__(chart, entry)
        shape = self.domain.primitives[entry["shape"]]
        assert isinstance(shape, Level)
        self.level = shape

    def forward(self, x: Tensor) -> Tensor:
        outward = (1 - self.level.function(x) / self.level.profile.height).clamp_min(0.1)
        return 2 * outward.log()[:, None] / self.entry["span"] - 1
