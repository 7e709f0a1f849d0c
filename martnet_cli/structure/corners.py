"""The singular corners of a 2-d domain.

A solution grows as r^(pi/angle) from a corner, and with half that power where a Dirichlet condition
meets another. No smooth network can follow that, and the misfit there, however small in the mean,
spoils the solution everywhere.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from martnet_cli.base.errors import show_point
from martnet_cli.base.random import Random
from martnet_cli.geometry.corners import NEAR, Vertex, vertices
from martnet_cli.geometry.domain import BoundaryPoints, Domain
from martnet_cli.networks.features.corners import Corner, Tip, Wedge
from martnet_cli.networks.features.feature import Entry
from martnet_cli.networks.features.walls import Walls
from martnet_cli.networks.model import Model
from martnet_cli.problem.traits import boundary_survey, faces_by_condition
from martnet_cli.structure.approach import Focus, along_to, toward
from martnet_cli.structure.structure import Structure, counted

MOST_CORNERS = 8
SMOOTH = 0.05
"""A corner needs nothing if its power is within this of 1, or is as near to 2 or above."""
WEDGE_DEGREE = 24
NEAREST = 1e-3
"""Walkers are drawn to within this share of the domain's size of a corner."""


@dataclass(frozen=True)
class Singular:
    vertex: Vertex
    power: float
    is_fixed: bool
    """Whether either side has a Dirichlet condition."""


class Corners(Structure):
    name = "corners"
    marks = (Wedge,)

    @cached_property
    def found(self) -> list[Singular]:
        """The sharpest first."""
        problem, found = self.problem.original, []
        for vertex in vertices(problem.region):
            first, second = problem.boundary.absorbs(vertex.sides).tolist()
            power = round(math.pi / vertex.angle / (1 + (first != second)), 12)
            if abs(power - 1) > SMOOTH and power < 2 - SMOOTH:
                found.append(Singular(vertex, power, first or second))
        return sorted(found, key=lambda own: own.power)

    def finding(self) -> str | None:
        if not self.found:
            return None
        first = self.found[0]
        return (
            f"{counted(len(self.found), 'singular corner')}, with u as r^{first.power:.2g} at x = "
            f"{show_point(first.vertex.x)}"
        )

    def left_out(self) -> list[str]:
        rest = len(self.found[MOST_CORNERS:])
        return [f"{counted(rest, 'corner')} beyond the sharpest {MOST_CORNERS}"] if rest else []

    def features(self) -> list[Entry]:
        """Those at which the gradient is unbounded share the columns."""
        corners, domain = self.found[:MOST_CORNERS], self.problem.domain
        degree = min(
            WEDGE_DEGREE, math.isqrt(2 * self.site.columns // max(len(self._sharp()), 1)) - 2
        )
        x = torch.cat([self.site.x, boundary_survey(self.problem).x])
        entries = []
        for own in corners:
            pole = _pole(domain, own.vertex)
            place = {"center": own.vertex.x.tolist(), "pole": pole.tolist(), "power": own.power}
            entries += Corner.pair(place)
            if own.power < 1:
                entries.append(Wedge.of(place, x, degree))
            if self.site.kind == "modes" and own.is_fixed:
                entries.append(Tip.of(place, own.power - self._bump_power(own.vertex)))
        return entries

    def foci(self) -> list[Focus]:
        size = self.problem.domain.size
        return [Focus(own.vertex.x, NEAREST * size, size) for own in self._sharp()]

    def solve_states(self, model: Model, x: Tensor, random: Random) -> Tensor:
        return toward(self._clearance, model.domain, x, random)

    def solve_boundary(
        self, model: Model, points: BoundaryPoints, random: Random
    ) -> BoundaryPoints:
        return along_to(self._clearance, model.domain, points, random)

    def _sharp(self) -> list[Singular]:
        return [own for own in self.found[:MOST_CORNERS] if own.power < 1]

    def _clearance(self, x: Tensor) -> Tensor:
        centers = torch.stack([own.vertex.x for own in self._sharp()])
        return (x[:, None, :2] - centers).norm(dim=2).amin(1) / self.problem.domain.size

    def _bump_power(self, vertex: Vertex) -> int:
        """Of r, at which the product of the gaps to the Dirichlet faces vanishes there."""
        domain, faces = self.problem.domain, faces_by_condition(self.problem)
        inward = -vertex.x.new_tensor([math.cos(vertex.outward), math.sin(vertex.outward)])
        x = vertex.x + NEAR * domain.size * torch.stack([inward, 2 * inward])
        near, further = Walls(domain, faces.fixed, faces.free).gaps(x).prod(1).tolist()
        return round(math.log2(further / near))


def _pole(domain: Domain, vertex: Vertex) -> Tensor:
    """The middle of a rhombus at the corner, which shrinks until it is clear of the domain."""
    opening = min(math.pi / 4, math.pi - vertex.angle / 2)
    angles = vertex.x.new_tensor([vertex.outward - opening, vertex.outward + opening])
    sides = float(domain.half.max()) * torch.stack([angles.cos(), angles.sin()], 1)
    shares = vertex.x.new_tensor([0.01, 0.5, 1, 1.5, 1.99])
    while domain.inside(vertex.x + torch.cartesian_prod(shares, shares) @ sides).any():
        sides = 0.8 * sides
    return vertex.x + sides.sum(0)
