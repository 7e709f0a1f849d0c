"""The model of an eigenproblem, from its formulas and from where its state lies."""

from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from martnet_cli.base.errors import InputError
from martnet_cli.base.random import Random
from martnet_cli.base.settings import NetworkSettings
from martnet_cli.methods.eigen.barrier import Barrier
from martnet_cli.methods.eigen.gaussian import Gaussian, find_gaussian
from martnet_cli.methods.eigen.mean_field import potential
from martnet_cli.methods.eigen.nonlinear import ANCHORS, stretched
from martnet_cli.networks.build import model_spec
from martnet_cli.networks.features.bump import Bump
from martnet_cli.networks.features.distances import Angles, Cusps, Distances, DistanceScales
from martnet_cli.networks.features.feature import Entry
from martnet_cli.networks.features.products import Products
from martnet_cli.problem.distances import Distance, find_distances
from martnet_cli.problem.problem import Problem
from martnet_cli.problem.traits import faces_by_condition

REACH = 4.0
"""In `space` the network resolves this many widths of the state on either side."""
KNEE, MORE_KNEES, ANGLE_KNEES = 0.5, [0.1, 3.0], [0.2, 1.0]
"""Of the distances' features, in their usual lengths."""
POINTS = 1024
PAIRWISE_DEGREE = 10
"""Of the polynomials where there are several distances. The body then does most of the work."""
WIDE_DIM, WIDE_REACH, WIDE_PRODUCTS = 4, 8.0, 2000
"""From this dimension on, an anharmonic well is left to products of low degree, so there are more
of them. They serve only while the chart is linear, so it reaches this many widths."""
ESCAPED, LOOSE = 100.0, 0.25
"""A particle has left if it is this many times 1/slope from a cusp that draws it. It is then put
back with the precision `LOOSE` * slope^2, which is half that of hydrogen's best Gaussian."""


def find_state(problem: Problem, random: Random) -> tuple[Gaussian | None, Barrier | None]:
    """In `space`. A nonlinear term may bind a state that the rest of the equation does not."""
    if problem.domain.kind != "space":
        return None, None
    if problem.equation.is_linear:
        return find_gaussian(problem, random)
    origin, barrier = problem.domain.center, None
    fit = Gaussian(origin, torch.ones_like(origin).diag())
    with suppress(InputError):
        fit, barrier = find_gaussian(problem, random)
    return stretched(problem, fit, random), barrier


def design_modes(
    problem: Problem,
    network: NetworkSettings,
    gaussian: Gaussian | None,
    barrier: Barrier | None,
) -> tuple[dict[str, Any], Gaussian | None]:
    """The model's description, and the Gaussian with any symmetry that the model has."""
    faces, linear = faces_by_condition(problem), problem.equation.is_linear
    random = Random(problem.device, "distances")
    x = problem.region.uniform(POINTS, random)
    if gaussian:
        x = gaussian.center + random.normal(POINTS, problem.dim) @ gaussian.root()
    distances, alone = find_distances(problem, x) if network.gates else ([], False)
    if gaussian and (bound := _rebound(problem, distances, x)):
        gaussian, x = bound, bound.center + random.normal(POINTS, problem.dim) @ bound.root()
        distances, alone = find_distances(problem, x)
    symmetric = _symmetric(problem, distances, gaussian, x) if gaussian and alone else None
    distances = [own for own in distances if own.rooted or symmetric]
    features = [Bump.of(faces.fixed, faces.free)] if faces.fixed else []
    separable = network.separation and linear and not (problem.is_density or barrier)
    features += [Products.none_yet()] * separable + _of_distances(problem, distances, x)
    if len(distances) > 1 and network.degree == "auto":
        network = network.model_copy(update={"degree": PAIRWISE_DEGREE})
    fades = bool(gaussian and network.gates and _levels_off(problem, gaussian, x))
    smooth = (
        linear and network.gates and not (distances or fades or problem.equation.has_first_order)
    )
    wide = gaussian and smooth and problem.dim >= WIDE_DIM and not gaussian.is_exact(problem, x)
    if wide and network.cross_features == "auto":
        network = network.model_copy(update={"cross_features": WIDE_PRODUCTS})
    spec = model_spec(problem, network, features, form="modes", outputs=problem.eigenpairs)
    spec["anchors"] = 0 if linear else ANCHORS
    if wide:
        spec |= {"reach": WIDE_REACH, "gain": spec["gain"] * WIDE_REACH / REACH}
    if fades:
        spec["tail"] = problem.dim**0.5  # which gives hydrogen's Gaussian about the true decay
    if symmetric:
        idle = list(range(problem.dim))
        return spec | {"features": features, "idle": idle}, symmetric
    return spec, gaussian


def _rebound(problem: Problem, distances: list[Distance], x: Tensor) -> Gaussian | None:
    """A Gaussian around the cusps that attract, if the best one has let a particle go.

    It does where only correlation binds, as in a negative ion.
    """
    slopes = [(own, own.cusp(problem, x[:64])) for own in distances if own.rooted]
    attracting = [(own, slope**2) for own, slope in slopes if slope < 0]
    if not any(pull * own.square(x).mean() > ESCAPED**2 for own, pull in attracting):
        return None
    precision = torch.stack([pull * own.matrix.T @ own.matrix for own, pull in attracting]).sum(0)
    pulls = torch.stack([pull * own.offset @ own.matrix for own, pull in attracting]).sum(0)
    if torch.linalg.cholesky_ex(precision)[1]:
        return None
    return Gaussian(torch.linalg.solve(precision, pulls), LOOSE * precision)


def _of_distances(problem: Problem, distances: list[Distance], x: Tensor) -> list[Entry]:
    if not distances:
        return []
    lengths = [float(own.square(x).mean().sqrt()) for own in distances]
    slopes = [own.cusp(problem, x[:64]) for own in distances]
    entries = [
        Distances.of(distances, lengths, knees=[KNEE]),
        DistanceScales.of(distances, lengths, knees=MORE_KNEES),
    ]
    if any(slopes):
        entries += [
            Angles.of(distances, lengths, knees=ANGLE_KNEES),
            Cusps.of(distances, lengths, slopes=slopes),
        ]
    return entries


def _levels_off(problem: Problem, gaussian: Gaussian, x: Tensor) -> bool:
    """Whether the potential tends to a constant far away, so that states decay exponentially."""
    offsets = x[:128] - gaussian.center
    near, far, further = (potential(problem, gaussian.center + k * offsets) for k in (1, 1e3, 1e4))
    settled = (further - far).abs() < 0.01 * (near.quantile(0.9) - near.quantile(0.1))
    return problem.equation.generator(x).drift is None and bool(settled.double().mean() > 0.9)


def _symmetric(
    problem: Problem, distances: list[Distance], gaussian: Gaussian, x: Tensor
) -> Gaussian | None:
    """The nearest Gaussian in the distances alone, if the ground state is a function of them.

    It is where the equation is, and where the squares q are closed under the diffusion: each
    grad q_i . A grad q_j is a sum of them.
    """
    equation = problem.equation
    if problem.eigenpairs > 1 or equation.has_first_order or not equation.constant_principal:
        return None
    squares = torch.stack([torch.ones_like(x[:, 0]), *(own.square(x) for own in distances)], 1)
    slopes = torch.stack([(x @ own.matrix.T - own.offset) @ own.matrix for own in distances], 1)
    products = (slopes @ equation.generator(x).diffusion.times(slopes).mT).flatten(1)
    inverse = (
        torch.linalg.pinv(squares / squares.norm(dim=0), rtol=1e-10) / squares.norm(dim=0)[:, None]
    )
    if (squares @ (inverse @ products) - products).norm() > 1e-7 * products.norm():
        return None
    offsets = x - gaussian.center
    weights = (inverse @ (offsets @ gaussian.precision * offsets).sum(1))[1:]
    forms = torch.stack([own.matrix.T @ own.matrix for own in distances], 2)
    pulls = torch.stack([own.offset @ own.matrix for own in distances], 1)
    if torch.linalg.cholesky_ex(precision := forms @ weights)[1]:
        return None
    return Gaussian(torch.linalg.solve(precision, pulls @ weights), precision)
