"""Paths of a problem with time, which all end when the time is up."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import count

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.geometry.domain import BoundaryPoints, Domain
from martnet_cli.jets.generator import Diffusion, Generator
from martnet_cli.paths.scales import drift_time, exit_time
from martnet_cli.paths.step import Step, Stepper
from martnet_cli.paths.tempo import tempo_of
from martnet_cli.problem.problem import Problem

Motion = Callable[[Tensor], Generator]
MAX_STEPS = 1500


def in_space(generator: Generator) -> Generator:
    """Without the time coordinate."""
    value, drift = generator.diffusion.value, generator.drift
    assert drift is not None
    if value.ndim > 1:
        value = value[:, :-1] if value.ndim == 2 else value[:, :-1, :-1]
    return Generator(Diffusion(value, generator.diffusion.dim - 1), drift[:, :-1])


def clocked(problem: Problem, motion: Motion, dt: float) -> Motion:
    """For `simulate`, from the far end: each call is one step later."""
    time, steps = problem.horizon, count()
    return lambda x: in_space(motion(time.at(x, max(time.length - dt * next(steps), dt / 2))))


def step_count(problem: Problem, least: int) -> int:
    """More where paths leave, or a drift acts, in a small part of the time, and for events."""
    quickest = min(exit_time(problem), 8 * drift_time(problem))
    steps = math.ceil(least * max(1, problem.horizon.length / quickest))
    tempo = tempo_of(problem)
    return min(MAX_STEPS, (steps if tempo.is_even else 2 * steps) + tempo.steps)


class TimedStepper:
    """It takes points of space and time to the given end in a number of `steps`.

    The time that is left falls as cos^2(angle/2), for an angle that goes evenly from 0 to pi. So
    steps are short at both ends: a model may be rough at a point that all paths start from, and a
    smoothed kink is smooth in the root of that time. All this is on the clock of the problem's
    `Tempo`.
    """

    def __init__(self, problem: Problem, steps: int, random: Random) -> None:
        self.time, self.steps, self.taken = problem.horizon, steps, 0
        self.domain: Domain = self.time.domain
        self.in_space, self.tempo = Stepper(problem, 1.0, random), tempo_of(problem)

    def started(self, y: Tensor) -> Tensor:
        """The points, with at least a moment left."""
        return self.time.at(y[:, :-1], self.time.left(y).clamp_min(1e-12 * self.time.length))

    def next_dt(self, y: Tensor) -> Tensor:
        now, after = (math.cos(math.pi / 2 * (self.taken + n) / self.steps) for n in (0, 1))
        left = self.time.left(y)
        return (left - self.tempo.left(self.tempo.reading(left) * (after / now) ** 2)).clamp_min(0)

    def __call__(self, y: Tensor, generator: Generator) -> Step:
        dt = self.next_dt(y)
        step = self.in_space(y[:, :-1], in_space(generator).scaled(dt))
        step.x = self.time.at(step.x, (self.time.left(y) - step.fraction * dt).clamp_min(0))
        self.taken += 1
        return step

    def spans(self, y: Tensor, taken: Tensor) -> Tensor:
        """The time per step at states that were reached in `taken` steps: left*turn*tan(angle/2).

        With it, integrals are by the trapezoid rule in the angle. The first state has Euler and
        Maclaurin's correction, and the last leaves its half to the one before.
        """
        turn = math.pi / self.steps
        slopes = (turn / 2 * taken.to(y)).tan()
        slopes = torch.where(taken == 0, turn / 12, slopes)
        slopes = torch.where(taken == self.steps - 1, 1.5 * slopes, slopes)
        left = self.time.left(y).clamp_min(0)
        spans = turn * self.tempo.reading(left) * slopes / self.tempo.rate(left)
        return torch.where(taken < self.steps, spans, 0)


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
    stepper = TimedStepper(problem, steps, random)
    alive, y = torch.arange(len(y), device=y.device), stepper.started(y)
    for index in range(steps):
        generator, dt = motion(y), stepper.next_dt(y)
        span = stepper.spans(y, torch.full_like(alive, index)) / (1 if index else 2)
        step = stepper(y, generator)
        touched, contacts = (step.face >= 0).nonzero()[:, 0], None
        if len(touched):
            points, valid = stepper.domain.touch(step.x[touched], step.face[touched])
            touched, contacts = touched[valid], points[valid]
        last = index == steps - 1
        yield Stage(alive, y, generator, dt, span, step, step.x, contacts, touched, last)
        alive, y = alive[~step.exited], step.x[~step.exited]
        if not len(alive):
            return
