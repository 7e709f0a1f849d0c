"""Batches for the conditional method, prepared a block at a time.

Whatever depends on x alone is computed once for a block, and each of its points serves a few steps.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from martnet_cli.geometry.domain import BoundaryPoints
from martnet_cli.jets.generator import Generator
from martnet_cli.methods.conditional.defect import Defect
from martnet_cli.methods.conditional.weights import (
    crossing_length,
    flux_length,
    residual_weight,
    seam_weight,
)
from martnet_cli.networks.field import Field, Lift
from martnet_cli.networks.network import Inputs
from martnet_cli.problem.boundary import Conditions
from martnet_cli.problem.equation import Coefficients
from martnet_cli.problem.interfaces import Crossings
from martnet_cli.problem.problem import Problem
from martnet_cli.structure.scaling import Scales


def _inputs(model: Field, x: Tensor, generator: Generator) -> Inputs:
    return model.network.inputs_at(model.network.seed(x, generator), torch.float32)


@dataclass(frozen=True)
class States:
    at: Coefficients
    lift: Lift
    inputs: Inputs
    weight: Tensor

    @staticmethod
    def build(defect: Defect, x: Tensor) -> "States":
        at, model = defect.equation.at(x), defect.model
        lift = model.lift(x, at.generator)
        inputs = _inputs(model, x, lift.generator)
        return States(at, lift, inputs, residual_weight(defect, x))

    def __getitem__(self, rows: slice) -> "States":
        return States(self.at[rows], self.lift[rows], self.inputs[rows], self.weight[rows])


@dataclass(frozen=True)
class Fixed:
    """Dirichlet points. The condition holds if the network's output times `factor` is `target`."""

    x: Tensor
    inputs: Inputs
    factor: Tensor
    target: Tensor

    @staticmethod
    def build(problem: Problem, model: Field, points: BoundaryPoints) -> "Fixed":
        lift = model.lift(points.x, Generator.derivative_along(points.normal))
        scaled = (
            own / model.scale
            for own in (lift.factor, problem.boundary.at(points).value - lift.base)
        )
        inputs = model.network.inputs_at(points.x, torch.float32)
        return Fixed(points.x, inputs, *(own.float() for own in scaled))

    def __getitem__(self, rows: slice) -> "Fixed":
        return Fixed(self.x[rows], self.inputs[rows], self.factor[rows], self.target[rows])


@dataclass(frozen=True)
class Side:
    """The derivative of u along one direction at each point."""

    lift: Lift
    inputs: Inputs

    @staticmethod
    def build(model: Field, x: Tensor, direction: Tensor) -> "Side":
        along = Generator.derivative_along(direction)
        return Side(model.lift(x, along), _inputs(model, x, along))

    def __getitem__(self, rows: slice) -> "Side":
        return Side(self.lift[rows], self.inputs[rows])

    def with_slope(self, model: Field) -> tuple[Tensor, Tensor]:
        return self.lift(model.network.trained(self.inputs))


@dataclass(frozen=True)
class Free:
    """Neumann and Robin points, each with the `local_time` that it stands for per unit time, and
    the `length` that turns its misfit into units of u."""

    x: Tensor
    side: Side
    conditions: Conditions
    local_time: Tensor
    length: Tensor

    @staticmethod
    def build(defect: Defect, scales: Scales, points: BoundaryPoints, local_time: Tensor) -> "Free":
        side = Side.build(defect.model, points.x, points.normal)
        conditions, length = defect.problem.boundary.at(points), flux_length(defect, scales, points)
        local_time = local_time * seam_weight(defect.model, points.x)
        return Free(points.x, side, conditions, local_time, length)

    def __getitem__(self, rows: slice) -> "Free":
        own = (self.local_time[rows], self.length[rows])
        return Free(self.x[rows], self.side[rows], self.conditions[rows], *own)


@dataclass(frozen=True)
class Across:
    """Points of interfaces, as the two sides' derivatives that add up to the flux's jump."""

    x: Tensor
    behind: Side
    ahead: Side
    length: Tensor

    @staticmethod
    def build(defect: Defect, scales: Scales, crossings: Crossings) -> "Across":
        pairs = zip(crossings.x, crossings.directions, strict=True)
        behind, ahead = (Side.build(defect.model, x, direction) for x, direction in pairs)
        return Across(crossings.x[0], behind, ahead, crossing_length(defect, scales, crossings))

    def __getitem__(self, rows: slice) -> "Across":
        return Across(self.x[rows], self.behind[rows], self.ahead[rows], self.length[rows])


@dataclass(frozen=True)
class Batch:
    states: States
    fixed: Fixed | None
    free: Free | None
    across: Across | None

    @cached_property
    def values(self) -> Inputs:
        """The inputs without their jets: at the states, and then at the Dirichlet points."""
        inputs = self.states.inputs.values()
        return inputs.followed_by(self.fixed.inputs) if self.fixed else inputs

    def part(self, index: int, parts: int) -> "Batch":
        def rows(x: Tensor) -> slice:
            size = len(x) // parts
            return slice(index * size, (index + 1) * size)

        return Batch(
            self.states[rows(self.states.at.x)],
            self.fixed and self.fixed[rows(self.fixed.x)],
            self.free and self.free[rows(self.free.x)],
            self.across and self.across[rows(self.across.x)],
        )
