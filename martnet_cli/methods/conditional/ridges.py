"""The features of a problem in a ball that varies along few directions."""

import math

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.networks.features.feature import Entry
from martnet_cli.networks.features.ridges import RidgePolynomials, Ridges
from martnet_cli.networks.model import Model
from martnet_cli.networks.polynomials import chebyshev_table, cross_degree
from martnet_cli.problem.problem import Problem
from martnet_cli.problem.symmetry import symmetry_axes

HIGHEST_DEGREE, PRODUCTS = 24, 1200
"""These allow a total degree of 24 with one direction, 17 with two, 10 with three, 8 with four."""
DEVIATIONS = 6.0
"""The shortest reach, in deviations of v . x. All but 2e-9 of the ball lies within it."""
NODES, RESOLVED = 64, 1e-5
"""Data are resolved on a line if their higher Chebyshev coefficients are this share of all."""


def ridge_features(problem: Problem) -> list[Entry]:
    """The reach is the whole radius, unless the data change too often along it."""
    if (axes := symmetry_axes(problem)) is None:
        return []
    degree = cross_degree(len(axes) + 1, HIGHEST_DEGREE, PRODUCTS, periodic=False)
    reach, shortest = 1.0, DEVIATIONS / problem.dim**0.5
    while reach > shortest and not _is_resolved(problem, reach * axes, degree):
        reach = max(shortest, reach / 2)
    ridges = Ridges.of(axes, reach)
    return [ridges, RidgePolynomials.of(ridges, degree)]


def symmetry_notes(model: Model) -> list[str]:
    if (ridges := model.network.inputs.of_kind(Ridges)) is None:
        return []
    count = len(ridges.axes)
    along = f" and {count} direction{'s' * (count > 1)}" * bool(count)
    limit = (
        f" The answer holds up to {ridges.reach * ridges.radius:.2g} from the centre along each, "
        "which is all but a few billionths of the ball."
    )
    return [f"By symmetry, u depends only on the radius{along}." + limit * (ridges.reach < 1)]


def _is_resolved(problem: Problem, spans: Tensor, degree: int) -> bool:
    """Whether polynomials hold the data over each of the `spans`, to either side of the centre."""
    domain, random = problem.domain, Random(problem.device, "resolved")
    nodes = (math.pi * (torch.arange(NODES).to(spans) + 0.5) / NODES).cos()
    table, side = chebyshev_table(nodes, NODES - 1), random.directions(1, problem.dim)
    side -= side @ torch.linalg.pinv(spans) @ spans
    for span in spans:
        along = nodes[:, None] * span
        way = along + (1 - along.square().sum(1, keepdim=True)).sqrt() * side / side.norm()
        edge = domain.touch(domain.center + way, nodes.new_zeros(NODES).long())[0]
        at = problem.equation.at(domain.center + domain.size * along)
        for data in (at.source, at.rate, problem.boundary.at(edge).value):
            terms = table @ data
            if terms[degree + 1 :].norm() > RESOLVED * terms.norm():
                return False
    return True
