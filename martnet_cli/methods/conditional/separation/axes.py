"""Recognising an operator that is a sum of operators in one coordinate each, and its data."""

from dataclasses import dataclass

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.geometry.box import Box
from martnet_cli.geometry.domain import BoundaryPoints
from martnet_cli.methods.common.scaling import Scales
from martnet_cli.problem.equation import Equation
from martnet_cli.problem.operator import Generator
from martnet_cli.problem.problem import Problem
from martnet_cli.problem.traits import boundary_survey

PROBES, AGREEMENT = 16, 1e-9


@dataclass(frozen=True)
class Axes:
    """A separable problem for u - shift, in the coordinates z of [-1, 1]^d.

    `fixed` and `rate` are the kind of condition on each face: u, or dn(u) + rate*u.
    """

    problem: Problem
    equation: Equation
    scales: Scales
    fixed: Tensor
    rate: Tensor

    @staticmethod
    def of(problem: Problem, scales: Scales) -> "Axes | None":
        """An equation may separate only once it is divided by its diffusion, as div(k*grad(u)) does
        for a k of one coordinate."""
        if not (problem.domain.bounded and isinstance(problem.domain.simple, Box)):
            return None
        faces = _face_conditions(problem)
        if faces is None or not problem.equation.is_linear:
            return None
        middle = problem.equation.generator(problem.domain.center[None]).diffusion.diagonal()[0, 0]

        def by_diffusion(generator: Generator) -> Tensor:
            return middle / generator.diffusion.diagonal()[:, 0]

        options = (problem.equation.with_pace(pace) for pace in (by_diffusion, None))
        found = (Axes(problem, equation, scales, *faces) for equation in options)
        return next((axes for axes in found if axes._separates()), None)

    def coefficients(self, axis: int, z: Tensor) -> Tensor:
        """(3, N): a, b and c of the axis's operator a v'' + b v' - c v."""
        domain = self.problem.domain
        x = domain.center.repeat(len(z) + 1, 1)
        x[1:, axis] += domain.half[axis] * z
        at = self.equation.at(x)
        a, b = (part[1:, axis] for part in self._in_chart(at.generator, x))
        return torch.stack([a, b, at.rate[1:] - (1 - 1 / domain.dim) * at.rate[0]])

    def data(self, z: Tensor, face: Tensor) -> Tensor:
        """The right side of each point's condition, or minus the source where `face` is past all.

        The source is multiplied by the problem's time, and a flux by its length, to be like u.
        """
        problem, scales, values = self.problem, self.scales, z.new_zeros(len(z))
        x, inside = problem.domain.center + problem.domain.half * z, face == len(self.fixed)
        if inside.any():
            at = self.equation.at(x[inside])
            values[inside] = -scales.time * (at.source + at.rate * scales.shift)
        if not inside.all():
            met = problem.boundary.at(problem.domain.touch(x[~inside], face[~inside])[0])
            own = met.value - scales.shift * torch.where(met.fixed, 1, met.rate)
            values[~inside] = own * self.units[face[~inside]]
        return values

    @property
    def units(self) -> Tensor:
        return torch.where(self.fixed, 1, 1 / (1 / self.scales.length + self.rate.abs()))

    def _in_chart(self, generator: Generator, x: Tensor) -> tuple[Tensor, Tensor]:
        half = self.problem.domain.half
        drift = torch.zeros_like(x) if generator.drift is None else generator.drift / half
        return (generator.diffusion.diagonal() / 2 / half**2).expand_as(x), drift.expand_as(x)

    def _separates(self) -> bool:
        domain = self.problem.domain
        x = self.problem.region.mixture(PROBES, Random(domain.device, "separates"))
        at, z = self.equation.at(x), (x - domain.center) / domain.half
        diffusion = at.generator.diffusion
        if diffusion.value.ndim == 3 and not diffusion.value.equal(
            diffusion.diagonal().diag_embed()
        ):
            return False
        a, b, c = torch.stack([self.coefficients(i, z[:, i]) for i in range(domain.dim)], 2)
        true_a, true_b = self._in_chart(at.generator, x)
        misfit = (a - true_a).abs().sum(1) + (b - true_b).abs().sum(1) + (c.sum(1) - at.rate).abs()
        return bool((misfit <= AGREEMENT * (a + b.abs() + c.abs()).sum(1)).all())


def _face_conditions(problem: Problem) -> tuple[Tensor, Tensor] | None:
    """None unless each face has one kind of condition all over."""
    points: BoundaryPoints = boundary_survey(problem)
    met, count = problem.boundary.at(points), problem.domain.face_count
    rate = torch.where(met.fixed, 0, met.rate)
    fixed, own = (part.new_zeros(count).scatter(0, points.face, part) for part in (met.fixed, rate))
    same = (fixed[points.face] == met.fixed) & torch.isclose(own[points.face], rate, AGREEMENT, 0)
    return (fixed, own) if same.all() else None
