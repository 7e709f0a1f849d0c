"""The error of a model, without an exact solution.

The error solves the linearised equation, with the residual as its source and the boundary misfit as
its data. So the martingale's defect, summed along whole paths from x, has the error at x as its
mean, and the product of two independent sums has its square.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.geometry.domain import BoundaryPoints
from martnet_cli.methods.common.scaling import find_scales
from martnet_cli.methods.conditional.defect import Defect
from martnet_cli.networks.field import Field
from martnet_cli.networks.jet import draw_frame
from martnet_cli.paths.feynman_kac import Functional, accumulate
from martnet_cli.paths.paths import Paths, simulate
from martnet_cli.paths.scales import diffusivity
from martnet_cli.paths.step import Stepper
from martnet_cli.problem.boundary import Conditions
from martnet_cli.problem.operator import Generator
from martnet_cli.problem.problem import Problem
from martnet_cli.problem.traits import is_floating

POOR, POOR_AGAINST_SPREAD = 0.01, 0.1
LARGEST_LINEARISED = 0.3
_GROWS = (
    "the term in u makes errors grow along paths about as fast as paths leave, so the "
    "Feynman-Kac formula has no finite variance here"
)


class NoEstimateError(Exception):
    """The theory does not hold. The message completes 'There is no estimate, because ...'."""


@dataclass(frozen=True)
class Effort:
    """`steps` resolve the time over which a residual acts. Paths run until `cutoff` of their
    weight is left, and the defect is evaluated at about `looks` places of each in that time."""

    points: int
    repeats: int
    steps: int
    looks: float
    cutoff: float
    most_steps: int


THOROUGH = Effort(points=256, repeats=128, steps=48, looks=12, cutoff=0.002, most_steps=50_000)


def effort_after(steps: int, problem: Problem) -> Effort:
    """In proportion to the training that went before, which keeps it a small part of the run."""
    paths = min(16_384, 768 + 1.3 * steps) * min(1.0, (60 / problem.dim) ** 0.5)
    if problem.has_endless_paths or problem.equation.nonlinear_in_gradient:
        paths /= 3  # these paths are longer, or need the network at every step
    # In low dimension the residual is rough and cancels, which takes many paths from each point.
    if problem.dim <= 4:
        return Effort(
            32, max(64, int(paths / 16)), 10 if steps < 1000 else 16, 4, 0.05, 400 + steps // 4
        )
    points = 48 if paths < 4000 else 96
    return Effort(
        points, max(4, int(paths / points)), 10 if paths < 4000 else 16, 4, 0.05, 400 + steps // 4
    )


class ErrorField:
    """Samples of the model's error at given points."""

    def __init__(self, problem: Problem, model: Field, effort: Effort, random: Random) -> None:
        self.problem, self.effort, self.random = problem, effort, random
        self.defect, self.time = Defect(problem, model), find_scales(problem).time
        self.floating = is_floating(problem)
        x = problem.region.uniform(256, random)
        self.mixing_time = 4 * float(x.var(0).max()) / diffusivity(problem)

    def samples(self, points: Tensor) -> Tensor:
        """(points, repeats). In a floating problem they are known only up to one constant."""
        x = points.repeat_interleave(self.effort.repeats, 0)
        total, weight = x.new_zeros(len(x)), x.new_ones(len(x))
        alive, time, settled = torch.arange(len(x), device=x.device), 0.0, None
        horizon = self.mixing_time * (1 if self.effort.cutoff > 0.01 else 3)
        for dt, steps in self._segments():
            paths = simulate(
                x, Stepper(self.problem, dt, self.random), self._generator, steps, dtype=x.dtype
            )
            found = self._functional(paths, max(1.0, time / self.time))
            if not found.largest_discount * weight[alive].max() < 30:
                raise NoEstimateError(_GROWS)
            total[alive] += weight[alive] * found.value
            weight[alive] *= found.remaining
            going, time = ~paths.exited, time + dt * steps
            alive, x = alive[going], paths.x(paths.last[going])
            if weight.mean() < self.effort.cutoff or (self.floating and time > horizon):
                break
            if settled is None and time > horizon:
                settled = float(total.mean()), float(weight.mean())
            elif settled is not None and time > 1.6 * horizon:
                # Paths have forgotten their start, so what is left goes on as the last stretch did.
                if weight.mean() >= settled[1]:
                    raise NoEstimateError(_GROWS)
                total += weight * (total.mean() - settled[0]) / (settled[1] - weight.mean())
                break
        if not total.isfinite().all():
            raise NoEstimateError("the residual is not finite everywhere")
        return total.view(len(points), -1)

    def _segments(self) -> Iterator[tuple[float, int]]:
        """Short steps come first, since a rough residual matters only next to the start."""
        dt = self.time / self.effort.steps
        yield from ((dt / 32, 4), (dt / 8, 3), (dt / 2, 3))
        for _ in range(self.effort.most_steps // self.effort.steps):
            yield dt, self.effort.steps
        raise NoEstimateError(
            "paths take too many steps to cross the domain (`martnet verify` allows more)"
        )

    def _generator(self, x: Tensor) -> Generator:
        if self.problem.equation.nonlinear_in_gradient:
            return self.defect.linearised(x).generator
        return self.problem.equation.generator(x)

    def _functional(self, paths: Paths, age: float) -> Functional:
        """The defect is evaluated at a random share of the states, weighted to make up for it."""
        problem, model, x = self.problem, self.defect.model, paths.x()
        share = min(1.0, max(self.effort.looks * paths.dt / self.time, 0.1) / age)
        source = x.new_zeros(len(x))
        inside = (paths.face < 0) | (paths.local_time > 0)
        for rows in (
            (inside & (self.random.uniform(len(x)) < share))
            .nonzero()[:, 0]
            .split(min(512, model.chunk))
        ):
            if len(rows):
                frame = draw_frame(
                    problem.dim, problem.dim if problem.dim <= 24 else 12, self.random
                )
                source[rows] = self.defect.residual(x[rows], frame) / share
        if problem.equation.nonlinear_in_value:
            rate = torch.cat([self.defect.linearised(part).rate for part in x.split(model.chunk)])
        else:
            rate = torch.cat([problem.equation.at(part).rate for part in x.split(16 * model.chunk)])

        def conditions(points: BoundaryPoints) -> Conditions:
            met = problem.boundary.at(points)
            chance = torch.where(met.fixed, 1.0, share)
            looked = self.random.uniform(len(chance)) < chance
            value = torch.zeros_like(met.value)
            value[looked] = self.defect.misfit(points[looked]).value
            return replace(met, value=value / chance)

        return accumulate(paths, rate, source, conditions)


def estimate_error(problem: Problem, model: Field, effort: Effort, seed: int) -> dict[str, Any]:
    """Entries for summary.json."""
    random = Random(problem.device, "estimate", seed)
    field = ErrorField(problem, model, effort, random)
    u = model.evaluate(problem.region.uniform(max(256, min(1024, 200_000 // problem.dim)), random))
    try:
        x = problem.region.uniform(effort.points, random)
        samples = field.samples(x)
        if field.floating:
            samples = samples - samples.mean()
        noise = samples.var(1) / effort.repeats
        squares = samples.mean(1).square() - noise
        # An error that is lost in the noise is reported as the size of that noise.
        floor = float((2 * noise.square().sum()).sqrt()) / effort.points
        error = math.sqrt(max(float(squares.mean()), floor))
        # The solution's mean square is the model's, with what the error takes from it or adds.
        change = error**2 - 2 * float((model.evaluate(x)[:, 0] * samples.mean(1)).mean())
        own = float(u.square().mean())
        relative = error / (math.sqrt(max(own + change, 0.1 * own)) + 1e-300)
        if not problem.equation.is_linear and relative > LARGEST_LINEARISED:
            raise NoEstimateError(
                "the answer is too poor for the nonlinear equation to be linearised about it"
            )
    except NoEstimateError as reason:
        warning = f"The error was not estimated, because {reason}. The answer is unchecked."
        return {"error_estimate": None, "error_estimate_reason": str(reason), "warnings": [warning]}
    warnings, spread = [], float(u.std())
    if relative > POOR or (error > POOR_AGAINST_SPREAD * spread and relative > 1e-6):
        warnings.append(
            f"This answer is poor: its error is about {relative:.2%} of the solution's size and "
            f"{error / (spread + 1e-300):.0%} of its variation. Raise trainer.steps, or see "
            "`martnet check` for how the problem was read."
        )
    return {"error_estimate": relative, "warnings": warnings}
