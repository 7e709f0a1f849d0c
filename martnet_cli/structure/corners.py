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
from martnet_cli.geometry.corners import Vertex, vertices
from martnet_cli.geometry.domain import Domain
from martnet_cli.networks.features.corners import Corner
from martnet_cli.networks.features.feature import Entry
from martnet_cli.structure.structure import Structure, counted

MOST_CORNERS = 8
SMOOTH = 0.05
"""A corner needs nothing if its power is within this of 1, or is as near to 2 or above."""


@dataclass(frozen=True)
class Singular:
    vertex: Vertex
    power: float


class Corners(Structure):
    name = "corners"
    marks = (Corner,)

    @cached_property
    def found(self) -> list[Singular]:
        """The sharpest first."""
        problem, found = self.problem.original, []
        for vertex in vertices(problem.region):
            first, second = problem.boundary.absorbs(vertex.sides).tolist()
            power = round(math.pi / vertex.angle / (1 + (first != second)), 12)
            if abs(power - 1) > SMOOTH and power < 2 - SMOOTH:
                found.append(Singular(vertex, power))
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
        domain, entries = self.problem.domain, []
        for own in self.found[:MOST_CORNERS]:
            entries += Corner.pair(own.vertex.x, _pole(domain, own.vertex), own.power)
        return entries


def _pole(domain: Domain, vertex: Vertex) -> Tensor:
    """The middle of a rhombus at the corner, which shrinks until it is clear of the domain."""
    opening = min(math.pi / 4, math.pi - vertex.angle / 2)
    angles = vertex.x.new_tensor([vertex.outward - opening, vertex.outward + opening])
    sides = float(domain.half.max()) * torch.stack([angles.cos(), angles.sin()], 1)
    shares = vertex.x.new_tensor([0.01, 0.5, 1, 1.5, 1.99])
    while domain.inside(vertex.x + torch.cartesian_prod(shares, shares) @ sides).any():
        sides = 0.8 * sides
    return vertex.x + sides.sum(0)
