"""A coordinate around each hole that is a level set, as `Radial` is around a round one."""

import math

from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.geometry.level import Level
from martnet_cli.geometry.region import Region
from martnet_cli.networks.chart import Chart
from martnet_cli.networks.features.feature import Entry, Feature
from martnet_cli.networks.features.radial import MOST_SPHERES


class Hollow(Feature):
    """log(1 - f/height), for the f that is positive in the hole, from [0, span] to [-1, 1]."""

    kind, role = "hollow", "coordinate"

    @classmethod
    def find(cls, region: Region) -> list[Entry]:
        domain, found = region.domain, list[Entry]()
        for shape, sign in domain.shape.clauses():
            if sign < 0 and isinstance(shape, Level) and not shape.profile.rough:
                x = region.mixture(4096, Random(domain.device, "hollow"))
                span = math.log1p(-float(shape.function(x).min()) / shape.profile.height)
                found.append(
                    {"kind": cls.kind, "shape": domain.primitives.index(shape), "span": span}
                )
        return found[:MOST_SPHERES]

    def __init__(self, chart: Chart, entry: Entry) -> None:
        super().__init__(chart, entry)
        shape = self.domain.primitives[entry["shape"]]
        assert isinstance(shape, Level)
        self.level = shape

    def forward(self, x: Tensor) -> Tensor:
        outward = (1 - self.level.function(x) / self.level.profile.height).clamp_min(0.1)
        return 2 * outward.log()[:, None] / self.entry["span"] - 1
