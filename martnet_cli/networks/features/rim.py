"""Gaps to the walls of a domain with re-entrant corners, that are smooth all around those.

The gap to a notch that a shape supplies has only two derivatives, or one, along rays from the
corner. Polynomials would have to undo that.
"""

from functools import partial

from torch import Tensor

from martnet_cli.geometry.domain import Domain
from martnet_cli.geometry.shape import Gaps
from martnet_cli.networks.chart import Chart
from martnet_cli.networks.features.bump import Bump
from martnet_cli.networks.features.feature import Entry
from martnet_cli.networks.features.walls import Walls


def wedge_gap(wedge: Entry, x: Tensor, as_distance: bool = False) -> Tensor:
    """r^p cos(p theta), with theta measured from the direction `inward` and r in units of `size`.

    It is harmonic, and for p = pi/angle it vanishes on the two sides of a corner of that angle.
    With r in the place of r^p, it grows as the distance does all along them.
    """
    a, b = ((x[:, axis] - wedge["center"][axis]) / wedge["size"] for axis in (0, 1))
    cosine, sine = wedge["inward"]
    along, across = a * cosine + b * sine, b * cosine - a * sine
    radius = (a * a + b * b + 1e-36).sqrt()
    angle = 2 * (across / (radius + along + 1e-300)).atan()
    return radius ** (1 if as_distance else wedge["power"]) * (wedge["power"] * angle).cos()


def line_gap(line: list[float], x: Tensor) -> Tensor:
    return line[0] * x[:, 0] + line[1] * x[:, 1] + line[2]


def rim_walls(domain: Domain, rim: Entry, as_distance: bool = False) -> Walls:
    """Those of the `wedges`, the `lines` and the further faces `fixed`."""
    walls, lines = Walls(domain, rim["fixed"], rim["free"]), domain.center.new_tensor(rim["lines"])
    lines = lines.view(-1, 3)
    wedges = [partial(wedge_gap, own, as_distance=as_distance) for own in rim["wedges"]]
    walls.add(Gaps(lines[:, :2], lines[:, 2], [*wedges]))
    return walls


class CornerFactor(Bump):
    """A bump of those gaps, which vanishes at the corners just as a solution does."""

    kind = "rim"

    def __init__(self, chart: Chart, entry: Entry) -> None:
        super().__init__(chart, entry)
        self.walls = rim_walls(self.domain, entry)
