"""Properties of a problem that decide how it is solved, read off sample points."""

from dataclasses import dataclass

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.geometry.domain import BoundaryPoints
from martnet_cli.problem.problem import Problem


def sample_count(problem: Problem, most: int) -> int:
    return max(64, min(most, 1_000_000 // problem.dim))


def boundary_survey(problem: Problem) -> BoundaryPoints:
    return problem.region.survey


@dataclass(frozen=True)
class Faces:
    """The exposed faces that have a Dirichlet condition somewhere, and those that have another."""

    fixed: list[int]
    free: list[int]


def faces_by_condition(problem: Problem) -> Faces:
    if not problem.domain.bounded:
        return Faces([], [])
    if not problem.boundary.reflects:
        return Faces(problem.region.surface.exposed.nonzero()[:, 0].tolist(), [])
    points = boundary_survey(problem)
    fixed = problem.boundary.absorbs(points)
    return Faces(*(sorted(set(points.face[mask].tolist())) for mask in (fixed, ~fixed)))


def is_floating(problem: Problem) -> bool:
    """Whether adding a constant to a solution gives another."""
    is_pinned = problem.equation.nonlinear_in_value or problem.domain.near
    if problem.is_eigen or problem.time or is_pinned:
        return False
    if problem.domain.bounded:
        conditions = problem.boundary.at(boundary_survey(problem))
        if conditions.fixed.any() or conditions.rate.any():
            return False
    x = problem.region.uniform(sample_count(problem, 4096), Random(problem.device, "floating"))
    return not problem.equation.at(x).rate.any()


def is_homogeneous(problem: Problem) -> bool:
    """Whether u = 0 solves a boundary value problem."""
    if problem.is_eigen or problem.time:
        return False
    if problem.domain.bounded and problem.boundary.at(boundary_survey(problem)).value.any():
        return False
    count = sample_count(problem, 128 if problem.equation.manufactured else 4096)
    x = problem.region.mixture(count, Random(problem.device, "homogeneous"))
    equation = problem.equation.under(lambda y: 0 * y[:, 0])
    return not equation.integrand(equation.at(x), 0 * x[:, 0], 0 * x).any()


def is_self_adjoint(problem: Problem, x: Tensor) -> bool:
    """Whether L is div(A grad)/2 at these points, and dn(u) is the flux that goes with it."""
    generator = problem.equation.generator(x)
    divergence = problem.equation.diffusion_divergence(x) / 2
    drift = torch.zeros_like(x) if generator.drift is None else generator.drift
    if (drift - divergence).abs().max() > 1e-8 * drift.abs().max():
        return False
    if not problem.boundary.reflects:
        return True
    points = boundary_survey(problem)
    points = points[~problem.boundary.absorbs(points)]
    flux = problem.equation.generator(points.x).diffusion.times(points.normal)
    sideways = flux - (flux * points.normal).sum(1, keepdim=True) * points.normal
    return bool(sideways.norm() <= 1e-9 * flux.norm())
