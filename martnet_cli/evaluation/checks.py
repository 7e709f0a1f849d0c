"""Checks of a problem that need some mathematics: its `exact`, and whether a solution exists."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from martnet_cli.base.errors import InputError
from martnet_cli.base.progress import stage
from martnet_cli.base.random import Random
from martnet_cli.geometry.space_time import boundary_with_time
from martnet_cli.jets.autograd import differentiate
from martnet_cli.jets.noise import jet_of
from martnet_cli.methods.conditional.timed.states import fresh_paths, timed_states
from martnet_cli.paths.feynman_kac import solution_functional
from martnet_cli.paths.paths import simulate
from martnet_cli.paths.scales import diffusivity, exit_time
from martnet_cli.paths.step import Stepper
from martnet_cli.problem.problem import Problem
from martnet_cli.problem.traits import boundary_survey, is_floating, is_self_adjoint, sample_count
from martnet_cli.problem.validation import check_ellipticity, validate

TOLERANCE = 1e-6
STRAYS = 0.05
"""The share of states that Euler's steps may carry past a place where the diffusion vanishes."""


@dataclass(frozen=True)
class Finding:
    """How well `exact` meets one equation: the largest misfit over the size of the terms."""

    what: str
    misfit: float
    place: str

    @staticmethod
    def of(problem: Problem, what: str, misfit: Tensor, size: Tensor, x: Tensor) -> "Finding":
        relative = (misfit.abs() / (size + 1e-300)).nan_to_num(math.inf)
        return Finding(what, float(relative.max()), problem.coordinates.show(x[relative.argmax()]))

    @property
    def holds(self) -> bool:
        return self.misfit <= TOLERANCE

    def __str__(self) -> str:
        if self.holds:
            return f"exact satisfies {self.what} (relative misfit {self.misfit:.0e})"
        return (
            f"exact does not satisfy {self.what}: the relative misfit is {self.misfit:.2g} at "
            f"{self.place}"
        )


@stage("checking the problem")
def check_problem(problem: Problem) -> list[Finding]:
    """Raise `InputError` for a problem that cannot be solved, and test its `exact`."""
    validate(problem)
    if problem.is_eigen and problem.coordinates.ranges:
        return _test_exact(problem.member())
    if problem.time:
        random = Random(problem.device, "where paths go")
        y = timed_states(
            problem, fresh_paths(problem, None, 256, random), sample_count(problem, 2048), random
        )
        check_ellipticity(problem, y, STRAYS)
    if is_floating(problem) and problem.equation.is_linear and not problem.equation.manufactured:
        _check_balance(problem)
    return _test_exact(problem)


def _test_exact(problem: Problem) -> list[Finding]:
    if problem.exact is None:
        return []
    count = max(4, min(256, 1_000_000 // problem.dim**2))
    x = problem.region.mixture(count, Random(problem.device, "exact"))
    x = x[problem.exact.scalar(x) != 0] if problem.domain.kind == "space" else x
    x = problem.region.mixture(count, Random(problem.device, "exact")) if problem.time else x
    if not len(x):
        return []
    if problem.time:
        x = problem.time.at(
            x, problem.time.length * Random(problem.device, "exact").uniform(len(x))
        )
    at = problem.equation.under(problem.exact.scalar).at(x)
    u, gradient = differentiate(problem.exact.scalar, x)
    Lu = jet_of(problem.exact.scalar, x, at.generator).Lf
    right, what = problem.equation.integrand(at, u, gradient), "the equation"
    if problem.is_eigen and not problem.is_density:
        value = float(((right - Lu) / (at.weight * u)).nanmedian())
        if problem.exact_eigenvalues:
            value, what = problem.exact_eigenvalues[0], "the equation with exact_eigenvalues[0]"
        right = right - value * at.weight * u
    reach = 2 * problem.domain.size
    variation = (u.std() + 1e-6 * u.abs().max()).nan_to_num(0)
    size = Lu.abs().mean() + right.abs().mean() + variation * diffusivity(problem) / reach**2
    residual, findings = Lu - right, []
    if time := problem.time:
        size = size + u.abs().mean() / time.length
        end = time.at(x[:, :-1], 0.0)
        misfit = (problem.exact.scalar(end) - time.data.scalar(end)).nan_to_num(0)
        findings.append(Finding.of(problem, time.key, misfit, variation + u.abs().mean(), end))
        if time.obstacle:
            push = (time.obstacle.scalar(x) - u) / time.length
            residual = time.side * (time.side * residual).maximum(time.side * push)
    findings.insert(0, Finding.of(problem, what, residual, size, x))
    if problem.domain.bounded:
        points, boundary = boundary_survey(problem), problem.boundary
        if time:
            points = boundary_with_time(points, x[0, -1])
        chosen, met = problem.boundary.select(points), problem.boundary.at(points)
        value_there, slope = differentiate(problem.exact.scalar, points.x)
        misfit = met.misfit(value_there, (slope * points.normal).sum(1))
        sizes = torch.where(
            met.fixed,
            variation,
            variation * (1 / reach + met.rate.abs()) + gradient.norm(dim=1).mean(),
        )
        for index, entry in enumerate(problem.boundary.entries):
            own = (chosen == index) & ~value_there.isnan()  # sin(r)/r has no value at r = 0
            if boundary.silent_points:
                own &= ~boundary.silent_points(points)
            if own.any():
                what = f"{entry.key} ({entry.text})"
                findings.append(Finding.of(problem, what, misfit[own], sizes[own], points.x[own]))
    return findings


def _check_balance(problem: Problem) -> None:
    """With no term in u anywhere, what the source makes must leave through the boundary."""
    random = Random(problem.device, "balance")
    if is_self_adjoint(problem, problem.region.uniform(32, random)):
        gain, error, slack = _balance_by_volume(problem, random)
    else:
        gain, error, slack = _balance_along_paths(problem, random)
    if abs(gain) > 5 * error + slack:
        raise InputError(
            "boundary: this problem has no solution. With only Neumann or periodic conditions and "
            "no term in u, the integral of the source must equal the flux through the boundary, "
            f"and per unit volume they differ by {2 * abs(gain):.3g}. Correct the data, or fix u "
            "on some part."
        )


def _balance_by_volume(problem: Problem, random: Random) -> tuple[float, float, float]:
    """The imbalance, its standard error, and what inexact areas and volumes could add."""
    region, count = problem.region, 4 * sample_count(problem, 1 << 16)
    sides = [problem.equation.at(region.uniform(count, random)).source]
    if problem.domain.bounded:
        points = region.surface.sample(count, random)
        conductance = problem.equation.generator(points.x).diffusion.along(points.normal) / 2
        ratio = math.exp(region.surface.log_area - region.interior.log_volume)
        sides.append(-ratio * conductance * problem.boundary.at(points).value)
    error = math.hypot(*(float(side.std()) for side in sides)) / math.sqrt(count)
    inexact = region.surface.inexact if problem.domain.bounded else 1e-9
    slack = inexact * sum(float(s.abs().mean()) for s in sides)
    return sum(float(side.mean()) for side in sides), error, slack


def _balance_along_paths(problem: Problem, random: Random) -> tuple[float, float, float]:
    """The same from the rate at which paths gather source and flux, once they have mixed."""
    x, dt = (
        problem.region.uniform(sample_count(problem, 1024) // 2, random),
        exit_time(problem) / 32,
    )
    steps = min(1000, math.ceil(8 * float(x.var(0).max()) / diffusivity(problem) / dt))
    stepper = Stepper(problem, dt, random)
    for _ in range(steps):
        x = stepper(x, problem.equation.generator(x)).x
    rates = solution_functional(
        problem, simulate(x, stepper, problem.equation.generator, steps)
    ).value / (steps * dt)
    size = float(problem.equation.at(x).source.abs().mean() + rates.abs().mean())
    return float(rates.mean()), float(rates.std()) / math.sqrt(len(x)), 0.2 * size
