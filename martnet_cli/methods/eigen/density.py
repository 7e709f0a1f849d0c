"""Scaling a state by its integral, and the error of a stationary density.

A density is the ground state whose eigenvalue is zero. The error e of its logarithm obeys
G e = -energy, where G has the guided drift, and the law of G's paths is the density itself. So e(x)
is the mean of the energy summed along those paths, until they have forgotten their start.
"""

import math
from typing import Any

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.formulas.operator import Generator, differentiate
from martnet_cli.geometry.domain import BoundaryPoints
from martnet_cli.methods.common.frames import measuring_frame
from martnet_cli.methods.eigen.gap import gap_below
from martnet_cli.methods.eigen.integral import log_integral
from martnet_cli.methods.eigen.local_energy import Sample, local_energy, local_flux
from martnet_cli.methods.eigen.population import Population
from martnet_cli.methods.eigen.spectrum import estimate, survey
from martnet_cli.networks.modes import Modes
from martnet_cli.paths.feynman_kac import accumulate
from martnet_cli.paths.paths import simulate
from martnet_cli.paths.scales import drift_time
from martnet_cli.paths.step import Stepper
from martnet_cli.problem.boundary import Conditions
from martnet_cli.problem.problem import Problem

POWERS = {"integral": 1, "l2": 2}
WALKERS, POOR = 2048, 0.01
POINTS, REPEATS, MOST_STEPS, LOOKS = 48, 24, 600, 30_000
RELAXATIONS = 3.0
"""Paths last this many times the slowest relaxation, if `MOST_STEPS` allow."""


def _walkers(problem: Problem, model: Modes, power: int, random: Random) -> Sample:
    """Points that follow u^power."""
    population = Population(problem, model, None)
    population.widening, population.cusps = 2 / power, []
    population.scatter(WALKERS, random)
    population.move(30, random)
    return population.draw(4 * WALKERS, random)


def normalize(problem: Problem, model: Modes, random: Random) -> float:
    """Make the integral that the problem asks for 1. Returns the relative error of that scale."""
    assert problem.normalize is not None
    power = POWERS[problem.normalize]
    logarithm, error = log_integral(model, _walkers(problem, model, power, random).x, power)
    model.divide(logarithm / power)
    return error / power


@torch.no_grad()
def density_verdict(
    problem: Problem, model: Modes, random: Random, of_scale: float | None = None
) -> dict[str, Any]:
    """Entries for summary.json. `of_scale` is the error of the integral, if that is known."""
    sample = _walkers(problem, model, 1, random)
    if of_scale is None:
        of_scale = math.hypot(*log_integral(model, sample.x, 1))
    even = Sample(sample.x, 2 * sample.log_density, sample.edge, sample.source, sample.local_time)
    found, _ = survey(problem, model, even, measuring_frame(problem.dim, random))
    result, gap = estimate(found, model.mixing), gap_below(problem, found)
    rate, of_shape = float(result.values), float(result.spreads) / gap
    if of_shape > of_scale:  # that is a bound, and far too high for a residual that cancels
        rows = random.choice(sample.log_density.softmax(0), POINTS)
        starts = torch.cat([sample.x[rows], sample.x[:POINTS]])
        along, left = _along_paths(problem, model, starts, gap * float(found.weight[0]), random)
        of_shape = min(of_shape, along + left * of_shape)
    error, warnings = math.hypot(of_shape, of_scale), []
    if abs(rate) > 5 * float(result.errors + result.spreads) + 1e-6 * gap:
        warnings.append(
            f"There is no stationary density: mass {'is lost' if rate > 0 else 'grows'} at the "
            f"rate {abs(rate):.2g}, and u is the shape that it keeps. Write the equation as the "
            "divergence of a flux, and the condition as no flux, as in D*dn(u) - dot(b, n)*u = 0."
        )
    if not error <= POOR:
        warnings.append(
            f"This answer is poor: its error is about {error:.1%}. Raise trainer.steps."
        )
    verdict = "poor" if warnings else "estimated"
    return {"error_estimate": error, "verdict": verdict, "warnings": warnings, "notes": []}


def _along_paths(
    problem: Problem, model: Modes, starts: Tensor, rate: float, random: Random
) -> tuple[float, float]:
    """The RMS of e, and the share of the slowest mode that the paths did not see.

    The first half of the starts follows u^2. The second follows u, over which e has the mean 0.
    """

    def guided(x: Tensor) -> Generator:
        own = problem.equation.generator(x)
        return own.pushed(own.diffusion.times(differentiate(model.log_ground, x)[1]))

    def conditions(points: BoundaryPoints) -> Conditions:
        misfit, looked = torch.zeros_like(points.x[:, 0]), random.uniform(len(points.x)) < share
        if looked.any():
            misfit[looked] = local_flux(problem, model, points[looked], torch.float64).energy
        return Conditions(torch.zeros_like(looked), 0 * misfit, misfit / share)

    dt = min(drift_time(problem) / 4, RELAXATIONS / rate / 100)
    steps = min(MOST_STEPS, math.ceil(RELAXATIONS / rate / dt))
    x = starts.repeat_interleave(REPEATS, 0)
    paths = simulate(x, Stepper(problem, dt, random), guided, steps, dtype=x.dtype)
    x, frame = paths.x(), measuring_frame(problem.dim, random)
    source, share = torch.zeros_like(x[:, 0]), min(1.0, LOOKS / len(x))
    for rows in (random.uniform(len(x)) < share).nonzero()[:, 0].split(model.chunk):
        source[rows] = -local_energy(problem, model, x[rows], frame).energy / share
    sums = accumulate(paths, 0 * source, source, conditions).value.view(len(starts), REPEATS)
    sums = sums[:POINTS] - sums[POINTS:].mean()
    variances = sums.var(1) / REPEATS
    square = (sums.mean(1).square() - variances).mean()
    noise = (2 * variances.square().mean() / POINTS).sqrt()
    return float(square.maximum(noise).sqrt()), math.exp(-2 * rate * dt * steps)
