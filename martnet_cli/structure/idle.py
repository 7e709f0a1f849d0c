"""Coordinates on which a solution cannot depend, such as a bath's that act on nothing else.

Paths need neither their drift nor their walls, which would otherwise set all the problem's scales.
"""

import copy
from functools import cached_property, lru_cache
from typing import Any

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.formulas.extremes import extremes
from martnet_cli.geometry.box import Box
from martnet_cli.geometry.domain import BoundaryPoints
from martnet_cli.geometry.region import Region
from martnet_cli.networks.model import Model
from martnet_cli.problem.domain_spec import stored_domain
from martnet_cli.problem.problem import Problem
from martnet_cli.problem.traits import boundary_survey
from martnet_cli.structure.structure import Structure

LARGEST_DIM, PROBES, AGREEMENT = 200, 512, 1e-11


class Idle(Structure):
    """It changes the problem itself, by `without_idle`, before anything else is sought."""

    name = "idle coordinates"

    @cached_property
    def axes(self) -> tuple[int, ...]:
        return self.problem.equation.idle or tuple(idle_axes(self.problem))

    def finding(self) -> str | None:
        return f"the data do not depend on {self._names()}" if self.axes else None

    def note(self, model: Model) -> str:
        return f"u does not depend on {self._names()}."

    def _names(self) -> str:
        return ", ".join(self.problem.coordinates.labels[axis] for axis in self.axes)


def idle_axes(problem: Problem) -> list[int]:
    """In a box with parts cut out, those between two reflecting walls on which neither the cuts,
    the data nor the other coordinates' motion depend. A whole box is left to separation."""
    domain, equation = problem.domain, problem.equation
    box = domain.primitives[0]
    cut_box = domain.simple is None and isinstance(box, Box) and box in domain.enclosing
    if not (cut_box and domain.bounded and 2 < domain.moving <= LARGEST_DIM) or equation.is_steered:
        return []
    random, edge = Random(problem.device, "idle"), boundary_survey(problem)
    sharp = extremes(equation.formulas, problem.region)
    x = torch.cat([problem.region.mixture(PROBES, random), sharp[domain.inside(sharp)]])
    met = problem.boundary.at(edge)
    plain = ~met.fixed & (met.rate == 0) & (met.value == 0)
    idle, acts_on = [], torch.zeros(domain.dim, domain.dim, dtype=torch.bool, device=x.device)
    for axis in range(domain.moving):
        own = (edge.face == axis) | (edge.face == domain.dim + axis)
        if not plain[own].all():
            continue
        y, others = _redrawn(problem, x, axis, random), edge[~own]
        moved = BoundaryPoints(
            _redrawn(problem, others.x, axis, random), others.normal, others.face
        )
        (data, motion), (new_data, new_motion) = _inner(problem, x), _inner(problem, y)
        acts_on[axis] = _differ(motion, new_motion).any(1)
        conditions_differ = _differ(_outer(problem, others), _outer(problem, moved)).any()
        if not (conditions_differ or _differ(data, new_data).any()):
            idle.append(axis)
    while True:
        active = [axis for axis in range(domain.moving) if axis not in idle]
        if (kept := [axis for axis in idle if not acts_on[axis, active].any()]) == idle:
            return idle if active else []
        idle = kept


def _redrawn(problem: Problem, x: Tensor, axis: int, random: Random) -> Tensor:
    x, domain = x.clone(), problem.domain
    x[:, axis] = domain.low[axis] + 2 * domain.half[axis] * random.uniform(len(x))
    return x


def _inner(problem: Problem, x: Tensor) -> tuple[Tensor, Tensor]:
    """The data and the cuts, (N, m), and each coordinate's drift and diffusion, (N, d, 2)."""
    at, equation = problem.equation.at(x), problem.equation
    values = [equation.integrand(at, torch.full_like(at.rate, u), None) for u in (0.3, 1.7)]
    values += [problem.time.data.scalar(x)] if problem.time else []
    cuts = problem.domain.gaps(x)[:, 2 * problem.dim :]
    drift = torch.zeros_like(x) if at.generator.drift is None else at.generator.drift
    mixed = at.generator.diffusion.times(1 + Random(x.device, "mixed").uniform(1, problem.dim))
    motion = torch.stack([drift.expand_as(x), mixed.expand_as(x)], 2)
    return torch.cat([torch.stack(values, 1), cuts], 1), motion


def _outer(problem: Problem, points: BoundaryPoints) -> Tensor:
    met = problem.boundary.at(points)
    return torch.stack([met.fixed.double(), met.rate, met.value], 1)


def _differ(first: Tensor, second: Tensor) -> Tensor:
    same = torch.isclose(first, second, AGREEMENT, AGREEMENT * float(first.abs().nanmedian()), True)
    return ~same.all(0)


@lru_cache(maxsize=2)
def without_idle(problem: Problem, axes: tuple[int, ...]) -> Problem:
    """It has the same solution. Those axes are periodic, and have no drift."""
    if not axes or problem.equation.idle:
        return problem
    other, spec = copy.copy(problem), copy.deepcopy(problem.domain.spec)
    box: dict[str, Any] = spec
    while "of" in box:
        box = box["of"][0]
    box["periodic"] = sorted({*box.get("periodic", []), *axes})
    other.domain = stored_domain(spec, problem.dim, problem.device)
    other.region, other.equation = Region(other.domain), copy.copy(problem.equation)
    other.equation.idle = axes
    return other
