"""The error of a model, without an exact solution.

The error solves the linearised equation, with the residual as its source and the boundary misfit as
its data. So the martingale's defect, summed along whole paths from x, has the error at x as its
mean, and the product of two independent sums has its square.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.formulas.operator import Generator
from martnet_cli.geometry.domain import BoundaryPoints
from martnet_cli.methods.common.frames import FULL_FRAME_DIM
from martnet_cli.methods.common.scaling import find_scales
from martnet_cli.methods.conditional.defect import Defect
from martnet_cli.methods.conditional.weights import seam_weight
from martnet_cli.networks.field import Field
from martnet_cli.networks.jet import draw_frame
from martnet_cli.paths.feynman_kac import Functional, accumulate
from martnet_cli.paths.paths import Paths, simulate
from martnet_cli.paths.scales import diffusivity, drift_time, exit_time
from martnet_cli.paths.skew import deviations
from martnet_cli.paths.step import Stepper
from martnet_cli.problem.boundary import Conditions
from martnet_cli.problem.idle import without_idle
from martnet_cli.problem.interfaces import Interface, find_interfaces
from martnet_cli.problem.pace import paced
from martnet_cli.problem.problem import Problem
from martnet_cli.problem.spots import Spot
from martnet_cli.problem.traits import is_floating

LARGEST_DISCOUNT, LEAST_REPEATS, LEAST_SHARE = 30.0, 3, 0.1

STIFF = 2.0
"""A stretch of steps lasts at most this many times the drift's own time."""
FINER_AT_SEAMS = 5
"""This many times the steps keep each to about a third of the distance to a seam."""
GROWTH = 1.3
"""Of the time step from one stretch of steps to the next, while it may grow."""
NOISE = 0.4
"""Rounds of paths are added until the noise is under this share of the mean square error."""
_GROWS = (
    "the term in u makes errors grow along paths about as fast as paths leave, so the "
    "Feynman-Kac formula has no finite variance here"
)


class NoEstimateError(Exception):
    """The theory does not hold. The message completes 'There is no estimate, because ...'."""


@dataclass(frozen=True)
class Effort:
    """`steps` resolve the time over which a residual acts. Paths run until `cutoff` of their
    weight is left, and the defect is evaluated at about `looks` places of each in that time.
    Up to `rounds` times the `repeats` are taken, while the error is lost in the noise."""

    points: int
    repeats: int
    steps: int
    looks: float
    cutoff: float
    most_steps: int
    rounds: int = 1


THOROUGH = Effort(256, repeats=128, steps=48, looks=12, cutoff=0.002, most_steps=50_000)


def effort_after(steps: int, problem: Problem) -> Effort:
    """In proportion to the training that went before, which keeps it a small part of the run."""
    paths = min(16_384, 768 + 1.3 * steps) * min(1.0, (60 / problem.dim) ** 0.5)
    if problem.has_endless_paths or not problem.equation.is_linear:
        paths /= 3  # these paths are longer, or need the network at every step
    # In low dimension the residual is rough and cancels, which takes many paths and looks.
    if problem.dim <= 4:
        points, looks, fine = 64 if steps < 4000 else 192, 12, steps >= 1000
        repeats = max(32, int(2 * paths / points))
    else:
        points, looks, fine = 48 if paths < 4000 else 96, 4, paths >= 4000
        repeats = max(4, int(paths / points))
    rounds = 4 if steps < 4000 else 2
    return Effort(points, repeats, 16 if fine else 10, looks, 0.05, 4000, rounds)


@dataclass(frozen=True)
class Measurement:
    """The mean `error` at the points `x`, the RMS of the error, and the `noise` in that."""

    x: Tensor
    error: Tensor
    rms: float
    noise: float


class ErrorField:
    """Samples of the model's error at given points.

    The equation is multiplied by the model's weight beside its seams. That bounds the residual
    there, and slows paths down as far as they need to resolve the seam.
    """

    def __init__(
        self,
        problem: Problem,
        model: Field,
        effort: Effort,
        random: Random,
        apart: Sequence[Spot] = (),
    ) -> None:
        """The residual around the spots that are set `apart` is left out."""
        self.apart, problem = apart, without_idle(problem, tuple(model.spec.get("idle", ())))
        self.problem, self.effort, self.random = (problem := paced(problem)), effort, random
        self.defect, self.time = Defect(problem, model), find_scales(problem).time
        self.floating, self.steps_taken = is_floating(problem), 0
        x = problem.region.uniform(256, random)
        self.mixing_time = 4 * float(x.var(0).max()) / diffusivity(problem)

    def measure(self) -> Measurement:
        """On uniform points. An error that is lost in the noise counts as the size of the noise.

        One that stands well above it may still be gathered in a few places. So it is measured again
        with as many paths, spread over as many points as the noise allows.
        """
        effort = self.effort
        found = self._measure(effort.points, effort.repeats, effort.rounds)
        share = (2 * found.noise**2 / (NOISE * found.rms**2 + 1e-300)) ** 2
        repeats = max(LEAST_REPEATS, math.ceil(share * effort.repeats))
        if effort.rounds == 1 or 2 * repeats > effort.repeats or self._has_gone_far():
            return found
        return self._measure(effort.points * effort.repeats // repeats, repeats, 1)

    def _measure(self, points: int, repeats: int, most_rounds: int) -> Measurement:
        (x, weights), rounds = self._weighted_points(points), []
        while True:
            rounds.append(self.samples(x, repeats))
            samples = torch.cat(rounds, 1)
            if self.floating:
                samples = samples - samples.mean()
            variances = weights * samples.var(1) / samples.shape[1]
            squares = weights * samples.mean(1).square() - variances
            # Two figures for the standard error of their mean. One stray path inflates the first,
            # and an error that varies from point to point the second.
            errors = (2 * variances.square().mean()).sqrt(), squares.std()
            square, noise = float(squares.mean()), float(min(errors)) / len(x) ** 0.5
            if noise <= NOISE * square or len(rounds) == most_rounds or self._has_gone_far():
                return Measurement(x, samples.mean(1), max(square, noise) ** 0.5, noise**0.5)

    def points(self, count: int) -> Tensor:
        return self.problem.region.uniform(count, self.random)

    def _weighted_points(self, count: int) -> tuple[Tensor, Tensor]:
        return (x := self.points(count)), x.new_ones(count)

    def _has_gone_far(self) -> bool:
        return 4 * self.steps_taken > self.effort.most_steps

    def samples(self, points: Tensor, repeats: int) -> Tensor:
        """(points, repeats). In a floating problem they are known only up to one constant."""
        x = points.repeat_interleave(repeats, 0)
        total, weight = x.new_zeros(len(x)), x.new_ones(len(x))
        alive, time, settled = torch.arange(len(x), device=x.device), 0.0, None
        horizon = self.mixing_time * (1 if self.effort.cutoff > 0.01 else 3)
        for dt, steps in self._segments():
            stepper = Stepper(self.problem, dt, self.random)
            paths = simulate(x, stepper, self._generator, steps, dtype=x.dtype)
            found = self._functional(paths, max(1.0, time / self.time))
            if not found.largest_discount * weight[alive].max() < LARGEST_DISCOUNT:
                raise NoEstimateError(_GROWS)
            total[alive] += weight[alive] * found.value
            weight[alive] *= found.remaining
            going, time = ~paths.exited, time + dt * steps
            alive, x = alive[going], paths.x(paths.last[going])
            self.steps_taken += steps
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
        """Short steps come first, since a rough residual matters only next to the start.

        Paths that outlast a strong damping are where it is weak, so their steps grow with their
        age.
        """
        steps, longest = self.effort.steps, STIFF * drift_time(self.problem)
        if self.defect.model.network.gates.clearance(self.problem.region.deepest[None]) is not None:
            steps *= FINER_AT_SEAMS
        span, longest = min(self.time, longest), min(exit_time(self.problem), longest)
        yield from ((span / steps / 32, 4), (span / steps / 8, 3), (span / steps / 2, 3))
        for _ in range(self.effort.most_steps // steps):
            yield span / steps, steps
            span = min(longest, GROWTH * span)
        raise NoEstimateError(
            "paths take too many steps to cross the domain (`martnet verify` allows more)"
        )

    def _generator(self, x: Tensor) -> Generator:
        if self.problem.equation.nonlinear_in_gradient:
            generator = self.defect.linearised(x).generator
        else:
            generator = self.problem.equation.generator(x)
        return generator.scaled(seam_weight(self.defect.model, x))

    def _functional(self, paths: Paths, age: float) -> Functional:
        """The defect is evaluated at a random share of the states, weighted to make up for it."""
        problem, model, x = self.problem, self.defect.model, paths.x()
        share = min(1.0, max(self.effort.looks * paths.dt / self.time, LEAST_SHARE) / age)
        source = x.new_zeros(len(x))
        inside = (paths.face < 0) | (paths.local_time > 0)
        for spot in self.apart:
            inside &= (x - spot.x).norm(dim=1) > spot.reach(problem.domain.size)
        looked = (inside & (self.random.uniform(len(x)) < share)).nonzero()[:, 0]
        for rows in looked.split(min(512, model.chunk)):
            if len(rows):
                source[rows] = self.defect.residual(x[rows], self._frame()) / share
        for interface in find_interfaces(problem):
            source[looked] += self._at_interface(interface, x[looked], paths.dt) / share

        def conditions(points: BoundaryPoints) -> Conditions:
            met = problem.boundary.at(points)
            chance = torch.where(met.fixed, 1.0, share)
            looked = self.random.uniform(len(chance)) < chance
            value = torch.zeros_like(met.value)
            value[looked] = self.defect.misfit(points[looked]).value
            return replace(met, value=value / chance)

        pace = seam_weight(model, x)
        return accumulate(paths, pace * self.defect.rate(x), pace * source, conditions)

    def _at_interface(self, interface: Interface, x: Tensor, dt: float) -> Tensor:
        """The flux's jump, as a source in a band of half a step's width w on either side.

        With the conductances c and the deviations s, the martingale drifts by jump/(sum of c/s) for
        each unit of local time, which is the time in the band over 2w.
        """
        (gap, normal), width, source = interface.gap(x), dt**0.5 / 2, x.new_zeros(len(x))
        deviation = self.problem.equation.generator(x).diffusion.along(normal).sqrt()
        rows = (gap.abs() < width * deviation).nonzero()[:, 0]
        if len(rows):
            crossings, valid = interface.nearest(self.problem, x[rows])
            conductance = crossings.conductance
            speed = conductance.sum(0) / (conductance / deviations(self.problem, crossings)).sum(0)
            source[rows] = torch.where(valid, speed * self.defect.flux_jump(crossings), 0) / (
                2 * width
            )
        return source

    def _frame(self) -> Tensor:
        """The covariation of gates with the body would be noisier than the rest of the residual."""
        dim = self.problem.dim
        whole = dim <= (FULL_FRAME_DIM if self.defect.model.network.gates else 48)
        return draw_frame(dim, dim if whole else 12, self.random)
