"""Point sources as columns of the head.

One that lies behind the boundary solves the equation with its coefficients frozen, so it is a
martingale along that equation's paths, and its weight only has to meet the conditions. One within
the domain is softened, and takes up whatever else the equation has. All vanish far away.
"""

import math
from typing import TYPE_CHECKING

import torch
from scipy.spatial import KDTree
from torch import Tensor
from torch.nn.functional import pad

from martnet_cli.networks.chart import Chart
from martnet_cli.networks.features.feature import Entry, Feature
from martnet_cli.networks.kernels import Kernel

if TYPE_CHECKING:
    from martnet_cli.networks.model import Model


class Sources(Feature):
    """G(r) for each of the `places` y, with r^2 = |(x - y) W|^2 + e^2.

    The `metric` W makes the frozen diffusion the same in all directions. e is the source's `depth`
    if it is `soft`, and else 0. G is 1 at that depth.
    """

    kind, role = "sources", "column"
    places: Tensor
    depths: Tensor
    soft: Tensor
    doubt: Tensor
    """The RMS error that the rounds of the solve imply."""
    unsure: Tensor
    """A change of the head that is like that error, in shape and size."""

    @classmethod
    def none_yet(cls, metric: Tensor, screening: float) -> Entry:
        return {"kind": cls.kind, "metric": metric.tolist(), "screening": screening}

    def __init__(self, chart: Chart, entry: Entry) -> None:
        super().__init__(chart, entry)
        self.metric = chart.center.new_tensor(entry["metric"])
        self.kernel = Kernel(chart.dim, entry["screening"], self.metric)
        self.register_buffer("places", chart.center.new_zeros(0, chart.dim))
        for name in ("depths", "soft", "doubt", "unsure"):
            self.register_buffer(name, chart.center.new_zeros(0))
        self._tree: tuple[Tensor, KDTree] | None = None

    @property
    def size(self) -> int:  # type: ignore[override]
        return len(self.places)

    def forward(self, x: Tensor) -> Tensor:
        return self.kernel(self._squares(x), self.depths)

    def charges(self, weights: Tensor) -> Tensor | None:
        """The flux into a small sphere around each, if all are harmonic functions."""
        dim = self.kernel.dim
        is_round = self.metric.allclose(torch.eye(dim).to(weights))
        if self.kernel.screening or self.soft.any() or not is_round:
            return None
        area = 2 * math.pi ** (dim / 2) / math.gamma(dim / 2)
        return area * max(dim - 2, 1) * self.depths ** (dim - 2) * weights

    def clearance(self, x: Tensor) -> Tensor:
        if self._tree is None or self._tree[0] is not self.places:
            heights = (self.soft * self.depths)[:, None]
            self._tree = self.places, KDTree(torch.cat([self.places, heights], 1).cpu().numpy())
        distance = self._tree[1].query(pad(x.detach(), (0, 1)).cpu().numpy())[0]
        return x.new_tensor(distance) / self.domain.size

    def _evened(self, x: Tensor) -> Tensor:
        return (x - self.domain.center) @ self.metric

    def _squares(self, x: Tensor) -> Tensor:
        """As one product of matrices."""
        z, y = self._evened(x), self._evened(self.places)
        own, theirs = (z * z).sum(1, keepdim=True), (y * y).sum(1) + self.soft * self.depths**2
        left = torch.cat([z, own, torch.ones_like(own)], 1)
        right = torch.cat([-2 * y.T, torch.ones_like(theirs)[None], theirs[None]])
        return left @ right


def sources_of(model: "Model") -> Sources:
    found = model.network.columns.of_kind(Sources)
    assert found is not None
    return found
