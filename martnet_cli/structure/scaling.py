"""The units of a boundary value problem, taken from its domain and data alone."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.paths.scales import diffusivity, exit_time
from martnet_cli.problem.interfaces import trapping
from martnet_cli.problem.problem import Problem
from martnet_cli.problem.traits import boundary_survey, sample_count


@dataclass(frozen=True)
class Scales:
    """u is about shift +- scale. A residual acts on it for `time`, and a flux over `length`.

    `growth` is how much the rate can amplify a change during that time.
    """

    shift: float
    scale: float
    time: float
    length: float
    growth: float


def finite_rms(values: Tensor) -> float:
    values = values[values.isfinite()]
    return float(values.square().mean().sqrt()) if len(values) else 0.0


def find_scales(problem: Problem) -> Scales:
    equation, exit_after = problem.equation, exit_time(problem)
    x = problem.region.mixture(sample_count(problem, 1024), Random(problem.device, "scales"))
    at, length = equation.at(x), math.sqrt(diffusivity(problem) * exit_after)
    # The constant that best meets the conditions and the equation.
    pull, stiffness = -(at.rate * at.source).mean(), at.rate.square().mean()
    fixed = flux_rate = flux_value = x.new_zeros(0)
    if problem.domain.bounded:
        conditions = problem.boundary.at(points := boundary_survey(problem))
        fixed, free = conditions.value[conditions.fixed], conditions[~conditions.fixed]
        flux_rate, flux_value = (
            free.rate,
            free.value * trapping(problem, points.x[~conditions.fixed]),
        )
    if len(fixed):
        shift = float(fixed.mean() if fixed.min() < fixed.max() else fixed[0])
    else:
        if len(flux_rate):
            pull += (length / exit_after) ** 2 * (flux_rate * flux_value).mean()
            stiffness += (length / exit_after) ** 2 * flux_rate.square().mean()
        shift = float(pull / stiffness) if stiffness > 0 else 0.0
    u, flat = torch.full_like(at.rate, shift), torch.zeros_like(x)
    if not equation.integrand(at, u, flat).isfinite().all():
        shift += 1.0
        u += 1.0
    rate = equation.linearised(at, u, flat).rate.nan_to_num(0, 0, 0)
    time = 1 / (1 / exit_after + max(0.0, float(rate.mean())))
    sizes = (
        finite_rms(fixed - shift),
        time * finite_rms(equation.integrand(at, u, flat) * trapping(problem, x)),
        finite_rms((flux_value - flux_rate * shift) / (1 / length + flux_rate.abs())),
    )
    scale = math.hypot(*sizes) or abs(shift) or 1.0
    return Scales(shift, scale, time, length, exit_after * float(-rate.clamp_max(0).mean()))
