"""The conditions beside the equation: where each is imposed, and what its residuals weigh.

Gradient steps, Gauss-Newton updates and head solves all go through one list of these.
"""

from abc import ABC, abstractmethod
from typing import Any

from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.geometry.domain import BoundaryPoints
from martnet_cli.geometry.space_time import boundary_with_time
from martnet_cli.methods.common.samples import draw_boundary
from martnet_cli.methods.conditional.conditions import AcrossInterfaces, Condition, OnWalls
from martnet_cli.methods.conditional.defect import Defect
from martnet_cli.methods.conditional.timed.states import draw_times
from martnet_cli.methods.conditional.weights import crossing_length, flux_length
from martnet_cli.networks.network import Network
from martnet_cli.problem.interfaces import Crossings, draw_crossings, find_interfaces
from martnet_cli.problem.traits import faces_by_condition
from martnet_cli.structure.scaling import Scales

MAX_TIMED = 8000
"""Boundary points of each kind in a solve with time, which has many more states."""
STATES_PER_CROSSING = 4
"""In a solve."""


class Surface(ABC):
    """`name` is that of its term of the loss. With time, its points have that as a last column."""

    name: str
    is_trained = True
    """False if only a solve can break it."""

    def __init__(self, defect: Defect, scales: Scales) -> None:
        self.defect, self.problem, self.scales = defect, defect.problem, scales

    @abstractmethod
    def draw(self, count: int, random: Random) -> Any:
        """So many points, which can be indexed by rows."""

    @abstractmethod
    def draw_for_solve(self, states: int, random: Random) -> Any:
        """Those of a head solve that has so many states."""

    @abstractmethod
    def condition(self, points: Any) -> Condition: ...

    @abstractmethod
    def reach(self, points: Any) -> Tensor:
        """The factors (N,) that put the residuals there in the units of u."""


class OuterSurface(Surface):
    """The faces on which u is `fixed`, or else those with a condition on its flux."""

    def __init__(self, defect: Defect, scales: Scales, fixed: bool) -> None:
        super().__init__(defect, scales)
        self.fixed, self.name = fixed, "boundary" if fixed else "flux"
        is_gated = any(network.gated_only for network in defect.model.every(Network))
        self.is_trained = not (fixed and is_gated)

    def draw(self, count: int, random: Random) -> BoundaryPoints:
        return self.placed(draw_boundary(self.problem, count, self.fixed, random), random)

    def placed(self, points: BoundaryPoints, random: Random) -> BoundaryPoints:
        """Points of the boundary in space, with any times."""
        if not self.problem.time:
            return points
        return boundary_with_time(points, draw_times(self.problem, len(points.x), random))

    def draw_for_solve(self, states: int, random: Random) -> BoundaryPoints:
        points = self.draw(min(states, MAX_TIMED) if self.problem.time else states, random)
        for structure in self.defect.structures:
            points = structure.solve_boundary(self.defect.model, points, random)
        return points

    def condition(self, points: BoundaryPoints) -> OnWalls:
        return self.defect.on_walls(points)

    def reach(self, points: BoundaryPoints) -> Tensor:
        if self.fixed:
            return points.x.new_ones(len(points.x))
        return flux_length(self.defect, self.scales, points)


class InnerSurface(Surface):
    """The interfaces between materials, across which the flux is continuous."""

    name = "interface"

    def draw(self, count: int, random: Random) -> Crossings:
        crossings = draw_crossings(self.problem, count, random)
        assert crossings is not None
        if not self.problem.time:
            return crossings
        return crossings.at_times(draw_times(self.problem, count, random))

    def draw_for_solve(self, states: int, random: Random) -> Crossings:
        return self.draw(states // STATES_PER_CROSSING, random)

    def condition(self, points: Crossings) -> AcrossInterfaces:
        return AcrossInterfaces(points)

    def reach(self, points: Crossings) -> Tensor:
        return crossing_length(self.defect, self.scales, points)


def surfaces_of(defect: Defect, scales: Scales) -> list[Surface]:
    """Those that the problem has, and that the model does not hold by its form."""
    faces, found = faces_by_condition(defect.problem), list[Surface]()
    if faces.fixed and not defect.model.holds_walls:
        found.append(OuterSurface(defect, scales, fixed=True))
    if faces.free:
        found.append(OuterSurface(defect, scales, fixed=False))
    if find_interfaces(defect.problem):
        found.append(InnerSurface(defect, scales))
    return found
