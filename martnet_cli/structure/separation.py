"""Recognising an operator that is a sum of operators in one coordinate each."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.formulas.extremes import extremes
from martnet_cli.geometry.box import Box
from martnet_cli.jets.generator import Generator
from martnet_cli.networks.features.feature import Entry
from martnet_cli.networks.features.separated import Separated
from martnet_cli.networks.model import Model
from martnet_cli.problem.equation import Equation
from martnet_cli.problem.problem import Problem
from martnet_cli.problem.traits import boundary_survey
from martnet_cli.structure.spots import Spot
from martnet_cli.structure.structure import Structure

LARGEST_DIM = 300
PROBES, AGREEMENT = 32, 1e-9


@dataclass(frozen=True)
class Axes:
    """A separable problem on the box `center` +- `half`, in coordinates z that span [-1, 1].

    A family's parameters are axes along which nothing moves. They may be in the data, and in a
    term of their own in the rate.

    `fixed` and `rate` are the kind of condition on each face: u, or dn(u) + rate*u.
    """

    problem: Problem
    equation: Equation
    center: Tensor
    half: Tensor
    fixed: Tensor
    rate: Tensor
    spots: Sequence[Spot] = ()

    @staticmethod
    def of(problem: Problem, center: Tensor, half: Tensor) -> "Axes | None":
        """The box is the domain, or a part of `space` around which u is taken as zero.

        An equation may separate only once it is divided by its diffusion, as div(k*grad(u)) does
        for a k of one coordinate.
        """
        domain, faces = problem.domain, None
        if domain.kind == "space":
            faces = half.new_ones(2 * problem.dim).bool(), half.new_zeros(2 * problem.dim)
        elif domain.bounded and isinstance(domain.simple, Box):
            faces = _face_conditions(problem)
        if faces is None or not problem.equation.is_linear:
            return None
        middle = problem.equation.generator(center[None]).diffusion.diagonal()[0, 0]

        def by_diffusion(generator: Generator) -> Tensor:
            return middle / generator.diffusion.diagonal()[:, 0]

        options = (problem.equation.with_pace(pace) for pace in (by_diffusion, None))
        found = (Axes(problem, equation, center, half, *faces) for equation in options)
        return next((axes for axes in found if axes._separates()), None)

    def coefficients(self, axis: int, z: Tensor) -> Tensor:
        """(4, N): a, b and c of the axis's operator a v'' + b v' - c v, and the factor of lam."""
        x = self.center.repeat(len(z) + 1, 1)
        x[1:, axis] += self.half[axis] * z
        at = self.equation.at(x)
        a, b = (part[1:, axis] for part in self._in_chart(at.generator, x))
        # The rate at the centre is shared out among the axes.
        shared = (1 - 1 / len(self.half)) * at.rate[0] if len(self.half) > 1 else 0
        return torch.stack([a, b, at.rate[1:] - shared, at.weight[1:]])

    def peaks(self, axis: int) -> list[tuple[float, float]]:
        """For a mesh along the axis: the z of each spot, and the length of an interval there."""
        center, half = float(self.center[axis]), float(self.half[axis])
        if axis >= self.problem.domain.moving:
            return []
        return [((float(own.x[axis]) - center) / half, own.width / half / 4) for own in self.spots]

    def ends(self, axis: int) -> Tensor:
        """The factors of v and v' in the condition at the low end, and at the high one."""
        faces = [axis, len(self.half) + axis]
        fixed, outward = self.fixed[faces], self.half.new_tensor([-1, 1]) / self.half[axis]
        return torch.stack([torch.where(fixed, 1, self.rate[faces]), ~fixed * outward], 1)

    def _in_chart(self, generator: Generator, x: Tensor) -> tuple[Tensor, Tensor]:
        drift = torch.zeros_like(x) if generator.drift is None else generator.drift / self.half
        return (generator.diffusion.diagonal() / 2 / self.half**2).expand_as(x), drift.expand_as(x)

    def _separates(self) -> bool:
        """The probes include the places where a coefficient may have a narrow peak."""
        domain, dim = self.problem.domain, len(self.half)
        if dim == 1:
            return True
        x = self.problem.region.mixture(PROBES, Random(domain.device, "separates"))
        z = (x - domain.center) / domain.half
        sharp = (extremes(self.equation.formulas, self.problem.region) - self.center) / self.half
        z = torch.cat([z, sharp[(sharp.abs() < 1).all(1)][:PROBES]])
        at = self.equation.at(self.center + self.half * z)
        diffusion = at.generator.diffusion
        if diffusion.value.ndim == 3 and not diffusion.value.equal(
            diffusion.diagonal().diag_embed()
        ):
            return False
        a, b, c, _ = torch.stack([self.coefficients(i, z[:, i]) for i in range(dim)], 2)
        true_a, true_b = self._in_chart(at.generator, z)
        misfit = (a - true_a).abs().sum(1) + (b - true_b).abs().sum(1) + (c.sum(1) - at.rate).abs()
        even = torch.isclose(at.weight, at.weight[0], AGREEMENT, 0).all()
        return bool(even and (misfit <= AGREEMENT * (a + b.abs() + c.abs()).sum(1)).all())


class Separation(Structure):
    """The methods fill its term, with `Axes` of their own."""

    name = "separation"
    found_late = True

    def finding(self) -> str | None:
        domain, x = self.problem.domain, self.samples.states[:, : self.problem.dim]
        center, half = (domain.center, domain.half) if domain.bounded else (x.mean(0), 4 * x.std(0))
        if self.problem.dim > LARGEST_DIM or self.problem.is_density:
            return None
        axes = Axes.of(self.problem, center, half)
        return "paths move along each axis independently" if axes else None

    def features(self) -> list[Entry]:
        """Separated eigenfunctions are a model of their own."""
        return [] if self.samples.kind == "modes" else [Separated.none_yet()]

    def note(self, model: Model) -> str | None:
        if not (term := model.leaf(Separated)) or not term.size:
            return None
        return "The problem separates, so it was solved one axis at a time, without the network."


def _face_conditions(problem: Problem) -> tuple[Tensor, Tensor] | None:
    """None unless each face has one kind of condition all over."""
    points = boundary_survey(problem)
    met, count = problem.boundary.at(points), problem.domain.face_count
    rate = torch.where(met.fixed, 0, met.rate)
    fixed, own = (part.new_zeros(count).scatter(0, points.face, part) for part in (met.fixed, rate))
    same = (fixed[points.face] == met.fixed) & torch.isclose(own[points.face], rate, AGREEMENT, 0)
    return (fixed, own) if same.all() else None
