"""Where and when a model with time is tested."""

import itertools
import math

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.jets.generator import Generator
from martnet_cli.methods.conditional.defect import Defect
from martnet_cli.methods.conditional.timed.relative import RelativeDefect
from martnet_cli.paths.paths import Paths, simulate
from martnet_cli.paths.plan import TIME_STEPS
from martnet_cli.paths.scales import exit_time
from martnet_cli.paths.step import Stepper
from martnet_cli.paths.tempo import tempo_of
from martnet_cli.paths.timed import clocked, step_count
from martnet_cli.problem.equation import Equation
from martnet_cli.problem.problem import Problem

LATE, AHEAD = 0.25, 0.15
"""This share of the states is of paths that left the region later than the far end, so that it is
covered at all times. The others are ahead of their time by up to this share of it, as a margin."""
IN_DOMAIN, BESIDE = 0.7, 0.3
"""In a bounded domain: the share of states from anywhere in it, and of those beside its walls."""
GAINS = (0.0, 0.5, 0.8, 1.0, 1.0, 1.0, 1.0, 1.2)
"""Paths take these multiples of the model's control, and so explore around it."""
LONGEST_PUSH = 3.0
"""A step's control moves a path at most this many times as far as its noise."""
WILDEST = 10.0
"""A named control is at most this many times the size that nine paths in ten stay under. Where a
model has hardly any curvature, its best control is huge."""
HELD_STEPS = 4
"""Paths keep named controls for so many steps, since finding them takes the model's Hessian. Those
without bounds are not kept: a wild one would carry its path too far."""
BOLDER = 3.0
"""Polynomials stray just beyond the states that they were fitted to, and one such path in a
thousand can hold most of a point's error. So some paths have 1 + this/sqrt(d) times the noise."""


def draw_left(problem: Problem, count: int, random: Random) -> Tensor:
    """Times that are left. They crowd to both ends, and some to a small part of a lifetime or to
    brief events."""
    length, unit = problem.horizon.length, 1e-4 + (1 - 1e-4) * random.uniform(count)
    early = min(length, 8 * exit_time(problem)) * unit**3
    spread = tempo_of(problem).left(length * (math.pi / 2 * unit).sin() ** 2)
    return torch.where(random.uniform(count) < 0.7, spread, early)


def timed_states(problem: Problem, paths: Paths, count: int, random: Random) -> Tensor:
    time, left = problem.horizon, draw_left(problem, count, random)
    age, unit = time.length - left, random.uniform(count) ** 3
    age = torch.where(random.uniform(count) < LATE, age * unit, age + AHEAD * time.length * unit)
    which, steps = random.integers(len(paths), count), age / paths.dt
    first, last = paths.first[which], paths.last[which] - paths.exited[which].long()
    before, after = (paths.x((first + steps.long() + more).minimum(last)) for more in (0, 1))
    x = before.lerp(after, steps.frac().sqrt()[:, None])  # a path spreads as the root of the time
    x = torch.where(problem.domain.inside(x)[:, None], x, before)
    if problem.domain.kind != "space":
        x = torch.where(
            random.uniform(count, 1) < IN_DOMAIN, problem.region.mixture(count, random), x
        )
    if problem.domain.bounded:
        edge = problem.region.surface.sample(count, random, balance=0.5)
        # On the wall itself a coefficient may be 0/0, as at the centre of polar coordinates.
        near = edge.x - problem.domain.probe * edge.normal
        variance = problem.equation.generator(near).diffusion.along(edge.normal)
        deviation = (variance * left.clamp_max(exit_time(problem))).sqrt()
        beside = edge.x - (2 * deviation * random.uniform(count))[:, None] * edge.normal
        chosen = (random.uniform(count) < BESIDE * IN_DOMAIN) | ~problem.domain.inside(x)
        x = torch.where((chosen & problem.domain.inside(beside))[:, None], beside, x)
    return time.at(x, left)


def draw_times(problem: Problem, count: int, random: Random) -> Tensor:
    time = problem.horizon
    return time.given - time.direction * draw_left(problem, count, random)


def _exploring(defect: Defect, gains: Tensor) -> Equation:
    """For the steps of one set of paths: these multiples of the best controls, as far as their
    bounds allow."""
    equation, steps, held = defect.equation, itertools.count(), gains[:0]
    if equation.controls and equation.controls.is_dear:
        equation = defect.problem.equation

    def policy(y: Tensor) -> Tensor:
        nonlocal held
        assert equation.controls is not None and equation.policy is not None
        bounds = equation.controls.bounds(y)
        may_hold = len(y) == len(held) and (bounds.high - bounds.low).isfinite().all()
        if next(steps) % HELD_STEPS == 0 or not may_hold:
            best = equation.policy(y)
            most = WILDEST * best.abs().quantile(0.9, dim=0)
            held = gains[: len(y)] * best.clamp(-most, most)
        return held.clamp(bounds.low, bounds.high)

    return equation.with_policy(policy)


def fresh_paths(
    problem: Problem, defect: Defect | None, count: int, random: Random, bold: bool = False
) -> Paths:
    """With a control they follow the one that the model implies. Some may be `bold`.

    Those of a density go where its mass is.
    """
    time, steps = problem.horizon, min(4 * TIME_STEPS, step_count(problem, TIME_STEPS))
    count = max(16, min(count, 6_000_000 // (steps * problem.dim)))
    dt, gains = time.length / steps, time.domain.low.new_tensor(GAINS).repeat(count)[:, None]

    relative = (
        RelativeDefect(problem, defect.model) if defect and defect.model.is_relative else None
    )
    if relative:
        gains = torch.ones_like(gains)
    exploring = _exploring(defect, gains) if defect and problem.equation.controls else None
    noise = gains.new_ones(count)
    if bold:
        noise[:: len(GAINS) + 1] = 1 + BOLDER / problem.dim**0.5

    def motion(y: Tensor) -> Generator:
        own = steered(y)
        return Generator(own.scaled(noise[: len(y)]).diffusion, own.drift) if bold else own

    def steered(y: Tensor) -> Generator:
        if exploring:
            return exploring.generator(y)
        own = problem.equation.generator(y)
        if defect is None or not (relative or problem.equation.nonlinear_in_gradient):
            return own
        drift = (relative or defect).motion(y).drift
        assert drift is not None and own.drift is not None
        push = (gains[: len(y)] * (drift - own.drift)).nan_to_num(0, 0, 0)
        most = LONGEST_PUSH * (own.diffusion.diagonal().sum(1, keepdim=True) / dt).sqrt()
        return own.pushed(push * (most / (push.norm(dim=1, keepdim=True) + 1e-300)).clamp_max(1))

    x = (
        relative.where_mass_is(count, 1.0, random).x[:, :-1]
        if relative
        else time.starts(count, random)
    )
    return simulate(x, Stepper(problem, dt, random), clocked(problem, motion, dt), steps)
