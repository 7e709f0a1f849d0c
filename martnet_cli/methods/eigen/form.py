"""How features make eigenfunctions, u = B * exp(network), and where in `space` they are framed."""

from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from martnet_cli.base.errors import InputError
from martnet_cli.base.random import Random
from martnet_cli.base.settings import Settings
from martnet_cli.methods.eigen.barrier import Barrier
from martnet_cli.methods.eigen.following import is_carried, settled_gaussian
from martnet_cli.methods.eigen.gaussian import Gaussian, find_gaussian
from martnet_cli.methods.eigen.mean_field import potential
from martnet_cli.methods.eigen.modes import of_exponential
from martnet_cli.methods.eigen.nonlinear import ANCHORS, stretched
from martnet_cli.networks.build import network_entry
from martnet_cli.networks.features.kinds import role_of
from martnet_cli.problem.problem import Problem
from martnet_cli.structure.cusps import DistancesAlone, RootedDistances
from martnet_cli.structure.plan import Plan
from martnet_cli.structure.samples import ProblemSamples

REACH = 4.0
"""In `space` the network resolves this many widths of the state on either side."""
POINTS = 1024
WIDE_DIM, WIDE_REACH, WIDE_PRODUCTS = 4, 8.0, 2000
"""From this dimension on, an anharmonic well is left to products of low degree, so there are more
of them. They serve only while the chart is linear, so it reaches this many widths."""
FINE_DEGREE, FINE_PRODUCTS = 48, 1300
"""For a nonlinear state that is not round: the degree in the plane, and the products. Its
eigenvalue feels its error at first order, and a strong mean field gives it a sharp rim."""
ESCAPED, LOOSE = 100.0, 0.25
"""A particle has left if it is this many times 1/slope from a cusp that draws it. It is then put
back with the precision `LOOSE` * slope^2, which is half that of hydrogen's best Gaussian."""


def find_state(problem: Problem, random: Random) -> tuple[Gaussian | None, Barrier | None]:
    """In `space`. A nonlinear term may bind a state that the rest of the equation does not."""
    if problem.domain.kind != "space":
        return None, None
    if is_carried(problem):
        return settled_gaussian(problem, random), None
    if problem.equation.is_linear:
        return find_gaussian(problem, random)
    origin, barrier = problem.domain.center, None
    fit = Gaussian(origin, torch.ones_like(origin).diag())
    with suppress(InputError):
        fit, barrier = find_gaussian(problem, random)
    return stretched(problem, fit, random), barrier


def plan_modes(problem: Problem, settings: Settings, gaussian: Gaussian | None) -> Plan:
    """Structures are sought where the state lies."""
    random = Random(problem.device, "distances")
    x = problem.region.uniform(POINTS, random)
    if gaussian is None:
        return Plan(ProblemSamples(problem, x), settings)

    def around(bell: Gaussian) -> Plan:
        states = bell.center + random.normal(POINTS, problem.dim) @ bell.root()
        return Plan(ProblemSamples(problem, states, bell), settings)

    plan = around(gaussian)
    distances = plan.followed(DistancesAlone) or plan.followed(RootedDistances)
    bound = _rebound(distances) if distances else None
    return around(bound) if bound else plan


def framing(plan: Plan) -> Gaussian | None:
    """The Gaussian that the model is framed on, with any symmetry that the model has."""
    if (alone := plan.followed(DistancesAlone)) and alone.bell:
        return Gaussian(*alone.bell)
    bell = plan.samples.bell
    return Gaussian(bell.center, bell.precision) if bell else None


def modes_form(plan: Plan) -> dict[str, Any]:
    """The model's spec."""
    problem, network, x = plan.samples.problem, plan.settings.network, plan.samples.states
    bell, linear = plan.samples.bell, problem.equation.is_linear
    gaussian = Gaussian(bell.center, bell.precision) if bell and network.gates else None
    fades = gaussian is not None and _levels_off(problem, gaussian, x)
    rough = fades or plan.followed(RootedDistances) or plan.followed(DistancesAlone)
    smooth = linear and not rough and not problem.equation.has_first_order
    smooth = smooth or is_carried(problem)
    wide = gaussian and smooth and problem.dim >= WIDE_DIM and not gaussian.is_exact(problem, x)
    if wide and network.cross_features == "auto":
        network = network.model_copy(update={"cross_features": WIDE_PRODUCTS})
    # A gate multiplies an output of its own, and here all outputs are taken.
    features = [e | {"role": "input"} if role_of(e) == "gate" else e for e in plan.features()]
    choices = plan.choices() | {"outputs": problem.eigenpairs}
    facts: dict[str, Any] = {"reach": WIDE_REACH if wide else REACH}
    if plan.followed(DistancesAlone):
        facts["idle"] = list(range(problem.dim))
    if not linear and gaussian and not gaussian.is_round:
        choices |= {"degree": FINE_DEGREE} if problem.dim == 2 else {}
        if network.cross_features == "auto":
            network = network.model_copy(update={"cross_features": FINE_PRODUCTS})
    entry = network_entry(problem, network, features, **choices)
    entry["gain"] *= facts["reach"] / REACH
    tail = problem.dim**0.5 if fades else None  # it gives hydrogen's Gaussian about the true decay
    return of_exponential(problem, entry, tail, 0 if linear else ANCHORS, **facts).spec()


def _rebound(found: RootedDistances) -> Gaussian | None:
    """A Gaussian around the cusps that attract, if the best one has let a particle go.

    It does where only correlation binds, as in a negative ion.
    """
    x, slopes = found.samples.states, zip(found.distances, found.slopes, strict=True)
    attracting = [(own, slope**2) for own, slope in slopes if slope < 0]
    if not any(pull * own.square(x).mean() > ESCAPED**2 for own, pull in attracting):
        return None
    precision = torch.stack([pull * own.matrix.T @ own.matrix for own, pull in attracting]).sum(0)
    pulls = torch.stack([pull * own.offset @ own.matrix for own, pull in attracting]).sum(0)
    if torch.linalg.cholesky_ex(precision)[1]:
        return None
    return Gaussian(torch.linalg.solve(precision, pulls), LOOSE * precision)


def _levels_off(problem: Problem, gaussian: Gaussian, x: Tensor) -> bool:
    """Whether the potential tends to a constant far away, so that states decay exponentially."""
    offsets = x[:128] - gaussian.center
    near, far, further = (potential(problem, gaussian.center + k * offsets) for k in (1, 1e3, 1e4))
    settled = (further - far).abs() < 0.01 * (near.quantile(0.9) - near.quantile(0.1))
    return problem.equation.generator(x).drift is None and bool(settled.double().mean() > 0.9)
