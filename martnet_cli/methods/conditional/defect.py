"""How far a model is from solving a boundary value problem, point by point, in float64."""

from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from martnet_cli.geometry.domain import BoundaryPoints
from martnet_cli.jets.autograd import differentiate
from martnet_cli.jets.generator import Generator
from martnet_cli.methods.common.error_course import ErrorEquation
from martnet_cli.methods.common.least_squares import Rows
from martnet_cli.networks.field import Field
from martnet_cli.networks.network import Span
from martnet_cli.networks.shaped.model import Prepared, Shaped
from martnet_cli.networks.shaped.perceptron import Tape
from martnet_cli.problem.boundary import Conditions
from martnet_cli.problem.equation import Coefficients, Equation
from martnet_cli.problem.interfaces import Crossings
from martnet_cli.problem.problem import Problem
from martnet_cli.structure.plan import held_by
from martnet_cli.structure.structure import Structure

STIFFNESS = 30.0
"""Over the length of time: how strongly a distance from the obstacle counts as a residual."""
SHAPED_AT_ONCE, FEWEST_AT_ONCE = 60_000, 256
"""Over (d + 2)^2: the points of a shaped model that are taken together, to limit the memory. With
fewer than the second, an operation would cost less than its dispatch."""


def shaped_residual(
    model: Shaped,
    equation: Equation,
    at: Coefficients,
    prepared: Prepared,
    tape: Tape | None = None,
) -> tuple[Tensor, Tensor]:
    """u, and L u - F."""
    u = model.jet(prepared, tape)
    gradient = None
    if equation.nonlinear_in_gradient:
        gradient = prepared.noise.gradient(u, model.leaves.dim)
    return u.value, u.Lf - equation.integrand(at, u.value, gradient)


class Defect(ErrorEquation):
    model: Field

    def __init__(self, problem: Problem, model: Field) -> None:
        self.problem, self.model = problem, model
        self.equation = problem.equation.under(lambda x: model(x)[:, 0])
        self.stiffness = STIFFNESS / problem.time.length if problem.time else 0.0

    @cached_property
    def structures(self) -> list[Structure]:
        return held_by(self.model, self.problem)

    @property
    def at_once(self) -> int:
        """A shaped model needs no frame."""
        if self.model.in_use:
            return max(FEWEST_AT_ONCE, SHAPED_AT_ONCE // (self.problem.dim + 2) ** 2)
        return super().at_once

    def motion(self, x: Tensor) -> Generator:
        """With any control that the model implies."""
        if self.equation.nonlinear_in_gradient:
            return self.linearised(x).generator
        return self.equation.generator(x)

    def with_obstacle(self, x: Tensor, u: Tensor, residual: Tensor) -> tuple[Tensor, Tensor]:
        """Under u >= g the residual is max(L u - F, stiffness*(g - u)). The mask tells where the
        second holds."""
        time = self.problem.time
        if time is None or time.obstacle is None:
            return residual, torch.zeros_like(residual, dtype=torch.bool)
        push = self.stiffness * (time.obstacle.scalar(x) - u)
        held = time.side * (push - residual) > 0
        return torch.where(held, push, residual), held

    def gradient(self, x: Tensor, dtype: torch.dtype = torch.float64) -> Tensor | None:
        """The model's gradient, if the equation is nonlinear in it."""
        if not self.equation.nonlinear_in_gradient:
            return None
        return differentiate(lambda y: self.model(y, dtype)[:, 0], x)[1]

    @torch.no_grad()
    def linearised(self, x: Tensor) -> Coefficients:
        return self._linearised(self.equation.at(x), x)[0]

    def _linearised(self, at: Coefficients, x: Tensor) -> tuple[Coefficients, Tensor | None]:
        """About the model. Beside them is what `gradient` gives, from the same pass."""
        if self.equation.is_linear:
            return at, None
        if not self.equation.nonlinear_in_gradient:
            return self.equation.linearised(at, self.model(x)[:, 0], None), None
        u, gradient = differentiate(lambda y: self.model(y)[:, 0], x)
        return self.equation.linearised(at, u, gradient), gradient

    def rate(self, x: Tensor) -> Tensor:
        """How fast the equation damps a small change of the model."""
        if self.equation.nonlinear_in_value:
            return torch.cat([self.linearised(part).rate for part in x.split(self.model.chunk)])
        return torch.cat([self.equation.rate(part) for part in x.split(16 * self.model.chunk)])

    def residual(self, x: Tensor, frame: Tensor) -> Tensor:
        """L u - F: the martingale's drift at each state."""
        return self.with_obstacle(x, *self.free_residual(x, frame))[0]

    def held_residual(self, x: Tensor, frame: Tensor) -> tuple[Tensor, Tensor]:
        """Near the given end, a path does not stop where its residual has too little time left to
        bring u to the obstacle."""
        u, free = self.free_residual(x, frame)
        residual, held = self.with_obstacle(x, u, free)
        if (time := self.problem.time) and time.obstacle:
            held &= time.side * (u - time.obstacle.scalar(x)) <= free.abs() * time.left(x)
        return residual.where(held, free), held

    @torch.no_grad()
    def free_residual(self, x: Tensor, frame: Tensor) -> tuple[Tensor, Tensor]:
        """u, and the residual without any obstacle."""
        if shaped := self.model.in_use:
            parts = x.split(self.at_once)
            values, residuals = zip(*(self._of_shaped(shaped, own) for own in parts), strict=True)
            return torch.cat(values), torch.cat(residuals)
        at = self.equation.at(x)
        lift = self.model.lift(x, at.generator)
        u, image = lift(self.model.network.jet(x, lift.generator, frame))
        return u, image - self.equation.integrand(at, u, self.gradient(x))

    def _of_shaped(self, shaped: Shaped, x: Tensor) -> tuple[Tensor, Tensor]:
        at = self.equation.at(x)
        prepared = shaped.prepare(x, at.generator, torch.float64)
        return shaped_residual(shaped, self.equation, at, prepared)

    @torch.no_grad()
    def misfit(self, points: BoundaryPoints) -> Conditions:
        """The conditions that the model's error meets."""
        conditions = self.problem.boundary.at(points)
        u, slope = self.model.evaluate(points.x)[:, 0], torch.zeros_like(conditions.value)
        for rows in (~conditions.fixed).nonzero()[:, 0].split(self.model.chunk):
            if len(rows):
                _, gradient = differentiate(lambda y: self.model(y)[:, 0], points.x[rows])
                slope[rows] = (gradient * points.normal[rows]).sum(1)
        return replace(conditions, value=conditions.misfit(u, slope))

    @torch.no_grad()
    def interior_rows(self, x: Tensor, frame: Tensor, which: Span) -> Rows:
        """The residual, and its derivative by the weight of each feature."""
        at = self.equation.at(x)
        linear, gradient = self._linearised(at, x)
        values, images, u, image = self._features(x, linear.generator, frame, which)
        if gradient is not None:
            image += at.generator.transport(gradient) - linear.generator.transport(gradient)
        matrix = images.addcmul_(values, linear.rate[:, None], value=-1)
        residual, held = self.with_obstacle(x, u, image - self.equation.integrand(at, u, gradient))
        matrix[held] = -self.stiffness * values[held]
        return matrix, residual

    @torch.no_grad()
    def boundary_rows(self, points: BoundaryPoints, which: Span) -> Rows:
        conditions = self.problem.boundary.at(points)
        along = Generator.derivative_along(points.normal)
        values, slopes, u, slope = self._features(points.x, along, None, which)
        if not conditions.fixed.all():
            values = torch.where(
                conditions.fixed[:, None], values, slopes + conditions.rate[:, None] * values
            )
        return values, conditions.misfit(u, slope)

    @torch.no_grad()
    def flux_jump(self, crossings: Crossings) -> Tensor:
        parts = crossings.x.flatten(0, 1).split(self.model.chunk)
        gradient = torch.cat([differentiate(lambda y: self.model(y)[:, 0], x)[1] for x in parts])
        return (gradient.view_as(crossings.x) * crossings.directions).sum((0, 2))

    @torch.no_grad()
    def interface_rows(self, crossings: Crossings, which: Span) -> Rows:
        along = Generator.derivative_along(crossings.directions.flatten(0, 1))
        _, slopes, _, slope = self._features(crossings.x.flatten(0, 1), along, None, which)
        return torch.add(*slopes.chunk(2)), torch.add(*slope.chunk(2))

    def _features(
        self, x: Tensor, generator: Generator, frame: Tensor | None, which: Span
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The lifted features, their images, u and L u."""
        lift = self.model.lift(x, generator)
        values, images = self.model.network.features(x, lift.generator, frame, which)
        if self.model.factor:
            images.addcmul_(values, lift.rate[:, None])
        values, images = values.mul_(lift.factor[:, None]), images.mul_(lift.factor[:, None])
        weights = self.model.network.weights()[: values.shape[1], 0]
        return values, images, lift.base + values @ weights, lift.L_base + images @ weights
