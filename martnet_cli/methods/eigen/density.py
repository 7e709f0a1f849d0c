"""Scaling a state by its integral, and the error of a stationary density.

A density is the ground state whose eigenvalue is zero. The error e of its logarithm obeys
G e = -energy, where G has the guided drift, and the law of G's paths is the density itself. So e(x)
is the mean of the energy summed along those paths, until they have forgotten their start.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.estimate.clock import StepClock
from martnet_cli.estimate.effort import Effort
from martnet_cli.estimate.equation import ErrorEquation, NoEstimateError
from martnet_cli.estimate.field import ErrorField
from martnet_cli.estimate.measurement import Starts
from martnet_cli.estimate.walk import Resolution
from martnet_cli.geometry.domain import BoundaryPoints
from martnet_cli.jets.autograd import differentiate
from martnet_cli.jets.generator import Generator
from martnet_cli.methods.common.frames import measuring_frame
from martnet_cli.methods.eigen.error_solve import solved_error
from martnet_cli.methods.eigen.gap import gap_below
from martnet_cli.methods.eigen.integral import log_integral
from martnet_cli.methods.eigen.local_energy import Sample, local_energy, local_flux, local_jump
from martnet_cli.methods.eigen.population import Population
from martnet_cli.methods.eigen.spectrum import Survey, estimate, survey
from martnet_cli.networks.model import Model
from martnet_cli.paths.scales import drift_time
from martnet_cli.problem.boundary import BoundaryData
from martnet_cli.problem.interfaces import Crossings
from martnet_cli.problem.problem import Problem

POWERS = {"integral": 1, "l2": 2}
WALKERS = 2048
POINTS, REPEATS, MAX_STEPS, LOOKS = 48, 24, 600, 30_000
RELAXATIONS = 3.0
"""Paths last this many times the slowest relaxation, if `MAX_STEPS` allow."""


def walkers_under(
    problem: Problem, model: Model, power: int, random: Random, count: int = WALKERS
) -> Sample:
    """Points that follow u^power, four from each of so many walkers."""
    population = Population(problem, model, None)
    population.widening, population.cusps = 2 / power, []
    population.scatter(count, random)
    population.move(30, random)
    return population.draw(4 * count, random)


def normalize(problem: Problem, model: Model, random: Random) -> float:
    """Make the integral that the problem asks for 1. Returns the relative error of that scale."""
    assert problem.normalize is not None
    power = POWERS[problem.normalize]
    logarithm, error = log_integral(model, walkers_under(problem, model, power, random).x, power)
    model.number("log_peak").add_(logarithm / power)
    return error / power


@dataclass(frozen=True)
class DensityError:
    """`error` is relative. `loss` is the rate at which mass is lost, if it clearly is not zero."""

    error: float
    loss: float | None


@torch.no_grad()
def density_error(
    problem: Problem, model: Model, random: Random, of_scale: float | None = None
) -> DensityError:
    """`of_scale` is the error of the integral, if that is known."""
    sample = walkers_under(problem, model, 1, random)
    if of_scale is None:
        of_scale = math.hypot(*log_integral(model, sample.x, 1))
    even = replace(sample, log_density=2 * sample.log_density)
    found, _ = survey(problem, model, even, measuring_frame(problem.dim, random))
    result, gap = estimate(found, model.number("mixing")), gap_below(problem, found)
    rate, of_shape = float(result.values), min(float(result.spreads), _bulk(found, sample)) / gap
    # That is a bound, and far too high for a residual that cancels.
    if of_shape > of_scale and (solved := solved_error(problem, model, sample, random)):
        of_shape = solved
    elif of_shape > of_scale:
        relaxation = gap * float(found.weight[0])
        with suppress(NoEstimateError):
            along, unseen = _along_paths(_OfLogarithm(problem, model, sample), relaxation, random)
            of_shape = min(of_shape, along + unseen * of_shape)
    is_lost = abs(rate) > 5 * float(result.errors + result.spreads) + 1e-6 * gap
    return DensityError(math.hypot(of_shape, of_scale), rate if is_lost else None)


def _bulk(found: Survey, sample: Sample) -> float:
    """A size of the energy that a few far points do not decide: its mean size under u, which moves
    mass, plus its RMS under u^2, which changes u where it is large. It serves no surface."""
    if len(found.x) > found.inside:
        return math.inf
    energy = found.applied[:, 0] / found.weight
    return float(energy.abs().mean() + (sample.log_density.softmax(0) @ energy.square()).sqrt())


class _OfLogarithm(ErrorEquation):
    """G e = -energy. The model's own slope meets the Robin term, so e has none."""

    model: Model

    def __init__(self, problem: Problem, model: Model, sample: Sample) -> None:
        """The `sample` follows the density."""
        self.problem, self.model, self.sample = problem, model, sample

    def starts(self, count: int, random: Random, at_all_times: bool = False) -> Starts:
        """The first half follows u^2. The second follows u, over which e has the mean 0."""
        half, sample = count // 2, self.sample
        rows = random.choice(sample.log_density.softmax(0), half)
        x = torch.cat([sample.x[rows], sample.x[:half]])
        weights = x.new_tensor([2.0, 0.0]).repeat_interleave(half)
        return Starts(x, weights, slice(half, None))

    def motion(self, x: Tensor) -> Generator:
        own = self.problem.equation.generator(x)
        gradient = differentiate(partial(self.model.scalar, "log_ground"), x)[1]
        return own.pushed(own.diffusion.times(gradient))

    def source(self, x: Tensor, frame: Tensor) -> Tensor:
        return -local_energy(self.problem, self.model, x, frame).energy

    def misfit(self, points: BoundaryPoints) -> BoundaryData:
        flux = local_flux(self.problem, self.model, points, torch.float64).energy
        return BoundaryData(torch.zeros_like(flux, dtype=torch.bool), torch.zeros_like(flux), flux)

    def conditions(self, points: BoundaryPoints) -> BoundaryData:
        stated = super().conditions(points)
        return replace(stated, rate=torch.zeros_like(stated.rate))

    def flux_jump(self, crossings: Crossings) -> Tensor:
        return -local_jump(self.model, crossings, torch.float64).energy


def _along_paths(equation: _OfLogarithm, relaxation: float, random: Random) -> tuple[float, float]:
    """The RMS error from paths that go on until they have forgotten their start, and the share of
    the slowest mode, whose rate is `relaxation`, that is left after that."""
    problem, effort = equation.problem, Effort(2 * POINTS, REPEATS)
    dt = min(drift_time(problem) / 4, RELAXATIONS / relaxation / 100)
    steps = min(MAX_STEPS, math.ceil(RELAXATIONS / relaxation / dt))
    share = min(1.0, LOOKS / (steps * effort.points * effort.repeats))
    directions = len(measuring_frame(problem.dim, random))
    resolution = Resolution(steps, share, directions, mixings=1, most_steps=2 * steps)
    clock = StepClock(dt * steps, mixing=dt * steps, floating=True)
    rms = ErrorField(equation, clock, resolution, effort, random).measure().rms
    return rms, math.exp(-2 * relaxation * dt * steps)
