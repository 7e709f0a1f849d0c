"""What a nonlinear eigenproblem adds: its state's norm matters, and lam is not its energy."""

import math
from typing import Any

import torch
from torch import Tensor

from martnet_cli.base.errors import InputError
from martnet_cli.base.random import Random
from martnet_cli.methods.eigen.gap import gap_below
from martnet_cli.methods.eigen.gaussian import Gaussian, normal_points
from martnet_cli.methods.eigen.integral import log_integral, mean_over_square
from martnet_cli.methods.eigen.mean_field import at_zero, mean_field, stiffness, stored_energy
from martnet_cli.methods.eigen.modes import keep_norm
from martnet_cli.methods.eigen.population import Population
from martnet_cli.methods.eigen.spectrum import RayleighQuotients, Survey
from martnet_cli.networks.model import Model
from martnet_cli.problem.problem import Problem

ANCHORS = 1024
STRETCH, LARGEST_STRETCH, ROUND = 0.02, 20.0, 0.1
"""Logarithms of the Gaussian's widths: their finest step, the change at which the state has
collapsed or spread, and the least step of one width alone, which keeps a round state round."""
SOFTEST = 0.25
"""An attraction lowers the gap, and is taken to leave at least this share of it."""


def stretched(problem: Problem, fit: Gaussian, random: Random) -> Gaussian:
    """With the widths at the nearest minimum of the energy."""
    z, eye = normal_points(problem.dim, random), torch.ones_like(fit.center).diag()

    def widened(logs: Tensor) -> Gaussian:
        return Gaussian(fit.center, fit.precision * (-logs - logs[:, None]).exp())

    def energy(logs: Tensor) -> float:
        trial = widened(logs)
        offset = z @ trial.root()
        at, squares = problem.equation.at(trial.center + offset), z.square().sum(1)
        log_u = (trial.precision / math.pi).slogdet()[1] / 4 - squares / 4
        kinetic = at.generator.diffusion.along(offset @ trial.precision) / 2
        return float(
            (kinetic + at.rate + stored_energy(problem, at, log_u)).mean() / at.weight.mean()
        )

    logs = torch.zeros_like(fit.center)
    least, axes = energy(logs), ROUND * eye[: problem.dim * (1 < problem.dim <= 32)]
    for move in (ROUND + logs, *axes, *axes, STRETCH + logs):
        for sign in (1, -1):
            while (trial := energy(logs + sign * move)) < least - 1e-3 * abs(least) * move.mean():
                logs, least = logs + sign * move, trial
                if logs.abs().max() > LARGEST_STRETCH:
                    raise InputError(
                        "equation: it has no ground state: the energy keeps falling as the state "
                        f"{'spreads' if sign > 0 else 'collapses'}. Check the signs, and the "
                        "strength of the nonlinear term."
                    )
    return widened(logs)


@torch.no_grad()
def anchor(population: Population, random: Random, wanted: float) -> float:
    """Set the model's anchors from the walkers. Returns the relative error of the integral, which
    is as `wanted` if that can be afforded."""
    model = population.model
    if not len(model.number("anchors")):
        return 0.0
    model.number("log_peak").copy_(model.scalar("log_ground", population.walkers.x).median())
    logarithm, error = log_integral(model, population.walkers.x, 2, wanted)
    rows = random.integers(len(population.walkers.x), len(model.number("anchors")))
    weights, x = -population.move(0, random)[rows], population.walkers.x[rows]
    squares = 2 * model.scalar("log_ground", x)
    weights += logarithm + 2 * model.number("log_peak") - (squares + weights).logsumexp(0)
    model.number("anchors").copy_(torch.cat([x, weights[:, None]], 1))
    keep_norm(model)
    return error


def stiffness_over(model: Model, problem: Problem, found: Survey) -> Tensor:
    """At each row of the survey. It is zero on the boundary."""
    x = found.x[: found.inside]
    with torch.no_grad():
        log_u = torch.cat([model.log_magnitude(own)[:, 0] for own in x.split(model.chunk)])
    inside = stiffness(problem, problem.equation.at(x), log_u)
    return torch.nn.functional.pad(inside, (0, len(found.x) - found.inside))


def least_rate(model: Model, problem: Problem, found: Survey) -> Tensor:
    """At each row, a k that the linearised operator exceeds on functions with the mean 0."""
    own = stiffness_over(model, problem, found)
    gap = gap_below(problem, found) * float(found.share @ found.weight)
    if own.min() >= 0:
        return gap + own
    return torch.full_like(own, max(gap + min(float(found.share @ own), 0.0), SOFTEST * gap))


def residual_norm(
    model: Model, problem: Problem, found: Survey, result: RayleighQuotients
) -> float:
    """sqrt(E[r^2/k]). The error e of log u has |E[f e]| <= sqrt(E[f^2/k]) times this, for any f."""
    residual = found.applied[:, 0] - result.values * found.weight
    return float(found.emphasis() @ (residual.square() / least_rate(model, problem, found))) ** 0.5


def mean_field_bias(
    model: Model, problem: Problem, found: Survey, result: RayleighQuotients
) -> float:
    """An error e of log u moves lam by the mean of stiffness * e, which is first order in e.

    At the right norm e has the mean 0, so any constant may be taken off the stiffness.
    """
    inside = slice(found.inside)
    own = stiffness_over(model, problem, found)[inside] / (found.share @ found.weight)
    soft = (found.share / least_rate(model, problem, found))[inside]
    deviation = float(soft @ (own - soft @ own / soft.sum()).square()) ** 0.5
    return deviation * residual_norm(model, problem, found, result)


def norm_bias(model: Model, problem: Problem, found: Survey, norm_error: float) -> float:
    """Three standard errors of the norm, half of which is the mean of the error of log u."""
    mean = found.share @ stiffness_over(model, problem, found) / (found.share @ found.weight)
    return 1.5 * abs(float(mean)) * norm_error


def energy_entries(
    population: Population, result: RayleighQuotients, verdict: dict[str, Any]
) -> dict[str, Any]:
    """The functional that the ground state minimises: lam, less what that counts twice."""
    problem, model, walkers = population.problem, population.model, population.walkers.x

    def excess(x: Tensor) -> Tensor:
        at = problem.equation.at(x)
        log_u = torch.cat([model.log_magnitude(own)[:, 0] for own in x.split(model.chunk)])
        return mean_field(problem, at, log_u) - stored_energy(problem, at, log_u)

    twice, error = mean_over_square(model, walkers, excess)
    weight, off = mean_over_square(model, walkers, lambda x: at_zero(problem, x).weight)
    noise = 3 * (error + abs(twice) * off / weight) / weight
    return {
        "energy": float(result.values) - twice / weight,
        "energy_uncertainty": verdict["eigenvalue_uncertainties"][0] + noise,
    }
