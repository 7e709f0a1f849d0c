"""Taking the state's error out of a nonlinear eigenvalue, which feels it at first order.

With the residual r, the guided generator -K and the stiffness S, the change c that makes log u
exact has (K + S) c + r = w dlam, and the norm keeps E[c] = 0. So if (K + S) z = 1 + rho,

    dlam = (E[z r] + E[rho c])/E[z w].

A head solve finds a z, which is how u responds to its norm. The first term is then measured, and
the second, a product of two small residuals, is bounded.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from martnet_cli.methods.common.least_squares import NormalEquations, Rows, row_count
from martnet_cli.methods.eigen.head_solve import EigenSolver
from martnet_cli.methods.eigen.local_energy import Local
from martnet_cli.methods.eigen.nonlinear import least_rate, residual_norm, stiffness_over
from martnet_cli.methods.eigen.spectrum import RayleighQuotients, Survey
from martnet_cli.networks.model import Model

SMOOTHING = 1e-9
"""The penalty on each column's squared roughness, which holds z where there are no walkers."""


@dataclass(frozen=True)
class Shift:
    """What is added to the Rayleigh quotient, and the bias that may be left."""

    value: float
    bias: float


@torch.no_grad()
def shift_by_response(
    solver: EigenSolver, found: Survey, result: RayleighQuotients
) -> Shift | None:
    problem, model, network = solver.problem, solver.model, solver.model.network
    count = row_count(network.counts["polynomial"])
    equations = NormalEquations(_rows(solver, *solver.survey(solver.draw(count))))
    penalty = SMOOTHING * network.roughness("polynomial").square() * result.spreads.square()
    weights = next(equations.solutions([1e-13, 1e-10], penalty), None)
    if weights is None:
        return None
    fresh, parts = solver.survey(solver.draw(count))
    rho = torch.cat([matrix @ weights + one for matrix, one in _rows(solver, fresh, parts)])
    rho_norm = float((rho.square() / least_rate(model, problem, fresh)).sum()) ** 0.5
    z = _combined(model, weights, found.x)
    unit = found.share @ (z * found.weight)
    terms = found.share * (z / unit - 1 / (found.share @ found.weight))
    terms = terms * (found.applied[:, 0] - result.values * found.weight)
    by_walker = terms.new_zeros(found.inside).index_add_(0, found.source, terms)
    left = rho_norm * residual_norm(model, problem, found, result) / float(unit.abs())
    value, noise = float(terms.sum()), 3 * float(by_walker.norm())
    if abs(value) < noise:  # it would only add its own noise
        return Shift(0.0, abs(value) + noise + left)
    return Shift(value, noise + left)


def _rows(solver: EigenSolver, found: Survey, parts: list[Local]) -> Iterator[Rows]:
    sizes = [len(part.weight) for part in parts]
    stiff = stiffness_over(solver.model, solver.problem, found).split(sizes)
    features = solver.features(found, parts, "polynomial")
    for (values, images, part, root), own in zip(features, stiff, strict=True):
        yield own[:, None] * values - images, -root * (part.weight != 0)


def _combined(model: Model, weights: Tensor, x: Tensor) -> Tensor:
    """The leading columns times the weights, as the change that they make to the output."""
    network, parts = model.network, x.split(model.chunk)
    before, kept = torch.cat([network(own)[:, 0] for own in parts]), network.correction
    changed = kept.clone()
    changed[: len(weights), 0] += weights
    network.correct(changed)
    after = torch.cat([network(own)[:, 0] for own in parts])
    network.correct(kept)
    return after - before
