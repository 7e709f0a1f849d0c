"""The defects that a shaped model is trained on, as functions of its weights."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from martnet_cli.geometry.domain import BoundaryPoints
from martnet_cli.jets.generator import Generator
from martnet_cli.methods.conditional.defect import shaped_residual
from martnet_cli.methods.conditional.timed.relative import FAINTEST
from martnet_cli.networks.shaped.model import Prepared, Shaped
from martnet_cli.networks.shaped.perceptron import Tape
from martnet_cli.problem.boundary import Conditions
from martnet_cli.problem.equation import Coefficients, Equation
from martnet_cli.problem.problem import Problem

PRECISION = torch.float32
"""Of the networks in training. Their rounding is far below the residuals that they reach."""


@dataclass(frozen=True)
class Inside:
    """(L u - F) times `weight`, at states."""

    equation: Equation
    at: Coefficients
    prepared: Prepared
    weight: Tensor

    @staticmethod
    def build(equation: Equation, model: Shaped, y: Tensor, weight: Tensor) -> "Inside":
        at = equation.at(y)
        return Inside(equation, at, model.prepare(y, at.generator, PRECISION), weight)

    @property
    def x(self) -> Tensor:
        return self.at.x

    def __getitem__(self, rows: Tensor | slice) -> "Inside":
        return Inside(self.equation, self.at[rows], self.prepared[rows], self.weight[rows])

    def __call__(self, model: Shaped, tape: Tape | None = None) -> Tensor:
        u, residual = shaped_residual(model, self.equation, self.at, self.prepared, tape)
        if model.spec["relative"]:
            return self.weight * residual / (u / model.spec["size"] + FAINTEST)
        return self.weight * residual


@dataclass(frozen=True)
class OnWalls:
    """The misfit of the conditions times `weight`, at points of the boundary."""

    x: Tensor
    conditions: Conditions
    prepared: Prepared
    weight: Tensor

    @staticmethod
    def build(problem: Problem, model: Shaped, points: BoundaryPoints, weight: Tensor) -> "OnWalls":
        along = Generator.derivative_along(points.normal)
        prepared = model.prepare(points.x, along, PRECISION)
        return OnWalls(points.x, problem.boundary.at(points), prepared, weight)

    def __getitem__(self, rows: Tensor | slice) -> "OnWalls":
        return OnWalls(self.x[rows], self.conditions[rows], self.prepared[rows], self.weight[rows])

    def __call__(self, model: Shaped, tape: Tape | None = None) -> Tensor:
        u = model.jet(self.prepared, tape)
        return self.weight * self.conditions.misfit(u.value, u.Lf)


Rows = Inside | OnWalls


def weighed(rows: Rows, factor: Tensor | float) -> Rows:
    return replace(rows, weight=rows.weight * factor)


def in_parts(rows: Rows, size: int) -> list[Rows]:
    return [rows[first : first + size] for first in range(0, len(rows.x), size)]
