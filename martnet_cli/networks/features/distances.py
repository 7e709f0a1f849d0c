"""Functions of the distances in a potential, and the cusps that a state has where they vanish.

The cusps alone have a slope at r = 0, so no weights can make the local energy singular there.
"""

from typing import ClassVar

import torch
from torch import Tensor

from martnet_cli.networks.chart import Chart
from martnet_cli.networks.features.feature import Entry, Factor, Feature, FeatureJet, Role
from martnet_cli.problem.distances import Distance
from martnet_cli.problem.operator import Generator, gradient_of

HALFWAY = 1.5
"""A feature is halfway through its range at about this many of its distance's lengths."""


class Distances(Feature):
    """(p - h)/(p + h) with p = r^2/(r + knee), for each distance r and each of the `knees`.

    h and the knees are in units of the distance's usual `length`. One that is not `rooted` has
    h in place of that r, which keeps its feature smooth.
    """

    kind = "distances"
    role: ClassVar[Role] = "coordinate"

    @classmethod
    def of(cls, distances: list[Distance], lengths: list[float], **more: list[float]) -> Entry:
        rank = max(len(own.matrix) for own in distances)
        maps = [torch.cat([own.matrix, -own.offset[:, None]], 1) for own in distances]
        padded = [torch.nn.functional.pad(own, (0, 0, 0, rank - len(own))).tolist() for own in maps]
        traits = {
            "softenings": [own.softening for own in distances],
            "rooted": [own.rooted for own in distances],
        }
        return {"kind": cls.kind, "maps": padded, "lengths": lengths} | traits | more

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
        return self._profile(self._radii(x)[1][..., None]).flatten(1)

    def jet(self, x: Tensor, generator: Generator) -> FeatureJet:
        """L r = drift . grad r + (tr(M A M^T) - grad r . A grad r)/(2 r), and Ito's formula."""
        vectors, r = self._radii(x)
        gradient = torch.einsum("njm,jmd->njd", vectors / r[..., None], self.matrices)
        along, rows = generator.diffusion.along(gradient), self.matrices.flatten(0, 1)[None]
        traces = generator.diffusion.along(rows).unflatten(1, self.shifts.shape).sum(2)
        image = (traces - along) / (2 * r)
        if generator.drift is not None:
            image = image + (gradient * generator.drift[:, None]).sum(2)
        with torch.enable_grad():
            tracked = r.detach()[..., None].repeat(1, 1, len(self.knees)).requires_grad_()
            value = self._profile(tracked)
            slope = gradient_of(value, tracked, keep_graph=True)
            bend, slope = gradient_of(slope, tracked), slope.detach()
        return FeatureJet(
            value.detach().flatten(1),
            (slope[..., None] * gradient[:, :, None]).flatten(1, 2),
            (slope * image[..., None] + bend * along[..., None] / 2).flatten(1),
        )

    def _radii(self, x: Tensor) -> tuple[Tensor, Tensor]:
        vectors = (x @ self.matrices.flatten(0, 1).T).unflatten(1, self.shifts.shape) + self.shifts
        return vectors, (vectors.square().sum(2) + self.floor).sqrt()

    def _profile(self, r: Tensor) -> Tensor:
        r = r / self.lengths
        return 1 - 2 * HALFWAY / (
            r * r / (HALFWAY + self.rooted * (r - HALFWAY) + self.knees) + HALFWAY
        )


class DistanceScales(Distances):
    """The same with further knees, from which the body builds odd powers of r near zero."""

    kind, role = "distance_scales", "input"


class Cusps(Distances, Factor):
    """The exponential of the sum of slope * (r - sqrt(r^2 + length^2)), which fades far away."""

    kind, role, holds_walls = "cusps", "factor", False

    def __init__(self, chart: Chart, entry: Entry) -> None:
        super().__init__(chart, entry)
        self.slopes, self.size = chart.center.new_tensor(entry["slopes"])[:, None], 1

    def forward(self, x: Tensor) -> Tensor:
        return self.log(x).exp()[:, None]

    def log(self, x: Tensor) -> Tensor:
        return super().forward(x).sum(1)

    def log_derivatives(self, x: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        terms = super().jet(x, generator)
        return terms.gradient.sum(1), terms.image.sum(1)

    def jet(self, x: Tensor, generator: Generator) -> FeatureJet:
        return FeatureJet.of(self, x, generator)

    def _profile(self, r: Tensor) -> Tensor:
        return self.slopes * (r - (r * r + self.lengths**2).sqrt())
