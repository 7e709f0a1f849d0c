"""Going from a state to the next date, along one path or along many branches.

Where the coefficients are constant, in the coordinates or in their logarithms, one step is exact.
Otherwise there are Euler's steps. Their bias is of the first order, and without a boundary it is
taken off by Richardson's rule: twice the branches with n steps, less the same ones with n/2.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.jets.generator import Diffusion
from martnet_cli.paths.step import Step, Stepper
from martnet_cli.paths.timed import in_space, step_count
from martnet_cli.problem.problem import Problem

STEPS, WALLED_STEPS, MAX_STEPS = 16, 96, 32
"""Over the whole time, without and with a boundary, and the most from one date to the next."""
SAME = 1e-9
BITS = 22
"""Of a Sobol number. They fit in float32 with a half added."""
WIDENED_DIM = 3
"""Up to this dimension branches are spread 1 + 1/d times as wide, and weighed back. The integrand
then vanishes at the ends of Sobol's cube, where most of the error came from."""


@dataclass(frozen=True)
class Arrival:
    """Each path has been `paid` on its way, and its value at `x` counts by the `discount`, which is
    0 if it has left the domain."""

    x: Tensor
    discount: Tensor
    paid: Tensor | float = 0.0


@dataclass(frozen=True)
class _Constant:
    """The coefficients, where `logged` axes are taken by their logarithms."""

    logged: Tensor
    drift: Tensor
    diffusion: Diffusion
    rate: float


def logged_axes(problem: Problem, y: Tensor) -> Tensor:
    """Those that are positive, and whose noise is more nearly in proportion to them than even."""
    x, variance = y[:, :-1], in_space(problem.equation.generator(y)).diffusion.diagonal()
    plain, relative = (own.std(0) / own.mean(0) for own in (variance + 0 * x, variance / x**2))
    return (x > 0).all(0) & (relative < plain)


@lru_cache(maxsize=2)
def _constant(problem: Problem) -> _Constant | None:
    """Tried around the region, out to where paths seldom go."""
    time, random, domain = problem.horizon, Random(problem.device, "transition"), problem.domain
    if domain.bounded or domain.kind != "space":
        return None
    x = time.draw(max(32, min(512, 400_000 // problem.dim**2)), random)
    variance = problem.equation.generator(x).diffusion.diagonal()
    spread = 3 * (time.length * variance).sqrt() * random.normal(*x.shape)
    left = time.length * random.uniform(len(x))
    scaled = x * (spread / x).nan_to_num(0).clamp(-5, 5).exp()
    logged = logged_axes(problem, time.at(scaled, left))
    if not logged[[face % problem.dim for face in domain.natural]].all():
        return None
    x = torch.where(logged, scaled, x + spread)
    at, slope = problem.equation.at(time.at(x, left)), torch.where(logged, 1 / x, 1)
    generator = in_space(at.generator)
    assert generator.drift is not None
    variance = generator.diffusion.diagonal() * slope**2
    drift, diffusion = generator.drift * slope - logged * variance / 2, variance
    if generator.diffusion.value.ndim == 3:
        diffusion = generator.diffusion.value * slope[:, None] * slope[:, :, None]
    parts = (drift, diffusion, at.rate)
    if at.source.any() or not all(
        (own - own[0]).abs().max() <= SAME * own.abs().max() for own in parts
    ):
        return None
    return _Constant(logged, drift[0], Diffusion(diffusion[:1], problem.dim), float(at.rate[0]))


@lru_cache(maxsize=8)
def _sobol(count: int, dim: int, device: torch.device) -> Tensor:
    with torch.device("cpu"):
        unit = torch.quasirandom.SobolEngine(dim).draw(count, dtype=torch.float64)
    return (unit * 2**BITS).to(device, torch.int32)


def even_normals(groups: int, count: int, dim: int, random: Random) -> Tensor:
    """(groups, count, dim) in float32: mirrored pairs of Sobol's points, with a digital shift for
    each group, so that no mean has a bias.

    Unscrambled, each axis has an even grid, which on a line is ten times as accurate.
    """
    shifts = random.integers(2**BITS, groups, 1, dim).int()
    digits = (_sobol(count // 2, dim, random.device) ^ shifts).float()
    z = digits.add_(0.5).mul_(2.0 ** (1 - BITS)).sub_(1).erfinv_().mul_(2**0.5)
    return torch.cat([z, -z], 1)


class Transition:
    def __init__(self, problem: Problem, finer: int = 1) -> None:
        """`finer` multiplies the steps."""
        self.problem, self.time, self.constant = problem, problem.horizon, _constant(problem)
        assert self.time.exercise is not None
        ends = [0.0, *self.time.exercise.lefts, self.time.length]
        longest = max(b - a for a, b in pairwise(ends)) / self.time.length
        in_all = step_count(problem, WALLED_STEPS if problem.domain.bounded else STEPS)
        self.steps = finer * min(MAX_STEPS, 2 * math.ceil(in_all * longest / 2))
        self.extrapolates = not (self.constant or problem.domain.bounded)

    @property
    def cost(self) -> float:
        """The steps of one branch that need the equation."""
        return 0 if self.constant else self.steps * (1 + self.extrapolates / 2)

    def step(self, x: Tensor, left: Tensor, dt: Tensor, random: Random, z: Tensor) -> Arrival:
        """One path from each point, whose noise adds up to sqrt(dt) z."""
        if self.constant:
            return self._exact(x, dt, z)
        return self._euler(x, left, dt, self._bridged(z, random), random)

    def mean(
        self,
        value: Callable[[Tensor], Tensor],
        x: Tensor,
        left: Tensor,
        dt: Tensor,
        near: Tensor,
        branches: int,
        random: Random,
    ) -> Tensor:
        """Of the discounted `value` after the time dt, and of what is paid until then.

        It is given each point's branches in turn, in float32. `near` is a guess of the mean.
        """
        z, weights = self._normals(len(x), branches, random)
        if self.constant:
            arrivals = [(1.0, self._exact(x.float()[:, None], dt.float()[:, None], z))]
        else:
            starts, left, dt = (own.repeat_interleave(branches, 0) for own in (x, left, dt))
            fine = self._bridged(z.flatten(0, 1).double(), random)
            arrivals = [(1.0 + self.extrapolates, self._euler(starts, left, dt, fine, random))]
            if self.extrapolates:
                coarse = (fine[::2] + fine[1::2]) / 2**0.5
                arrivals.append((-1.0, self._euler(starts, left, dt, coarse, random)))
        total = -near[:, None]
        for factor, own in arrivals:
            reached = value(own.x.reshape(-1, x.shape[1]).float()).view(own.x.shape[:-1])
            worth = torch.where(own.discount > 0, own.discount * reached, 0) + own.paid
            total = total + factor * worth.view(len(x), branches).double()
        return near + (weights * total).mean(1)

    def _normals(self, count: int, branches: int, random: Random) -> tuple[Tensor, Tensor | float]:
        """(count, branches, d), and their weights."""
        dim = self.problem.dim
        z = even_normals(count, branches, dim, random)
        if dim > WIDENED_DIM:
            return z, 1.0
        wider = 1 + 1 / dim
        return wider * z, wider**dim * ((1 - wider**2) / 2 * z.double().square().sum(2)).exp()

    def _exact(self, x: Tensor, dt: Tensor, z: Tensor) -> Arrival:
        own = self.constant
        assert own is not None
        root = own.diffusion.root[0].to(z)
        move = (z @ root.T if root.ndim == 2 else z * root).mul_(dt[..., None].sqrt())
        move += own.drift.to(z) * dt[..., None]
        if own.logged.all():
            return Arrival(move.exp_().mul_(x), (-own.rate * dt).exp())
        return Arrival(torch.where(own.logged, x * move.exp(), x + move), (-own.rate * dt).exp())

    def _bridged(self, z: Tensor, random: Random) -> Tensor:
        """(steps, N, d): independent normals whose sum is sqrt(steps) z."""
        normals = random.normal(self.steps, *z.shape)
        return normals - normals.mean(0) + z / self.steps**0.5

    def _euler(
        self, x: Tensor, left: Tensor, dt: Tensor, normals: Tensor, random: Random
    ) -> Arrival:
        problem, time, stepper = self.problem, self.time, Stepper(self.problem, 1.0, random)
        discount, paid, dt = torch.ones_like(dt), torch.zeros_like(dt), dt / len(normals)
        for index, z in enumerate(normals):
            middle = left - (index + 0.5) * dt
            at = problem.equation.at(time.at(x, middle))
            step = stepper(x, in_space(at.generator).scaled(dt), z)
            paid -= discount * at.source * dt * step.fraction
            discount = discount * (-at.rate * dt * step.fraction).exp()
            if problem.domain.bounded:
                gained, kept = self._on_walls(step, middle)
                paid, discount = paid + discount * gained, discount * kept
            x = torch.where(step.exited[:, None], x, step.x)
        return Arrival(x, discount, paid)

    def _on_walls(self, step: Step, left: Tensor) -> tuple[Tensor, Tensor]:
        """What a step pays there, and the share of the discount that it leaves."""
        gained, kept = torch.zeros_like(left), (~step.exited).double()
        if len(rows := (step.face >= 0).nonzero()[:, 0]):
            y = self.time.at(step.x[rows], left[rows])
            met = self.problem.boundary.at(self.time.domain.touch(y, step.face[rows])[0])
            gained[rows], remaining = met.on_contact(step.local_time[rows])
            kept[rows] *= remaining
        return gained, kept
