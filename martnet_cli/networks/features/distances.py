"""Functions of the distances in a potential, and the cusps that a state has where they vanish.

The cusps alone have a slope at r = 0, so no weights can make the local energy singular there.
"""

from typing import ClassVar

import torch
from torch import Tensor

from martnet_cli.networks.chart import Chart
from martnet_cli.networks.features.feature import Entry, Factor, Feature, Role

HALFWAY = 1.5
"""A feature is halfway through its range at about this many of its distance's lengths."""
MAX_ANGLES, CLOSE = 48, 1.0


class Distances(Feature):
    """(p - h)/(p + h) with p = r^2/(r + knee), for each distance r and each of the `knees`.

    h and the knees are in units of the distance's usual `length`. One that is not `rooted` has
    h in place of that r, which keeps its feature smooth.
    """

    kind = "distances"
    role: ClassVar[Role] = "coordinate"

    def __init__(self, chart: Chart, entry: Entry) -> None:
        super().__init__(chart, entry)
        maps, self.knees, softenings, lengths = (
            chart.center.new_tensor(entry.get(key, [1.0]))
            for key in ("maps", "knees", "softenings", "lengths")
        )
        self.matrices, self.shifts, self.lengths = maps[..., :-1], maps[..., -1], lengths[:, None]
        self.floor = softenings**2 + (1e-15 * lengths) ** 2
        self.rooted = chart.center.new_tensor(entry["rooted"])[:, None]
        self.size = len(maps) * len(self.knees)

    def forward(self, x: Tensor) -> Tensor:
        return self._profile(self._radii(x)[..., None]).flatten(1)

    def _radii(self, x: Tensor) -> Tensor:
        vectors = (x @ self.matrices.flatten(0, 1).T).unflatten(1, self.shifts.shape) + self.shifts
        return (vectors.square().sum(2) + self.floor).sqrt()

    def _profile(self, r: Tensor) -> Tensor:
        r = r / self.lengths
        return 1 - 2 * HALFWAY / (
            r * r / (HALFWAY + self.rooted * (r - HALFWAY) + self.knees) + HALFWAY
        )


class DistanceScales(Distances):
    """The same with further knees, from which the body builds odd powers of r near zero."""

    kind, role = "distance_scales", "input"


class Angles(Distances):
    """v_i . v_j/((r_i + knee)(r_j + knee)), where two distances' vectors v share coordinates.

    Beside a cusp a state has terms r (a . v), without which the local energy jumps there.
    """

    kind, role = "angles", "input"

    def __init__(self, chart: Chart, entry: Entry) -> None:
        super().__init__(chart, entry)
        forms, count = self.matrices.mT @ self.matrices, len(self.matrices)
        self.pulls = (self.shifts[:, None] @ self.matrices)[:, 0]
        first, second = torch.triu_indices(count, count, 1, device=forms.device)
        overlaps = torch.linalg.matrix_norm(self.matrices[first] @ self.matrices[second].mT, 2)
        kept = (overlaps > 1e-6 * forms.abs().max()).nonzero()[:MAX_ANGLES, 0]
        self.forms, self.first, self.second = forms, first[kept], second[kept]
        self.units = 1 / (
            overlaps[kept] * self.lengths[self.first, 0] * self.lengths[self.second, 0]
        )
        self.size = len(kept) * len(self.knees)

    def forward(self, x: Tensor) -> Tensor:
        vectors, shrink = self._vectors(x), self._profile(self._radii(x)[..., None])
        products = self.units * (vectors[:, self.first] * vectors[:, self.second]).sum(2)
        return (products[..., None] * shrink[:, self.first] * shrink[:, self.second]).flatten(1)

    def _vectors(self, x: Tensor) -> Tensor:
        """Half the gradient of each r^2."""
        return (x @ self.forms.flatten(0, 1).T).unflatten(1, self.pulls.shape) + self.pulls

    def _profile(self, r: Tensor) -> Tensor:
        return 1 / (r / self.lengths + self.knees)


class Cusps(Distances, Factor):
    """The exponential of the sum of slope * (r - sqrt(r^2 + length^2)), which fades far away."""

    kind, role = "cusps", "factor"

    def __init__(self, chart: Chart, entry: Entry) -> None:
        super().__init__(chart, entry)
        self.slopes, self.size = chart.center.new_tensor(entry["slopes"])[:, None], 1

    def forward(self, x: Tensor) -> Tensor:
        return self.log(x).exp()[:, None]

    def log(self, x: Tensor) -> Tensor:
        return super().forward(x).sum(1)

    def log_closeness(self, x: Tensor) -> Tensor:
        """Of the product of 1 + `CLOSE` * length/r. Where several cusps meet the local energy is
        rough and the volume small, so walkers are drawn there by this factor."""
        return (CLOSE * self.lengths[:, 0] / self._radii(x)).log1p() @ (self.slopes[:, 0] != 0).to(
            x
        )

    def _profile(self, r: Tensor) -> Tensor:
        return self.slopes * (r - (r * r + self.lengths**2).sqrt())
