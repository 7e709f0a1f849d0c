"""Gates for boundary layers, and for the edges where layers meet.

A solution is an integral over time of terms that carry the chance of not having met a Dirichlet
wall yet. For flat walls that chance is a product with one factor a wall, so a few such products,
over a range of times, hold what is sharp in the solution and leave the network what is smooth.
"""

from torch import Tensor

from martnet_cli.networks.chart import Chart
from martnet_cli.networks.features.feature import Entry, Feature
from martnet_cli.networks.features.walls import Walls


class Layers(Feature):
    """S_k = product over walls of erf(gap/(speed*sqrt(2 t_k))), over its `height`."""

    kind, role = "layers", "gate"

    @classmethod
    def of(cls, walls: Walls, times: Tensor, speeds: Tensor, x: Tensor) -> Entry:
        """The heights are the gates' peaks among the points `x`."""
        heights = survival(walls, _steepness(times, speeds), x).amax(0)
        lists = {"times": times.tolist(), "speeds": speeds.tolist(), "heights": heights.tolist()}
        return {"kind": cls.kind, "fixed": walls.faces, "free": walls.other_faces} | lists

    def __init__(self, chart: Chart, entry: Entry) -> None:
        super().__init__(chart, entry)
        self.walls = Walls(self.domain, entry["fixed"], entry["free"])
        times, speeds, self.heights = (
            chart.center.new_tensor(entry[key]) for key in ("times", "speeds", "heights")
        )
        self.steepness, self.size = _steepness(times, speeds), len(times)

    def forward(self, x: Tensor) -> Tensor:
        return survival(self.walls, self.steepness, x) / self.heights


def _steepness(times: Tensor, speeds: Tensor) -> Tensor:
    return 1 / ((2 * times[:, None]).sqrt() * speeds)


def survival(walls: Walls, steepness: Tensor, x: Tensor) -> Tensor:
    """The product over the walls of erf(steepness*gap): (N, K) for a `steepness` (K, walls)."""
    return walls.product(x, lambda gaps, own: (gaps[:, None] * steepness[:, own]).erf())
