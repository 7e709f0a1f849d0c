"""Where a model is tested: on paths, and wherever the structures that it follows ask for more."""

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.geometry.domain import BoundaryPoints
from martnet_cli.geometry.space_time import boundary_with_time
from martnet_cli.methods.common.frames import measuring_frame
from martnet_cli.methods.common.samples import draw_boundary, draw_states, toward_walls
from martnet_cli.methods.conditional.defect import Defect
from martnet_cli.methods.conditional.head_solve import Collocation
from martnet_cli.methods.conditional.timed.states import draw_times, timed_states
from martnet_cli.paths.paths import Paths
from martnet_cli.problem.interfaces import Crossings, draw_crossings
from martnet_cli.problem.traits import faces_by_condition
from martnet_cli.structure.scaling import Scales

MOST_TIMED = 8000
"""Boundary points of each kind in a solve with time, which has many more states."""


class Places:
    """All its points are the model's own, so with time they have it as their last column."""

    def __init__(self, defect: Defect, scales: Scales) -> None:
        self.defect, self.scales, self.structures = defect, scales, defect.structures
        self.problem, self.model = defect.problem, defect.model
        self.faces = faces_by_condition(self.problem)
        self.has_free = bool(self.faces.free)

    @property
    def has_fixed(self) -> bool:
        return bool(self.faces.fixed) and not self.model.holds_walls

    def on_paths(self, paths: Paths, count: int, random: Random) -> Tensor:
        if self.problem.time:
            return timed_states(self.problem, paths, count, random)
        return draw_states(paths, count, random)

    def sharpened(self, x: Tensor, random: Random) -> Tensor:
        """The states, with some moved to where u is sharp. Those with time are by the walls
        already."""
        if self.model.is_rough and not self.problem.time:
            x = toward_walls(self.problem, x, random)
        for structure in self.structures:
            x = structure.states(self.model, x, random)
        return x

    def placed(self, points: BoundaryPoints, random: Random) -> BoundaryPoints:
        """Points of the boundary in space, as the model's own."""
        if not self.problem.time:
            return points
        return boundary_with_time(points, draw_times(self.problem, len(points.x), random))

    def boundary(self, count: int, fixed: bool, random: Random) -> BoundaryPoints:
        return self.placed(draw_boundary(self.problem, count, fixed, random), random)

    def crossings(self, count: int, random: Random) -> Crossings | None:
        crossings = draw_crossings(self.problem, count, random)
        if crossings is None or not self.problem.time:
            return crossings
        return crossings.at_times(draw_times(self.problem, count, random))

    def collocation(self, states: Tensor, random: Random, *pinning: Tensor) -> Collocation:
        """For a solve, with as many boundary points of each kind as `states`."""
        count = min(len(states), MOST_TIMED) if self.problem.time else len(states)
        fixed = self._solve_boundary(count, True, random) if self.has_fixed else None
        free = self._solve_boundary(count, False, random) if self.has_free else None
        states = self.sharpened(states, random)
        for structure in self.structures:
            states = structure.solve_states(self.model, states, random)
        states = torch.cat([states, *pinning])
        shares = states.new_ones(len(states))
        for structure in self.structures:
            for more in structure.more_states(states, random):
                states, shares = torch.cat([states, more.x]), torch.cat([shares, more.shares])
        frame = measuring_frame(states.shape[1], random)
        crossings = self.crossings(len(states) // 4, random)
        return Collocation(
            self.defect, self.scales, frame, states, (fixed, free), crossings, shares
        )

    def _solve_boundary(self, count: int, fixed: bool, random: Random) -> BoundaryPoints:
        points = self.boundary(count, fixed, random)
        for structure in self.structures:
            points = structure.solve_boundary(self.model, points, random)
        return points
