"""Drawing the states and boundary points at which the conditional method tests a model."""

import math

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.geometry.ball import Ball
from martnet_cli.geometry.box import Box
from martnet_cli.geometry.domain import BoundaryPoints
from martnet_cli.geometry.polytope import Polytope
from martnet_cli.paths.paths import Paths
from martnet_cli.problem.problem import Problem
from martnet_cli.problem.traits import boundary_survey

DEFAULT_STATES, DEFAULT_BOUNDARY_POINTS = 128, 384
"""A gradient step takes so many."""
UNIFORM_SHARE, BESIDE_SHARE, BESIDE_DEPTH = 0.3, 0.15, 0.3
"""Of the states of a model with gates, and of the inradius."""


def cycle(rows: Tensor, count: int) -> Tensor:
    return rows[torch.arange(count, device=rows.device) % len(rows)]


def draw_states(paths: Paths, count: int, random: Random) -> Tensor:
    """States from which a step was taken, so they follow the time that paths spend in a place."""
    x = paths.x(random.choice(paths.duration > 0, count))
    return x[cycle(paths.domain.inside(x).nonzero()[:, 0], count)]


def toward_walls(problem: Problem, x: Tensor, random: Random) -> Tensor:
    """The states, with some replaced by points where paths spend little time and layers lie.

    Those beside the boundary have the density depth^(-1/2). Under one as steep as 1/depth,
    following the martingale would no longer be stable.
    """
    if not problem.domain.bounded:
        return x
    edge = problem.region.surface.sample(len(x), random, balance=0.5)
    depth = BESIDE_DEPTH * problem.region.inradius * random.uniform(len(x), 1) ** 2
    beside, choice = edge.x - depth * edge.normal, random.uniform(len(x), 1)
    x = torch.where(choice < UNIFORM_SHARE, problem.region.uniform(len(x), random), x)
    chosen = (choice > 1 - BESIDE_SHARE) & problem.domain.inside(beside)[:, None]
    return torch.where(chosen, beside, x)


def pinning_states(problem: Problem, degree: int, random: Random) -> Tensor:
    """Chebyshev points in places that paths seldom reach, which hold the polynomials down there.

    Those are the corners of a box in low dimension, and the ends of a ball's axes in high.
    """
    domain = problem.domain
    if domain.bounded and isinstance(domain.shape, Box) and domain.dim <= 6:
        return (
            domain.center
            + 0.9999 * domain.half * (math.pi * random.uniform(1024, domain.dim)).cos()
        )
    if not isinstance(domain.simple, Ball) or domain.dim <= 12 or not degree:
        return domain.center.new_zeros(0, domain.dim)
    order = torch.arange(degree, dtype=torch.float64, device=domain.device)
    nodes = (math.pi * (order + 0.5) / degree).cos()
    return domain.center + (nodes[:, None, None] * domain.half.diag()).flatten(0, 1)


def draw_contacts(paths: Paths, count: int, random: Random) -> tuple[BoundaryPoints, float] | None:
    """Points of reflection, drawn by local time, and the local time gained per unit time."""
    rate = float(paths.local_time.sum() / paths.duration.sum())
    if rate == 0:
        return None
    points, _ = paths.contacts(random.choice(paths.local_time, count))
    rows = torch.arange(len(points.x), device=points.x.device)
    return (points[cycle(rows, count)], rate) if len(rows) else None


def draw_boundary(problem: Problem, count: int, fixed: bool, random: Random) -> BoundaryPoints:
    """Points with a Dirichlet condition if `fixed`, else with another. Some end plotted lines."""
    domain, region = problem.domain, problem.region
    sparse = count // 8 if domain.simple and problem.dim > 2 else 0
    parts = [region.surface.sample(count - sparse, random, balance=0.5)]
    if sparse:
        x = region.sparse_edge(sparse, random)
        parts.append(domain.touch(x, domain.gaps(x).argmin(1))[0])
    if isinstance(domain.shape, Polytope):
        inner = region.uniform(count // 4, random)
        x = domain.shape.toward_vertices(inner, random).lerp(
            inner, 0.1 * random.uniform(len(inner), 1)
        )
        near, valid = domain.touch(x, domain.gaps(x).argmin(1))
        parts.insert(0, near[valid])
    points = BoundaryPoints.join(parts)[random.permutation(count)]
    if not problem.boundary.reflects:
        return points
    if not (problem.boundary.absorbs(points) == fixed).any():
        points = boundary_survey(problem)
    return points[cycle((problem.boundary.absorbs(points) == fixed).nonzero()[:, 0], count)]
