"""Paths of a problem with time, which all end when the time is up."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import count

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.formulas.operator import Diffusion, Generator
from martnet_cli.geometry.domain import BoundaryPoints
from martnet_cli.geometry.space_time import boundary_with_time
from martnet_cli.paths.scales import drift_time, exit_time
from martnet_cli.paths.step import Step, Stepper
from martnet_cli.problem.problem import Problem

Motion = Callable[[Tensor], Generator]
MOST_STEPS = 1500


def in_space(generator: Generator) -> Generator:
    """Without the time coordinate."""
    value, drift = generator.diffusion.value, generator.drift
    assert drift is not None
    value = value[:, :-1] if value.ndim == 2 else value[:, :-1, :-1]
    return Generator(Diffusion(value, generator.diffusion.dim - 1), drift[:, :-1])


def clocked(problem: Problem, motion: Motion, dt: float) -> Motion:
    """For `simulate`, from the far end: each call is one step later."""
    time, steps = problem.horizon, count()
    return lambda x: in_space(motion(time.at(x, max(time.length - dt * next(steps), dt / 2))))


def step_count(problem: Problem, least: int) -> int:
    """More where paths leave, or a drift acts, in a small part of the time."""
    quickest = min(exit_time(problem), 8 * drift_time(problem))
    return min(MOST_STEPS, math.ceil(least * max(1, problem.horizon.length / quickest)))


@dataclass(frozen=True)
class Stage:
    """One step of the paths that are `alive`, from the points `y`, which takes the time `dt`.

    `span` is the weight of y in an integral over time. `contacts` are where the paths `touched` the
    boundary, and `end` is where all of them are after the step.
    """

    alive: Tensor
    y: Tensor
    generator: Generator
    dt: Tensor
    span: Tensor
    step: Step
    end: Tensor
    contacts: BoundaryPoints | None
    touched: Tensor
    last: bool


def stages(
    problem: Problem, y: Tensor, steps: int, motion: Motion, random: Random
) -> Iterator[Stage]:
    """The time that is left falls as cos^2, so steps are short at both ends: a model may be rough
    at a point that all paths start from, and a smoothed kink is smooth in the root of that time.

    Integrals are by the trapezoid rule in the angle, with the last value taken from the one before.
    """
    time, stepper = problem.horizon, Stepper(problem, 1.0, random)
    alive, whole = (
        torch.arange(len(y), device=y.device),
        time.left(y).clamp_min(1e-12 * time.length),
    )
    y = time.at(y[:, :-1], whole)
    for index in range(steps):
        angle, turn, last = math.pi * index / steps, math.pi / steps, index == steps - 1
        dt, generator = whole[alive] * (math.cos(angle) - math.cos(angle + turn)) / 2, motion(y)
        span = whole[alive] * turn / 2 * (math.sin(angle) * (1 + last / 2) if index else turn / 12)
        step = stepper(y[:, :-1], in_space(generator).scaled(dt))
        end, touched = (
            time.at(step.x, (time.left(y) - step.fraction * dt).clamp_min(0)),
            (step.face >= 0).nonzero()[:, 0],
        )
        contacts = None
        if len(touched):
            points, valid = problem.domain.touch(step.x[touched], step.face[touched])
            touched = touched[valid]
            contacts = boundary_with_time(points[valid], end[touched, -1])
        yield Stage(alive, y, generator, dt, span, step, end, contacts, touched, last)
        alive, y = alive[~step.exited], end[~step.exited]
        if not len(alive):
            return
