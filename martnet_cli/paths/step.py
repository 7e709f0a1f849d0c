"""One Euler-Maruyama step that stops or reflects at the boundary.

Looking at grid times alone misses paths that leave and come back, a bias of order sqrt(dt). So a
step is treated as a Brownian bridge: from distance a to distance b of a face, with variance v along
the normal, it touches the face with probability exp(-2ab/v), at a time whose odds are inverse
Gaussian. Reflecting faces mirror the step (Bossy, Gobet and Talay, 2004), and the distance that
this moves it is the local time gained. Both leave a bias of order dt.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.geometry.box import Box
from martnet_cli.jets.generator import Diffusion, Generator
from martnet_cli.paths.natural import held_back
from martnet_cli.paths.skew import skewed
from martnet_cli.problem.interfaces import find_interfaces
from martnet_cli.problem.problem import Problem

NEGLIGIBLE = 6.0
"""ab/v beyond which a touch, of probability under 1e-5, is not drawn for."""
WORTHWHILE = {"cpu": 100_000, "cuda": 16_000_000}
"""Numbers in an array, below which an operation costs less than its dispatch, on each device."""


@dataclass
class Step:
    """`face` is the face of exit or of reflection, else -1. `fraction` of dt has passed."""

    x: Tensor
    exited: Tensor
    fraction: Tensor
    face: Tensor
    local_time: Tensor

    @staticmethod
    def free(x: Tensor) -> "Step":
        """Whole steps to `x`, which have met no boundary."""
        ones = x.new_ones(len(x))
        return Step(x, ones == 0, ones, -ones.long(), 0 * ones)


@dataclass(frozen=True)
class Touches:
    """Steps (`rows`) that touched a `face`, from the gap `start` to the gap `end`."""

    rows: Tensor
    face: Tensor
    start: Tensor
    end: Tensor
    variance: Tensor
    dt: Tensor


def free_end(dt: Tensor, x: Tensor, generator: Generator, normals: Tensor) -> Tensor:
    """x + drift dt + sigma sqrt(dt) normals, which is where steps end if they meet nothing."""
    y = x.addcmul(generator.diffusion.noise(normals), dt.sqrt()[:, None])
    return y if generator.drift is None else y.addcmul_(generator.drift, dt[:, None])


class Stepper:
    def __init__(
        self, problem: Problem, dt: float, random: Random, absorb_all: bool = False
    ) -> None:
        self.domain, self.boundary = problem.domain, problem.boundary
        self.problem, self.dt, self.random = problem, dt, random
        self.interfaces = [] if absorb_all else find_interfaces(problem)
        self.reflects = problem.boundary.reflects and not absorb_all

    def __call__(self, x: Tensor, generator: Generator, normals: Tensor | None = None) -> Step:
        normals = self.random.normal(*x.shape) if normals is None else normals
        return self.over(x.new_full([1], self.dt), x, generator, normals)

    def over(self, dt: Tensor, x: Tensor, generator: Generator, normals: Tensor) -> Step:
        """Steps of these lengths, one for each point or one for all."""
        free = free_end(dt, x, generator, normals)
        y = self._skewed(x, free, generator.diffusion, dt)
        if self.domain.natural:
            y = held_back(self.domain, x, y, generator, dt)
        step = Step.free(y)
        if self.domain.bounded:
            before, after = self.domain.gaps(x), self.domain.gaps(y)
            if not self.reflects or self.boundary.may_absorb.any():
                touches = self._touches(x, before, after, generator.diffusion, dt)
                self.stop(step, x, free, touches, generator.diffusion)
            if self.reflects:
                self._reflect(step, x, before, after)
            if self.reflects or not self.domain.is_whole:
                # A step that slipped past every face at a corner is not taken.
                lost = ~(step.exited | self.domain.inside(self.domain.wrap(step.x)))
                step.x = torch.where(lost[:, None], x, step.x)
        step.x = self.domain.wrap(step.x)
        return step

    def _skewed(self, x: Tensor, y: Tensor, a: Diffusion, dt: Tensor) -> Tensor:
        for interface in self.interfaces:
            y = skewed(self.problem, interface, x, y, a, dt, self.random)
        return y

    def _touches(
        self, x: Tensor, before: Tensor, after: Tensor, a: Diffusion, dt: Tensor
    ) -> Touches:
        product = before * after
        widest = a.value if a.is_scalar else a.matrix().abs().sum(2).amax(1)
        near = product < (NEGLIGIBLE * dt * widest)[:, None]
        near &= self.boundary.may_absorb if self.reflects else ~self.domain.silent
        rows, face = near.nonzero().unbind(1)
        dt = dt.expand(len(x))[rows]
        if a.is_scalar:
            variance = dt * a[rows].value
        else:
            variance = dt * a[rows].along(self.domain.surface_normal(x[rows], face))
        touched = self.random.uniform(len(rows)) < (-2 * product[rows, face] / variance).exp()
        rows, face = rows[touched], face[touched]
        gaps = before[rows, face], after[rows, face]
        return Touches(rows, face, *gaps, variance[touched], dt[touched])

    def stop(self, step: Step, x: Tensor, free: Tensor, touches: Touches, a: Diffusion) -> None:
        """End each step from `x` where it first touched a part of the boundary that absorbs.

        That place is on the bridge to its `free` end, and is then skewed as any step is. One that
        passes by a mesh's edge has not touched it, or exits would heap up there.
        """
        rows, face, variance, dt = touches.rows, touches.face, touches.variance, touches.dt
        start, end = touches.start.abs() + 1e-100, touches.end.abs() + 1e-100
        if may_miss := self.reflects or not self.domain.is_whole:
            between = x[rows].lerp(step.x[rows], (start / (start + end))[:, None])
            is_over = self.domain.faces_towards(between, face) | (touches.start * touches.end <= 0)
            on_face, stops = self._absorbed_at(between, face)
            stops &= is_over
            rows, face, variance, dt, start, end = (
                v[stops] for v in (rows, face, variance, dt, start, end)
            )
            fallback = on_face[stops]
        when = self._touch_time(start, end, variance)
        step.fraction.scatter_reduce_(0, rows, when, "amin")
        first = when == step.fraction[rows]
        rows, face, when, dt = rows[first], face[first], when[first, None], dt[first, None]
        wander = a[rows].noise(self.random.normal(len(rows), x.shape[1]))
        reached = x[rows].lerp(free[rows], when) + (dt * when * (1 - when)).sqrt() * wander
        reached = self._skewed(x[rows], reached, a[rows], (dt * when)[:, 0])
        reached = self._folded(reached)
        if may_miss:
            on_face, valid = self._absorbed_at(reached, face)
            valid &= self.domain.faces_towards(reached, face)
            exits = torch.where(valid[:, None], on_face, fallback[first])
        else:
            exits = self.domain.projected(reached, face)
        step.x[rows], step.face[rows], step.exited[rows] = exits, face, True

    def _absorbed_at(self, x: Tensor, face: Tensor) -> tuple[Tensor, Tensor]:
        """The points on their faces, and whether the boundary is there and absorbs."""
        points, stops = self.domain.touch(x, face)
        if self.reflects:
            stops[stops.clone()] = self.boundary.absorbs(points[stops])
        return points.x, stops

    def _folded(self, x: Tensor) -> Tensor:
        """Mirrored into the boxes that hold the domain. Otherwise exits would heap up on the edges,
        where data that jump have no value."""
        for box in (shape for shape in self.domain.enclosing if isinstance(shape, Box)):
            x = torch.where(self.domain.periodic, x, box.folded(x))
        return x

    def _touch_time(self, start: Tensor, end: Tensor, variance: Tensor) -> Tensor:
        """Michael, Schucany and Haas's draw of an inverse Gaussian, as a fraction of the step."""
        ratio = self.random.normal(len(start)).square() * variance / (2 * start * end)
        root = 1 / (1 + ratio + ratio.sqrt() * (ratio + 2).sqrt())
        smaller = self.random.uniform(len(start)) * (1 + root) < 1
        return 1 / (1 + end / start * torch.where(smaller, 1 / root, root))

    def _reflect(self, step: Step, x: Tensor, before: Tensor, after: Tensor) -> None:
        """Mirror in every face crossed. One of them, drawn by its local time, is recorded."""
        gained = torch.zeros_like(before)
        for _ in range(3):
            crossed = ((before >= 0) != (after >= 0)) & ~step.exited[:, None]
            if self.domain.simple is None:
                crossed &= ~self.domain.inside(self.domain.wrap(step.x))[:, None]
            rows, face = crossed.nonzero().unbind(1)
            if not len(rows):
                break
            start, end = before[rows, face], after[rows, face]
            if self.domain.simple is None:
                between = x[rows].lerp(step.x[rows], (start / (start - end))[:, None])
                end = end * self.domain.touch(between, face)[1]
            push = 2 * end[:, None] * self.domain.surface_normal(step.x[rows], face)
            step.x.index_add_(0, rows, push)
            gained[rows, face] += 2 * end.abs()
            after = self.domain.gaps(step.x)
        running = gained.cumsum(1)
        step.local_time = running[:, -1].clone()
        drawn = (running < (self.random.uniform(len(x)) * step.local_time)[:, None]).sum(1)
        step.face = torch.where(step.local_time > 0, drawn, step.face)
