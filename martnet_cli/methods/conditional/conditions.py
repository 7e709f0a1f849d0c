"""What u has to satisfy: the equation at states, and the conditions on walls and interfaces.

Gradient steps, Gauss-Newton updates, head solves and the error estimate all take their residuals
from here.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from martnet_cli.geometry.domain import BoundaryPoints
from martnet_cli.jets.autograd import differentiate
from martnet_cli.jets.generator import Generator
from martnet_cli.methods.common.least_squares import Rows
from martnet_cli.networks.affine import Affine
from martnet_cli.networks.ansatz import as_it_stands
from martnet_cli.networks.applied import Applied
from martnet_cli.networks.model import Model
from martnet_cli.networks.network import Span
from martnet_cli.problem.boundary import BoundaryData
from martnet_cli.problem.equation import Coefficients, Equation
from martnet_cli.problem.interfaces import Crossings
from martnet_cli.problem.obstacle import stiffness_of, with_obstacle
from martnet_cli.problem.problem import Problem


class Condition(ABC):
    """One statement about u at N points, with a residual for each."""

    @property
    @abstractmethod
    def x(self) -> Tensor:
        """The points, with shape (N, d)."""

    @abstractmethod
    def __getitem__(self, rows: Tensor | slice) -> Self: ...

    @abstractmethod
    def operators(self) -> list[tuple[Tensor, Generator | None]]:
        """The points at which the residual takes u, each with the generator that it applies to u
        there. That is None where it takes the values alone."""

    @abstractmethod
    def residual(self, *applied: Applied) -> Tensor:
        """The residuals (N,), from u under each of the `operators`."""

    @abstractmethod
    def linearised(self, model: Model, frame: Tensor | None, which: Span) -> Rows:
        """The derivatives of the residuals by the weights of the head's columns, and the residuals
        themselves, in float64."""

    @torch.no_grad()
    def of_model(self, model: Model, frame: Tensor | None = None) -> Tensor:
        """The residuals of a model as it stands, in float64."""
        return self.residual(*(as_it_stands(model, x, own, frame) for x, own in self.operators()))


@dataclass(frozen=True)
class AtStates(Condition):
    """L u = F, which says that the martingale has no drift. `at` has the coefficients."""

    problem: Problem
    equation: Equation
    at: Coefficients

    @property
    def x(self) -> Tensor:
        return self.at.x

    def __getitem__(self, rows: Tensor | slice) -> Self:
        return replace(self, at=self.at[rows])

    def operators(self) -> list[tuple[Tensor, Generator | None]]:
        return [(self.x, self.at.generator)]

    def residual(self, *applied: Applied) -> Tensor:
        return with_obstacle(self.problem, self.x, applied[0].u, self.free_residual(*applied))[0]

    def free_residual(self, applied: Applied) -> Tensor:
        """L u - F, without any obstacle."""
        gradient = applied.gradient() if self.equation.nonlinear_in_gradient else None
        return applied.Lu - self.equation.integrand(self.at, applied.u, gradient)

    def about(self, model: Model) -> tuple[Coefficients, Tensor | None]:
        """The coefficients of the equation for a small change of the model, and the model's
        gradient if they depend on it."""
        if self.equation.is_linear:
            return self.at, None
        if not self.equation.nonlinear_in_gradient:
            return self.equation.linearised(self.at, model(self.x)[:, 0], None), None
        u, gradient = differentiate(lambda y: model(y)[:, 0], self.x)
        return self.equation.linearised(self.at, u, gradient), gradient

    @torch.no_grad()
    def linearised(self, model: Model, frame: Tensor | None, which: Span) -> Rows:
        linear, gradient = self.about(model)
        columns, L_columns, u, Lu = Affine(model).columns(self.x, linear.generator, frame, which)
        if gradient is not None:
            Lu += self.at.generator.transport(gradient) - linear.generator.transport(gradient)
        matrix = L_columns.addcmul_(columns, linear.rate[:, None], value=-1)
        free = Lu - self.equation.integrand(self.at, u, gradient)
        residual, held = with_obstacle(self.problem, self.x, u, free)
        matrix[held] = -stiffness_of(self.problem) * columns[held]
        return matrix, residual


@dataclass(frozen=True)
class OnWalls(Condition):
    """The boundary conditions, which are `stated` at the `points`."""

    points: BoundaryPoints
    stated: BoundaryData
    is_dirichlet: bool
    """Whether they all give u itself, and so need no derivative."""

    @staticmethod
    def at(problem: Problem, points: BoundaryPoints) -> "OnWalls":
        stated = problem.boundary.at(points)
        return OnWalls(points, stated, bool(stated.fixed.all()))

    @property
    def x(self) -> Tensor:
        return self.points.x

    def __getitem__(self, rows: Tensor | slice) -> Self:
        return replace(self, points=self.points[rows], stated=self.stated[rows])

    def operators(self) -> list[tuple[Tensor, Generator | None]]:
        along = None if self.is_dirichlet else Generator.derivative_along(self.points.normal)
        return [(self.x, along)]

    def residual(self, *applied: Applied) -> Tensor:
        u = applied[0].u
        return u - self.stated.value if self.is_dirichlet else self.stated.misfit(u, applied[0].Lu)

    @torch.no_grad()
    def linearised(self, model: Model, frame: Tensor | None, which: Span) -> Rows:
        along, stated = Generator.derivative_along(self.points.normal), self.stated
        matrix, slopes, u, slope = Affine(model).columns(self.x, along, None, which)
        if not self.is_dirichlet:
            fluxes = slopes + stated.rate[:, None] * matrix
            matrix = torch.where(stated.fixed[:, None], matrix, fluxes)
        return matrix, stated.misfit(u, slope)


@dataclass(frozen=True)
class AcrossInterfaces(Condition):
    """The flux is continuous. The residual is its jump, over the sum of the conductances."""

    crossings: Crossings

    @property
    def x(self) -> Tensor:
        return self.crossings.x[0]

    def __getitem__(self, rows: Tensor | slice) -> Self:
        return replace(self, crossings=self.crossings[rows])

    def operators(self) -> list[tuple[Tensor, Generator | None]]:
        sides = zip(self.crossings.x, self.crossings.directions, strict=True)
        return [(x, Generator.derivative_along(direction)) for x, direction in sides]

    def residual(self, *applied: Applied) -> Tensor:
        return applied[0].Lu + applied[1].Lu

    @torch.no_grad()
    def linearised(self, model: Model, frame: Tensor | None, which: Span) -> Rows:
        along = Generator.derivative_along(self.crossings.directions.flatten(0, 1))
        sides = self.crossings.x.flatten(0, 1)
        _, slopes, _, slope = Affine(model).columns(sides, along, None, which)
        return torch.add(*slopes.chunk(2)), torch.add(*slope.chunk(2))
