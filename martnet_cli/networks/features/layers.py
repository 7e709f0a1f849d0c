"""Gates for boundary layers, and for the edges where layers meet.

A solution is an integral over time of terms that carry the chance of not having met a Dirichlet
wall yet. For flat walls that chance is a product with one factor a wall, so a few such products,
over a range of times, hold what is sharp in the solution and leave the network what is smooth.
"""

import math
from functools import partial

from torch import Tensor

from martnet_cli.formulas.jet import FeatureJet
from martnet_cli.formulas.operator import Generator
from martnet_cli.networks.chart import Chart
from martnet_cli.networks.features.feature import Entry, Feature
from martnet_cli.networks.features.walls import Walls


class Layers(Feature):
    """S_k = product over walls of erf(gap/(speed*sqrt(2 t_k))), over its `height`."""

    kind, role = "layers", "gate"

    @classmethod
    def of(cls, walls: Walls, times: Tensor, speeds: Tensor, x: Tensor) -> Entry:
        """The heights are the gates' peaks among the points `x`."""
        heights = _survival(walls, _steepness(times, speeds), x).amax(0)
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
        return _survival(self.walls, self.steepness, x) / self.heights

    def jet(self, x: Tensor, generator: Generator) -> FeatureJet:
        """From that of log S, by L S = S*(L log S + grad log S . A grad log S/2)."""
        log = self.walls.summed(x, generator, partial(log_erf, self.steepness))
        value = log.value.exp() / self.heights
        squares = generator.diffusion.along(log.gradient)
        return FeatureJet(value, value[..., None] * log.gradient, value * (log.image + squares / 2))


def log_erf(steepness: Tensor, gaps: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """With z = c*gap and q = c*erf'(z)/erf(z), its derivatives are q and -q*(q + 2cz)."""
    z = steepness * gaps
    chance = z.erf()
    bell = z.square().clamp_max_(100).neg_().exp_()  # clear of subnormals
    first = bell.mul_(2 / math.sqrt(math.pi) * steepness).div_(chance)
    return chance.log(), first, -first * first.addcmul(z, steepness, value=2)


def _steepness(times: Tensor, speeds: Tensor) -> Tensor:
    return 1 / ((2 * times[:, None]).sqrt() * speeds)


def _survival(walls: Walls, steepness: Tensor, x: Tensor) -> Tensor:
    return (walls.gaps(x)[:, None] * steepness).erf().prod(2)
