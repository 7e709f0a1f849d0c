"""The audit of a finished solution against each thing that its problem states beside the equation.

It takes u as a function that it can only evaluate, so it holds nothing to be true by construction.

A miss of the given end, the obstacle or the normalisation is itself an error of u. A miss on a
wall, a periodic side or an interface spreads from there, and a rough one does not spread far. So
from each point at the distance z, a path flies to the tangent plane with its coefficients frozen.
It takes the time T = z^2/(a N^2), for the diffusion a across the plane and a normal number N, and
is paid the miss where it lands. A miss of a slope is paid for a local time, which adds to z. The
mean product of two independent flights is the mean square of the error that the miss causes.

Flights that are long, or that land off the surface, are paid nothing. So each figure errs low, and
can only show that an estimate is too low.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from martnet_cli.base.random import Random
from martnet_cli.geometry.cubature import Bell, Nodes, columns_for, in_volume
from martnet_cli.geometry.domain import BoundaryPoints
from martnet_cli.geometry.space_time import with_time
from martnet_cli.jets.autograd import differentiate
from martnet_cli.problem.equation import Coefficients
from martnet_cli.problem.events import find_events
from martnet_cli.problem.interfaces import Interface, find_interfaces
from martnet_cli.problem.problem import Problem
from martnet_cli.problem.traits import sample_count

Function = Callable[[Tensor], Tensor]
"""From points (N, d), with any time as one more column, to the values of m states, (N, m)."""

STEP = 1e-6
"""The step of the differences that give slopes, over the domain's size."""
MOMENT = 1e-8
"""The share of the time that lies between a switch and the values that are compared across it."""
FLAT = 0.9
"""The tangent plane stands for the surface as far as their normals have this cosine."""
SURE = 2.0
"""A mean counts only as far as it exceeds so many of its standard errors."""
INTEGRAL_POINTS, MIN_EFFECTIVE, SURE_OF_INTEGRAL = 16_384, 200, 5.0
"""An integral takes so many points, of which so many must share it, and has to miss 1 by so many
standard errors."""


def audit(problem: Problem, u: Function, y: Tensor, random: Random) -> dict[str, Tensor]:
    """For each statement, the RMS error of each state (m,) that its miss causes at the points y."""
    found: dict[str, Tensor] = {}
    if (time := problem.time) and time.obstacle:
        found["obstacle"] = _rms((time.side * (time.obstacle.scalar(y)[:, None] - u(y))).relu())
    if surfaces := list(_surfaces(problem, u)):
        at = _linearised(problem, u, y)
    for surface in surfaces:
        (first, part), (second, _) = (_fly(surface, at, random) for _ in range(2))
        for index, name in enumerate(surface.names):
            found[name] = _surely(first * second * (part == index)[:, None]).sqrt()
    return found


def audit_dates(problem: Problem, u: Function, x: Tensor) -> list[tuple[str, float, float]]:
    """What holds at single times: each name with its time, and the RMS error at the points x.

    u is continuous where the data switch, and no residual would show a jump there.
    """
    time = problem.horizon
    y = time.at(x, 0.0)
    found = [(time.key, time.given, float(_rms(u(y) - time.data.scalar(y)[:, None])))]
    for event in find_events(problem):
        is_within = abs(event.t - time.given) > 2 * MOMENT * time.length
        if event.jumps and is_within and event.key != "obstacle" and not time.exercise:
            moments = (event.t + k * MOMENT * time.length for k in (-2, -1, 1, 2))
            earliest, before, after, latest = (u(with_time(x, t)) for t in moments)
            jump = 2 * (after - before) - (latest - earliest)
            found.append(("continuity in time", event.t, float(_surely(jump**2).sqrt()) / 2))
    if exercise := time.exercise:
        lefts = x.new_tensor(exercise.lefts)
        y = time.at(x, lefts[torch.arange(len(x), device=x.device) % len(lefts)])
        below = time.side * (exercise.payoff.scalar(y)[:, None] - u(y))
        found.append(("obstacle", float(y[below.argmax(), -1]), float(_rms(below.relu()))))
    return found


def audit_norm(problem: Problem, u: Function, x: Tensor, random: Random) -> float | None:
    """The relative error of the ground state's scale. The points x lie where its mass is.

    It is None if neither uniform points nor a Gaussian that is fitted to x can tell the integral.
    """
    domain, power = problem.domain, 1 if problem.normalize == "integral" else 2
    unit = random.uniform(sample_count(problem, INTEGRAL_POINTS), columns_for(problem.dim))
    bell = Bell(x.mean(0), x.std(0).diag()).fitted(x, x.new_ones(len(x)))
    rules = [bell.nodes(unit), *([in_volume(problem.region, unit)] * (domain.kind != "space"))]

    def terms_of(nodes: Nodes) -> Tensor:
        is_inside = domain.inside(nodes.x) & torch.isclose(domain.wrap(nodes.x), nodes.x).all(1)
        return nodes.weight[is_inside] * u(nodes.x[is_inside])[:, 0] ** power

    terms = min(map(terms_of, rules), key=lambda own: float(own.norm() / own.abs().sum()))
    if not terms.abs().sum() ** 2 > MIN_EFFECTIVE * terms.square().sum():
        return None
    excess, doubt = float(terms.sum()) - 1, SURE_OF_INTEGRAL * float(terms.norm())
    nearest = 1 + math.copysign(max(0.0, abs(excess) - doubt), excess)
    return float(abs(max(nearest, 0.0) ** (1 / power) - 1))


@dataclass(frozen=True)
class _Miss:
    """At the points `x` of a surface, u is off by `value` and its slope along `normal` by `slope`,
    both (N, m). A Robin condition has a `rate`, and `part` is the number of the statement."""

    x: Tensor
    normal: Tensor
    value: Tensor
    slope: Tensor
    rate: Tensor
    part: Tensor


class _Surface(ABC):
    names: list[str]

    def __init__(self, problem: Problem, u: Function) -> None:
        self.problem, self.u, self.step = problem, u, STEP * problem.domain.size

    @abstractmethod
    def miss(self, y: Tensor, start: Tensor) -> _Miss:
        """Beside each point y, on the piece that is nearest to its `start`."""

    def _behind(self, y: Tensor, way: Tensor) -> tuple[Tensor, Tensor]:
        """u at y, and its derivative along `way`, from values that lie behind y."""
        near, middle, far = (self.u(y - steps * self.step * way) for steps in (1, 2, 3))
        return 3 * (near - middle) + far, (5 * near - 8 * middle + 3 * far) / (2 * self.step)

    def _is_inside(self, y: Tensor, way: Tensor) -> Tensor:
        """Whether the values that `_behind` takes are in the domain, (N, 1)."""
        domain, dim = self.problem.domain, self.problem.dim
        near, far = (domain.wrap((y - steps * self.step * way)[:, :dim]) for steps in (1, 3))
        return (domain.inside(near) & domain.inside(far))[:, None]


class _Walls(_Surface):
    def __init__(self, problem: Problem, u: Function) -> None:
        super().__init__(problem, u)
        self.names = [entry.key for entry in problem.boundary.entries]

    def miss(self, y: Tensor, start: Tensor) -> _Miss:
        problem, dim = self.problem, self.problem.dim
        gaps = problem.domain.gaps(start[:, :dim]).abs()
        face = gaps.masked_fill(~problem.region.surface.exposed, math.inf).argmin(1)
        wall, is_wall = problem.domain.touch(y[:, :dim], face)
        x, normal = torch.cat([wall.x, y[:, dim:]], 1), pad(wall.normal, (0, y.shape[1] - dim))
        points = BoundaryPoints(x, normal, face)
        if problem.boundary.silent_points:
            is_wall &= ~problem.boundary.silent_points(points)
        met, counts = problem.boundary.at(points), is_wall[:, None] & self._is_inside(x, normal)
        u, fixed = self.u(x), met.fixed[:, None]
        slope = u if fixed.all() else self._behind(x, normal)[1] + met.rate[:, None] * u
        value, slope = (own - met.value[:, None] for own in (u, slope))
        return _Miss(
            x, normal, value.where(counts & fixed, 0), slope.where(counts & ~fixed, 0),
            met.rate.where(~met.fixed, 0), problem.boundary.select(points),
        )  # fmt: skip


class _Sides(_Surface):
    """The two sides of each periodic axis. Each side has half of a jump between them."""

    def __init__(self, problem: Problem, u: Function) -> None:
        super().__init__(problem, u)
        domain, self.names = problem.domain, ["periodic sides"]
        self.axes = domain.glued or list(range(domain.moving))

    def miss(self, y: Tensor, start: Tensor) -> _Miss:
        domain, dim = self.problem.domain, self.problem.dim
        offset = (start[:, :dim] - domain.center)[:, self.axes]
        nearest = (domain.half[self.axes] - offset.abs()).argmin(1, keepdim=True)
        axis, side = nearest.new_tensor(self.axes)[nearest], offset.gather(1, nearest).sign()
        normal = torch.zeros_like(y).scatter(1, axis, side)
        y = torch.cat([domain.wrap(y[:, :dim]), y[:, dim:]], 1)
        x, opposite = (
            y.scatter(1, axis, domain.center[axis] + own * domain.half[axis])
            for own in (side, -side)
        )
        (value, slope), (other, back) = self._behind(x, normal), self._behind(opposite, -normal)
        counts, none = self._is_inside(x, normal), torch.zeros_like(x[:, 0])
        value, slope = (own.where(counts, 0) / 2 for own in (value - other, slope + back))
        return _Miss(x, normal, value, slope, none, none)


class _Interface(_Surface):
    """A jump of u falls on the two sides in inverse proportion to their conductances, and a jump of
    the flux counts over the sum of those."""

    def __init__(self, problem: Problem, u: Function, interface: Interface, name: str) -> None:
        super().__init__(problem, u)
        self.interface, self.names = interface, [name]

    def miss(self, y: Tensor, start: Tensor) -> _Miss:
        dim, more = self.problem.dim, (0, y.shape[1] - self.problem.dim)
        crossings, is_on = self.interface.nearest(self.problem, y[:, :dim])
        x, conductance = torch.cat([crossings.x.mean(0), y[:, dim:]], 1), crossings.conductance
        below, above = (pad(own, more) for own in crossings.flux / conductance[..., None])
        (behind, out), (ahead, back) = self._behind(x, below), self._behind(x, -above)
        counts = is_on[:, None] & self._is_inside(x, below) & self._is_inside(x, -above)
        shares, none = (conductance / conductance.sum(0))[..., None], torch.zeros_like(x[:, 0])
        is_ahead = self.interface.gap(start[:, :dim])[0][:, None] > 0
        value = (ahead - behind) * torch.where(is_ahead, shares[0], -shares[1])
        slope, normal = shares[0] * out + shares[1] * back, pad(crossings.normal, more)
        normal = torch.where(is_ahead, -normal, normal)
        return _Miss(x, normal, value.where(counts, 0), slope.where(counts, 0), none, none)


def _surfaces(problem: Problem, u: Function) -> Iterator[_Surface]:
    if problem.domain.bounded:
        yield _Walls(problem, u)
    if problem.domain.wraps:
        yield _Sides(problem, u)
    for index, interface in enumerate(find_interfaces(problem)):
        yield _Interface(problem, u, interface, f"interface[{index}]")


def _linearised(problem: Problem, u: Function, y: Tensor) -> Coefficients:
    """The coefficients of the equation that the error obeys."""
    equation = problem.equation.under(lambda z: u(z)[:, 0])
    if equation.is_linear or problem.is_eigen:
        return equation.at(y)
    return equation.linearised(equation.at(y), *differentiate(lambda z: u(z)[:, 0], y))


def _fly(surface: _Surface, at: Coefficients, random: Random) -> tuple[Tensor, Tensor]:
    """What one flight from each of the points `at.x` is paid, (N, m), and the statement whose part
    of the surface is nearest to it."""
    problem, y, diffusion = surface.problem, at.x, at.generator.diffusion
    foot = surface.miss(y, y)
    across = diffusion.along(foot.normal) + 1e-300
    longest = 2 * problem.region.inradius**2 / across
    if problem.time:
        longest = longest.minimum(problem.time.left(y))
    depth = (foot.x - y).norm(dim=1)
    away = (torch.zeros_like(depth) - at.generator.transport(foot.normal)).relu()

    def landing(distance: Tensor) -> tuple[_Miss, Tensor]:
        """Where the flight ends, and its weight under the damping and any drift away."""
        duration = distance**2 / (across * random.normal(len(y)) ** 2)
        is_brief, duration = duration <= longest, duration.minimum(longest)
        move = duration.sqrt()[:, None] * diffusion.noise(random.normal(*y.shape))
        move -= (move * foot.normal).sum(1, keepdim=True) * foot.normal
        move[:, problem.domain.moving :] = 0
        if problem.time:
            move[:, -1] = problem.time.direction * duration
        miss = surface.miss(foot.x + move, y)
        is_flat = (miss.normal * foot.normal).sum(1) > FLAT
        fading = at.rate.relu() * duration + 2 * away * distance / across
        return miss, ((-fading).exp() * (is_brief & is_flat))[:, None]

    miss, weight = landing(depth)
    paid = (weight * miss.value).where(weight > 0, 0)
    if foot.slope.any():
        most = 2 / (foot.rate.abs() + (across * longest).rsqrt())
        local_time = most * random.uniform(len(y))
        miss, weight = landing(depth + local_time)
        weight = weight * (most * (-foot.rate.relu() * local_time).exp())[:, None]
        paid += (weight * miss.slope).where(weight > 0, 0)
    return paid, foot.part


def _surely(samples: Tensor) -> Tensor:
    """A lower bound of the mean of each column. What is not finite has no bound."""
    bound = samples.mean(0) - SURE * samples.std(0) / len(samples) ** 0.5
    return bound.clamp_min(0).nan_to_num(math.inf)


def _rms(misses: Tensor) -> Tensor:
    return misses.square().mean(0).sqrt().nan_to_num(math.inf)
