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

from martnet_cli.base.random import Random
from martnet_cli.geometry.corners import Vertex, vertices
from martnet_cli.geometry.domain import BoundaryPoints, Domain
from martnet_cli.networks.features.corners import Corner, Wedge
from martnet_cli.networks.features.feature import Entry
from martnet_cli.networks.model import Model
from martnet_cli.problem.traits import boundary_survey
from martnet_cli.structure.approach import Focus, along_to, toward
from martnet_cli.structure.rim import find_rim
from martnet_cli.structure.structure import Structure, counted

MAX_CORNERS = 8
SMOOTH = 0.05
"""A corner needs nothing if its power is within this of 1, or is as near to 2 or above."""
WEDGE_DEGREE, FAR = 24, 1e6
WEDGE_WEIGHTS = 21
"""In a family, the polynomials of the parameters that multiply a wedge of half the degree."""
NEAREST = 1e-3
"""Walkers are drawn to within this share of the domain's size of a corner."""


@dataclass(frozen=True)
class Singular:
    vertex: Vertex
    power: float
    fixed_sides: int
    """How many of its two sides have a Dirichlet condition."""


class Corners(Structure):
    name = "corners"
    marks = (Wedge,)

    @cached_property
    def found(self) -> list[Singular]:
        """The sharpest first. Those of a family are the same in all its members."""
        problem, found = self.problem.original, []
        if problem.coordinates.ranges:
            problem = problem.member()
        for vertex in vertices(problem.region):
            first, second = problem.boundary.absorbs(vertex.sides).tolist()
            power = round(math.pi / vertex.angle / (1 + (first != second)), 12)
            if abs(power - 1) > SMOOTH and power < 2 - SMOOTH:
                found.append(Singular(vertex, power, first + second))
        return sorted(found, key=lambda own: own.power)

    @cached_property
    def rim(self) -> Entry | None:
        """Gaps to all the Dirichlet walls that are smooth around these corners."""
        held = [own.vertex for own in self._sharp() if own.fixed_sides == 2]
        return None if self.samples.ranges else find_rim(self.problem, held)

    def finding(self) -> str | None:
        if not self.found:
            return None
        first = self.found[0]
        return (
            f"{counted(len(self.found), 'singular corner')}, with u as r^{first.power:.2g} at "
            f"{self.problem.coordinates.own.show(first.vertex.x)}"
        )

    def left_out(self) -> list[str]:
        rest, rough = len(self.found[MAX_CORNERS:]), len(self._sharp()) - len(self._wedged())
        parts = [f"{counted(rest, 'corner')} beyond the sharpest {MAX_CORNERS}"] if rest else []
        if rough:
            parts.append(
                f"all but the polar coordinates of {counted(rough, 'corner')} (the factor that "
                "vanishes on the walls has another shape there)"
            )
        return parts

    def features(self) -> list[Entry]:
        """Those with wedges share the columns."""
        domain, wedged, entries = self.problem.domain.member, self._wedged(), []
        for own in self.found[:MAX_CORNERS]:
            entries.append(Corner.of(_place(own, _pole(domain, own.vertex))))
        x = (
            torch.cat([self.samples.x, boundary_survey(self.problem).x])
            if wedged
            else self.samples.x
        )
        for own in wedged:
            columns = self.samples.columns // len(wedged)
            degree = min(WEDGE_DEGREE, math.isqrt(2 * columns) - 2)
            if self.samples.ranges:
                degree = degree // 2
            entries.append(Wedge.of(_place(own, _far_pole(domain, own.vertex)), x, degree))
        return [self.samples.over_ranges(entry, WEDGE_WEIGHTS) for entry in entries]

    def foci(self) -> list[Focus]:
        size = self.problem.domain.size
        return [Focus(own.vertex.x, NEAREST * size, size) for own in self._wedged()]

    def solve_states(self, model: Model, x: Tensor, random: Random) -> Tensor:
        return toward(self._clearance, model.domain, x, random)

    def solve_boundary(
        self, model: Model, points: BoundaryPoints, random: Random
    ) -> BoundaryPoints:
        return along_to(self._clearance, model.domain, points, random)

    def _sharp(self) -> list[Singular]:
        """Those at which the gradient is unbounded."""
        return [own for own in self.found[:MAX_CORNERS] if own.power < 1]

    def _wedged(self) -> list[Singular]:
        """An eigenfunction is a factor times the exponential of a series. If the factor vanishes at
        a corner in the wrong way, the residual there has no finite mean square to be lessened."""
        if self.samples.kind != "modes":
            return self._sharp()
        exact = (0, 2) if self.rim else (0,)
        return [own for own in self._sharp() if own.fixed_sides in exact]

    def _clearance(self, x: Tensor) -> Tensor:
        centers = torch.stack([own.vertex.x for own in self._sharp()])
        return (x[:, None, :2] - centers).norm(dim=2).amin(1) / self.problem.domain.size


class ReentrantWalls(Structure):
    """It takes the place of the walls' own factor."""

    name = "corners' rim"

    @cached_property
    def entry(self) -> Entry | None:
        return Corners(self.samples).rim

    def finding(self) -> str | None:
        return "the domain lies within the wedge of each re-entrant corner" if self.entry else None

    def features(self) -> list[Entry]:
        return [self.entry] if self.entry else []


def _place(corner: Singular, pole: Tensor) -> Entry:
    return {"center": corner.vertex.x.tolist(), "pole": pole.tolist(), "power": corner.power}


def _far_pole(domain: Domain, vertex: Vertex) -> Tensor:
    """As good as infinitely far, if the way there is clear of the domain. The polar coordinates
    are then the plain ones, in which a solution's series is shortest."""
    way = domain.size * vertex.x.new_tensor([math.cos(vertex.outward), math.sin(vertex.outward)])
    lengths = torch.linspace(0.01, 4, 400, device="cpu").to(way)[:, None]
    if domain.glued or domain.inside(vertex.x + lengths * way).any():
        return _pole(domain, vertex)
    return vertex.x + FAR * way


def _pole(domain: Domain, vertex: Vertex) -> Tensor:
    """The middle of a rhombus at the corner, which shrinks until it is clear of the domain."""
    opening = min(math.pi / 4, math.pi - vertex.angle / 2)
    angles = vertex.x.new_tensor([vertex.outward - opening, vertex.outward + opening])
    sides = float(domain.half.max()) * torch.stack([angles.cos(), angles.sin()], 1)
    shares = vertex.x.new_tensor([0.01, 0.5, 1, 1.5, 1.99])
    while domain.inside(vertex.x + torch.cartesian_prod(shares, shares) @ sides).any():
        sides = 0.8 * sides
    return vertex.x + sides.sum(0)
