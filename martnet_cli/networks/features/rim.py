"""A bump for a domain with re-entrant corners, which vanishes there just as a solution does."""

import torch
from torch import Tensor

from martnet_cli.networks.chart import Chart
from martnet_cli.networks.features.feature import Entry, Factor
from martnet_cli.networks.features.walls import Walls


def wedge_gap(wedge: Entry, x: Tensor) -> Tensor:
    """r^p cos(p theta), with theta measured from the direction `inward` and r in units of `size`.

    It is harmonic, and for p = pi/angle it vanishes on the two sides of a corner of that angle.
    """
    a, b = ((x[:, axis] - wedge["center"][axis]) / wedge["size"] for axis in (0, 1))
    cosine, sine = wedge["inward"]
    along, across = a * cosine + b * sine, b * cosine - a * sine
    radius = (a * a + b * b + 1e-36).sqrt()
    angle = 2 * (across / (radius + along + 1e-300)).atan()
    return radius ** wedge["power"] * (wedge["power"] * angle).cos()


def line_gap(line: list[float], x: Tensor) -> Tensor:
    return line[0] * x[:, 0] + line[1] * x[:, 1] + line[2]


class Rim(Factor):
    """The product of the gaps to some `wedges`, some `lines`, and the further faces `fixed`.

    The gap to a notch that a shape supplies has only two derivatives, or one, along rays from the
    corner. Polynomials would have to undo that.
    """

    kind = "rim"

    def __init__(self, chart: Chart, entry: Entry) -> None:
        super().__init__(chart, entry)
        self.walls = Walls(self.domain, entry["fixed"], entry["free"]) if entry["fixed"] else None

    def gaps(self, x: Tensor) -> Tensor:
        gaps = [wedge_gap(own, x) for own in self.entry["wedges"]]
        gaps += [line_gap(own, x) for own in self.entry["lines"]]
        flat = torch.stack(gaps, 1)
        return torch.cat([flat, self.walls.gaps(x)], 1) if self.walls else flat

    def forward(self, x: Tensor) -> Tensor:
        return self.gaps(x).prod(1, keepdim=True)

    def log(self, x: Tensor) -> Tensor:
        return self.gaps(x).clamp_min(0).log().sum(1)
