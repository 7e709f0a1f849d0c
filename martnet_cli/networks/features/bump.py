"""B(x): positive in the domain, and zero on the faces where the solution is fixed."""

from torch import Tensor

from martnet_cli.networks.chart import Chart
from martnet_cli.networks.features.feature import Entry, Factor
from martnet_cli.networks.features.walls import Walls, floored


class Bump(Factor):
    """The product of the gaps to those faces."""

    kind = "bump"

    @classmethod
    def of(cls, fixed: list[int], free: list[int]) -> Entry:
        """`fixed` and `free` are the exposed faces with and without a Dirichlet condition."""
        return {"kind": cls.kind, "fixed": fixed, "free": free}

    def __init__(self, chart: Chart, entry: Entry) -> None:
        super().__init__(chart, entry)
        self.walls = Walls(self.domain, entry["fixed"], entry["free"])

    def forward(self, x: Tensor) -> Tensor:
        return self.walls.gaps(x).prod(1, keepdim=True)

    def log(self, x: Tensor) -> Tensor:
        return self.walls.sum(x, lambda gaps, _: floored(gaps).log())
