"""How far a model is from solving a boundary value problem, point by point, in float64."""

from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.estimate.equation import ErrorEquation
from martnet_cli.estimate.measurement import Starts
from martnet_cli.estimate.starts import steady_starts, timed_starts
from martnet_cli.geometry.domain import BoundaryPoints
from martnet_cli.jets.generator import Generator
from martnet_cli.methods.conditional.conditions import (
    AcrossInterfaces,
    AtStates,
    Condition,
    OnWalls,
)
from martnet_cli.networks.ansatz import as_it_stands
from martnet_cli.networks.model import Model
from martnet_cli.problem.boundary import BoundaryData
from martnet_cli.problem.equation import Coefficients
from martnet_cli.problem.interfaces import Crossings
from martnet_cli.problem.obstacle import with_obstacle
from martnet_cli.problem.problem import Problem
from martnet_cli.structure.plan import held_by
from martnet_cli.structure.structure import Structure

SHAPED_AT_ONCE, MIN_AT_ONCE = 60_000, 256
"""A shaped model takes SHAPED_AT_ONCE/(d + 2)^2 points together, which limits the memory. With
fewer than MIN_AT_ONCE, an operation would cost less than its dispatch."""


class Defect(ErrorEquation):
    model: Model

    def __init__(self, problem: Problem, model: Model) -> None:
        self.problem, self.model = problem, model
        self.equation = problem.equation.under(lambda x: model(x)[:, 0])
        self.rate_varies = self.equation.rate_varies

    @cached_property
    def structures(self) -> list[Structure]:
        return held_by(self.model, self.problem)

    def at_once(self, directions: int) -> int:
        """A shaped model needs no frame."""
        if self.model.is_shaped:
            return max(MIN_AT_ONCE, SHAPED_AT_ONCE // (self.problem.dim + 2) ** 2)
        return super().at_once(directions)

    def starts(self, count: int, random: Random, at_all_times: bool = False) -> Starts:
        if self.problem.time:
            return timed_starts(self.problem, count, random, at_all_times)
        return steady_starts(self.problem, self.model, count, random)

    def at_states(self, x: Tensor) -> AtStates:
        return AtStates(self.problem, self.equation, self.equation.at(x))

    def on_walls(self, points: BoundaryPoints) -> OnWalls:
        return OnWalls.at(self.problem, points)

    def motion(self, x: Tensor) -> Generator:
        """With any control that the model implies."""
        if self.equation.nonlinear_in_gradient:
            return self.linearised(x).generator
        return self.equation.generator(x)

    def gradient(self, x: Tensor) -> Tensor | None:
        """The model's gradient, if the equation is nonlinear in it."""
        return self.model.gradient(x) if self.equation.nonlinear_in_gradient else None

    @torch.no_grad()
    def linearised(self, x: Tensor) -> Coefficients:
        return self.at_states(x).about(self.model)[0]

    def rate(self, x: Tensor) -> Tensor:
        """How fast the equation damps a small change of the model."""
        if self.equation.nonlinear_in_value:
            return torch.cat([self.linearised(part).rate for part in x.split(self.model.chunk)])
        return torch.cat([self.equation.rate(part) for part in x.split(16 * self.model.chunk)])

    def residual(self, x: Tensor, frame: Tensor) -> Tensor:
        """L u - F: the martingale's drift at each state."""
        return with_obstacle(self.problem, x, *self.free_residual(x, frame))[0]

    def source(self, x: Tensor, frame: Tensor) -> Tensor:
        return self.free_residual(x, frame)[1]

    @torch.no_grad()
    def free_residual(self, x: Tensor, frame: Tensor) -> tuple[Tensor, Tensor]:
        """u, and the residual without any obstacle."""
        values, residuals = [], []
        for part in x.split(self.at_once(len(frame))) if self.model.is_shaped else [x]:
            states = self.at_states(part)
            applied = as_it_stands(self.model, part, states.at.generator, frame)
            values.append(applied.u)
            residuals.append(states.free_residual(applied))
        return torch.cat(values), torch.cat(residuals)

    def misfit(self, points: BoundaryPoints) -> BoundaryData:
        """The conditions that the model's error meets."""
        walls = self.on_walls(points)
        return replace(walls.stated, value=self._in_chunks(walls))

    def flux_jump(self, crossings: Crossings) -> Tensor:
        return self._in_chunks(AcrossInterfaces(crossings))

    def _in_chunks(self, condition: Condition) -> Tensor:
        size = self.model.chunk
        starts = range(0, max(1, len(condition.x)), size)
        return torch.cat([condition[first : first + size].of_model(self.model) for first in starts])
