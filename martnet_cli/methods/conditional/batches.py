"""Batches for the conditional method, prepared a block at a time.

Whatever depends on x alone is computed once for a block, and each of its points serves a few steps.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from martnet_cli.formulas.operator import Generator
from martnet_cli.geometry.domain import BoundaryPoints
from martnet_cli.methods.conditional.defect import Defect
from martnet_cli.methods.conditional.weights import (
    crossing_length,
    flux_length,
    residual_weight,
    seam_weight,
)
from martnet_cli.networks.field import Field, Lift
from martnet_cli.networks.network import Prepared
from martnet_cli.problem.boundary import Conditions
from martnet_cli.problem.equation import Coefficients
from martnet_cli.problem.interfaces import Crossings
from martnet_cli.problem.problem import Problem
from martnet_cli.structure.scaling import Scales


@dataclass(frozen=True)
class States:
    at: Coefficients
    lift: Lift
    prepared: Prepared
    weight: Tensor

    @staticmethod
    def build(defect: Defect, x: Tensor) -> "States":
        at, model = defect.equation.at(x), defect.model
        lift = model.lift(x, at.generator)
        prepared = model.network.prepare(x, lift.generator, torch.float32)
        return States(at, lift, prepared, residual_weight(defect, x))

    def __getitem__(self, rows: slice) -> "States":
        return States(self.at[rows], self.lift[rows], self.prepared[rows], self.weight[rows])


@dataclass(frozen=True)
class Fixed:
    """Dirichlet points. The condition holds if the network's output times `factor` is `target`."""

    x: Tensor
    inputs: Tensor
    axis: Tensor
    factor: Tensor
    target: Tensor

    @staticmethod
    def build(problem: Problem, model: Field, points: BoundaryPoints) -> "Fixed":
        lift = model.lift(points.x, Generator.derivative_along(points.normal))
        scaled = (
            own / model.scale
            for own in (lift.factor, problem.boundary.at(points).value - lift.base)
        )
        table = model.network.tabulate(points.x, torch.float32)
        return Fixed(points.x, *table, *(own.float() for own in scaled))

    def __getitem__(self, rows: slice) -> "Fixed":
        return Fixed(
            self.x[rows], self.inputs[rows], self.axis[rows], self.factor[rows], self.target[rows]
        )


@dataclass(frozen=True)
class Side:
    """The derivative of u along one direction at each point."""

    lift: Lift
    prepared: Prepared

    @staticmethod
    def build(model: Field, x: Tensor, direction: Tensor) -> "Side":
        along = Generator.derivative_along(direction)
        return Side(model.lift(x, along), model.network.prepare(x, along, torch.float32))

    def __getitem__(self, rows: slice) -> "Side":
        return Side(self.lift[rows], self.prepared[rows])

    def with_slope(self, model: Field) -> tuple[Tensor, Tensor]:
        return model.lifted(self.lift, *model.network.image(self.prepared, None))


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
    def table(self) -> tuple[Tensor, Tensor]:
        """The arguments of `Network.value` at the states, and then at the Dirichlet points."""
        inputs, axis = self.states.prepared.inputs.value, self.states.prepared.axis
        if self.fixed is None:
            return inputs, axis
        return torch.cat([inputs, self.fixed.inputs]), torch.cat([axis.T, self.fixed.axis.T], 1).T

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
