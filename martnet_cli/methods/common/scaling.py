"""The units of a boundary value problem, taken from its domain and data alone."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.geometry.ball import Ball
from martnet_cli.geometry.box import Box
from martnet_cli.paths.scales import diffusivity, exit_time
from martnet_cli.problem.interfaces import trapping
from martnet_cli.problem.problem import Problem
from martnet_cli.problem.traits import boundary_survey, faces_by_condition, sample_count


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


def _rms(values: Tensor) -> float:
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
        _rms(fixed - shift),
        time * _rms(equation.integrand(at, u, flat) * trapping(problem, x)),
        _rms((flux_value - flux_rate * shift) / (1 / length + flux_rate.abs())),
    )
    scale = math.hypot(*sizes) or abs(shift) or 1.0
    return Scales(shift, scale, time, length, exit_after * float(-rate.clamp_max(0).mean()))


def built_in_condition(problem: Problem) -> dict[str, Any] | None:
    """The faces for `Bump`, if u is one constant on the whole boundary and u/B can be smooth.

    At the edges of a box that needs a source that vanishes there. Up to three dimensions the
    edges matter little; beyond, nearly every point is near one.
    """
    shape = problem.domain.simple
    if not problem.domain.bounded or problem.boundary.reflects or shape is None:
        return None
    if not has_constant_data(problem):
        return None
    if isinstance(shape, Box) and problem.dim > 3:
        x, value = _probes(problem), problem.boundary.at(boundary_survey(problem)[:1]).value
        source = _source(problem, x, value)
        x[:, :2] = shape.low[:2]
        if _source(problem, x, value) > 1e-9 * source:
            return None
    return vars(faces_by_condition(problem)) if isinstance(shape, Box | Ball) else None


def has_constant_data(problem: Problem) -> bool:
    """Whether u is one constant wherever it is fixed, and that is on whole faces."""
    conditions, faces = problem.boundary.at(boundary_survey(problem)), faces_by_condition(problem)
    data = conditions.value[conditions.fixed]
    if not len(data) or set(faces.fixed) & set(faces.free):
        return False
    source = exit_time(problem) * _source(problem, _probes(problem), data[0])
    return bool(data.max() - data.min() <= 1e-12 * max(source, float(data.abs().max())))


def _probes(problem: Problem) -> Tensor:
    return problem.region.mixture(sample_count(problem, 256), Random(problem.device, "edges"))


def _source(problem: Problem, x: Tensor, value: Tensor) -> float:
    at = problem.equation.at(x)
    return _rms(problem.equation.integrand(at, value.expand(len(x)), torch.zeros_like(x)))
