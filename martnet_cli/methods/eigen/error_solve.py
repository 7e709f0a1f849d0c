"""A density's error from its own equation, G e = -energy, solved with richer polynomials.

Where a solve has left only a rough residual, paths are too noisy to tell the error.
"""

import math
from typing import Any

from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.methods.common.frames import measuring_frame
from martnet_cli.methods.common.least_squares import NormalEquations, Rows, chunk_size
from martnet_cli.methods.eigen.local_energy import Sample, local_energy
from martnet_cli.networks.build import basis_entry
from martnet_cli.networks.features.gluing import Waves
from martnet_cli.networks.model import Model
from martnet_cli.networks.network import Network
from martnet_cli.networks.polynomials import cross_degree
from martnet_cli.problem.problem import Problem

MAX_DIM, MORE_DEGREES, PRODUCTS = 6, 12, 1000
EXPLAINED = 0.3
"""The solve gives a number if it leaves under this share of the residual, on fresh points."""
RIDGES = (1e-4, 1e-6, 1e-8, 1e-10, 1e-12, 1e-14)
"""The first that does is taken. Smaller ones fit what the far tails leave, with large changes."""
TAILS = 0.005
"""At this share of the points on either side, the polynomials have too few rows to go by."""


def solved_error(problem: Problem, model: Model, sample: Sample, random: Random) -> float | None:
    """The relative L2 error, from a `sample` that follows the density. It serves no boundary."""
    if problem.domain.has_faces or problem.dim > MAX_DIM:
        return None
    richer = Network(model.chart, _richer(model), random)
    frame = measuring_frame(problem.dim, random)
    size = chunk_size(richer.counts["polynomial"], 0)

    def rows(x: Tensor) -> tuple[Tensor, Rows]:
        local = local_energy(problem, model, x, frame)
        values, images = richer.features(x, local.guided, frame, "polynomial")
        return values[:, 1:], (-images[:, 1:], local.energy)

    def weighed(x: Tensor, log_density: Tensor) -> Rows:
        (matrix, energy), root = rows(x)[1], ((log_density - sample.log_density.max()) / 2).exp()
        return root[:, None] * matrix, root * energy

    count = len(sample.x) // 4
    fitted = (own[count:].split(size) for own in (sample.x, sample.log_density))
    equations = NormalEquations(map(weighed, *fitted))
    values, (matrix, energy) = rows(sample.x[:count])
    share = sample.log_density[:count].softmax(0)

    def left(step: Tensor) -> float:
        """The mean size, which a few points in the far tails do not decide."""
        return float(share @ (matrix @ step + energy).abs())

    step = next((s for s in equations.solutions(RIDGES) if left(s) < EXPLAINED * left(0 * s)), None)
    if step is None:
        return None
    change = values @ step
    change = change.clamp(*change.quantile(change.new_tensor([TAILS, 1 - TAILS])))
    return math.sqrt(share @ (change - change.mean()).square())


def _richer(model: Model) -> dict[str, Any]:
    domain, degree = model.domain, model.network.polynomials.degree + MORE_DEGREES
    total = cross_degree(domain.dim, degree, PRODUCTS, domain.kind == "torus")
    return basis_entry(Waves.find(domain), degree, total)
