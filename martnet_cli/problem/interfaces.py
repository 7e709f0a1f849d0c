"""The surfaces across which the coefficient in div(k*grad(u)) jumps.

There u is continuous, and so is the flux n . k grad u. They are read from the tests in k.
"""

from dataclasses import dataclass
from functools import lru_cache

import torch
from torch import Tensor
from torch.nn.functional import pad

from martnet_cli.base.random import Random
from martnet_cli.formulas.formula import Formula
from martnet_cli.formulas.levels import levels
from martnet_cli.geometry.level import climb, with_slope
from martnet_cli.geometry.space_time import with_time
from martnet_cli.problem.problem import Problem
from martnet_cli.problem.traits import boundary_survey, sample_count

BESIDE = 1e-10
"""The two sides are evaluated this share of the domain's size from the interface."""
JUMP = 1e-6
"""A relative change of the conductance across a level that makes it an interface."""
NEWTON_STEPS = 30


@dataclass(frozen=True)
class Crossings:
    """Points of interfaces. `x` and `flux` are (2, N, d), behind the `normal` and ahead of it.

    The flux through each side is `flux` . grad u, and `flux` . `normal` is its conductance.
    """

    x: Tensor
    normal: Tensor
    flux: Tensor

    @staticmethod
    def at(problem: Problem, x: Tensor, normal: Tensor) -> "Crossings":
        step = (BESIDE * problem.domain.size + problem.domain.probe / 100) * normal
        sides = torch.stack([x - step, x + step])
        flux = torch.stack([problem.equation.conormal(own, normal, x) for own in sides])
        return Crossings(sides, normal, flux)

    @staticmethod
    def join(parts: list["Crossings"]) -> "Crossings":
        x, flux = (torch.cat([getattr(part, name) for part in parts], 1) for name in ("x", "flux"))
        return Crossings(x, torch.cat([part.normal for part in parts]), flux)

    def __getitem__(self, rows: Tensor | slice) -> "Crossings":
        return Crossings(self.x[:, rows], self.normal[rows], self.flux[:, rows])

    def at_times(self, t: Tensor) -> "Crossings":
        x = torch.stack([with_time(side, t) for side in self.x])
        return Crossings(x, pad(self.normal, (0, 1)), pad(self.flux, (0, 1)))

    def __len__(self) -> int:
        return len(self.normal)

    @property
    def conductance(self) -> Tensor:
        return (self.flux * self.normal).sum(2)

    @property
    def directions(self) -> Tensor:
        """The derivatives along these add up to the flux's jump over the conductances' sum."""
        return self.flux * (self.flux.new_tensor([[-1], [1]]) / self.conductance.sum(0))[..., None]


@dataclass(frozen=True)
class Interface:
    """The zero set of `level`. `spans` are the least and the largest level in the domain."""

    level: Formula
    spans: tuple[float, float]

    def gap(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The signed distance to first order, and the normal towards the positive side."""
        value, slope = with_slope(self.level.scalar, x)
        steepness = slope.norm(dim=1) + 1e-300
        return value / steepness, slope / steepness[:, None]

    def nearest(self, problem: Problem, x: Tensor) -> tuple[Crossings, Tensor]:
        """By Newton's method. The mask tells where that led to a point inside the domain."""
        size, close = problem.domain.size, 0.01 * BESIDE * problem.domain.size
        for _ in range(NEWTON_STEPS):
            gap, normal = self.gap(x)
            x = x - gap.clamp(-size / 2, size / 2)[:, None] * normal
            if not (gap.abs() > (close * size) ** 0.5 / 10).any():
                break
        gap, normal = self.gap(x)
        valid = gap.abs() < close + problem.domain.probe / 1000
        valid &= problem.domain.inside(x[:, : problem.dim])
        return Crossings.at(problem, x, normal), valid


def find_interfaces(problem: Problem) -> list[Interface]:
    return _find(problem.original)


@lru_cache(maxsize=2)
def _find(problem: Problem) -> list[Interface]:
    """A test that changes nothing, or whose zero set an earlier one has, makes none."""
    found: list[Interface] = []
    coefficients = [term.inner for term in problem.equation.second_order if term.divergence]
    for level in (own for k in coefficients for own in levels(k, problem.region, whole=True)):
        x = problem.region.mixture(sample_count(problem, 2048), Random(problem.device, "sides"))
        interface = Interface(level, _spans(problem, level, x))
        crossings, valid = interface.nearest(problem, x)
        behind, ahead = crossings.conductance
        valid &= (behind - ahead).abs() > JUMP * (behind + ahead)
        for earlier in found:
            valid &= earlier.level.scalar(crossings.x[0]) * earlier.level.scalar(crossings.x[1]) > 0
        if valid.any() and interface.spans[0] < 0 < interface.spans[1]:
            found.append(interface)
    return found


def _spans(problem: Problem, level: Formula, x: Tensor) -> tuple[float, float]:
    """Random points miss a small inclusion, so the level is also followed up and down."""
    domain = problem.domain
    ends = [
        climb(lambda y, sign=sign: sign * level.scalar(y), x[:16], domain.low, domain.high)  # type: ignore[misc]
        for sign in (-1, 1)
    ]
    x = torch.cat([x, *(own[domain.contains(own)] for own in ends)])
    values = level.scalar(torch.cat([x, boundary_survey(problem).x]) if domain.bounded else x)
    return float(values.min()), float(values.max())


def draw_crossings(problem: Problem, count: int, random: Random) -> Crossings | None:
    """As many on each interface, in random order. They are not uniform by area."""
    interfaces, parts = find_interfaces(problem), []
    for interface in interfaces:
        share, valid = -(-count // len(interfaces)), torch.zeros(0)
        while not valid.any():
            crossings, valid = interface.nearest(
                problem, problem.region.mixture(share + 256, random)
            )
        rows = valid.nonzero()[:, 0]
        parts.append(crossings[rows[torch.arange(share, device=rows.device) % len(rows)]])
    if not parts:
        return None
    joined = Crossings.join(parts)
    return joined[random.permutation(len(joined))[:count]]


def trapping(problem: Problem, x: Tensor) -> Tensor:
    """How many times better the material at x conducts than that in which paths end, at least 1.

    Paths stay that much longer in it, so a defect there counts that much more. With time their
    clock is the problem's own, and they do not.
    """
    if problem.time or not find_interfaces(problem):
        return x.new_ones(len(x))
    return (_conductance(problem, x) / _at_exits(problem.original)).clamp_min(1)


def _conductance(problem: Problem, x: Tensor) -> Tensor:
    normal = torch.full_like(x, problem.dim**-0.5)
    return (problem.equation.conormal(x, normal, problem.region.deepest[None]) * normal).sum(1)


@lru_cache(maxsize=2)
def _at_exits(problem: Problem) -> float:
    if problem.domain.bounded:
        points = boundary_survey(problem)
        met = problem.boundary.at(points)
        if (ends := met.fixed | (met.rate != 0)).any():
            return float(_conductance(problem, points.x[ends]).quantile(0.9))
    x = problem.region.uniform(256, Random(problem.device, "exits"))
    return float(_conductance(problem, x).median())
