"""Where boundary data jump within a face: along the zero set of one of their formulas' tests."""

from dataclasses import dataclass

import torch
from torch import Tensor

from martnet_cli.formulas.formula import Formula
from martnet_cli.formulas.levels import levels
from martnet_cli.geometry.domain import BoundaryPoints
from martnet_cli.methods.common.scaling import Scales
from martnet_cli.methods.conditional.edges import BESIDE, JUMP
from martnet_cli.problem.problem import Problem
from martnet_cli.problem.traits import boundary_survey

HALVINGS = 30


@dataclass(frozen=True)
class Cut:
    """`points` lie on it. At a `junction` a Dirichlet condition gives way to another."""

    level: Formula
    points: BoundaryPoints
    junction: bool


def find_cuts(problem: Problem, scales: Scales) -> list[Cut]:
    """A test that changes nothing, or that cuts where an earlier one does, makes no cut."""
    found: list[Cut] = []
    for entry in problem.boundary.entries:
        for level in (own for f in entry.formulas for own in levels(f, problem.region)):
            below, above = _crossings(problem, level)
            first, second = problem.boundary.at(below), problem.boundary.at(above)
            junction = first.fixed != second.fixed
            change = (first.value - second.value).abs() * torch.where(first.fixed, 1, scales.length)
            change += (first.rate - second.rate).abs() * scales.length * scales.scale
            real = junction | (change > JUMP * scales.scale)
            for earlier in found:
                real &= (earlier.level.scalar(below.x) > 0) == (earlier.level.scalar(above.x) > 0)
            if real.any():
                found.append(Cut(level, below[real], bool(junction[real].any())))
    return found


def _crossings(problem: Problem, level: Formula) -> tuple[BoundaryPoints, BoundaryPoints]:
    """Points just on either side of the zero set, by bisection between points of one face."""
    domain, survey = problem.domain, boundary_survey(problem)
    positive = level.scalar(survey.x) > 0
    starts, ends = [survey.face[:0]], [survey.face[:0]]
    for face in survey.face.unique():
        low, high = (
            ((survey.face == face) & side).nonzero()[:, 0] for side in (~positive, positive)
        )
        count = min(len(low), len(high), 32)
        starts.append(low[:count])
        ends.append(high[:count])
    below, above = survey[torch.cat(starts)], survey[torch.cat(ends)]
    low, high, face = below.x, above.x, below.face
    for _ in range(HALVINGS):
        middle = domain.touch((low + high) / 2, face)[0].x
        beyond = (level.scalar(middle) > 0)[:, None]
        low, high = torch.where(beyond, low, middle), torch.where(beyond, middle, high)
    step = _unit(above.x - below.x) * BESIDE * domain.size
    (below, first), (above, second) = (
        domain.touch(low - step, face),
        domain.touch(high + step, face),
    )
    valid = first & second & (level.scalar(below.x) < 0) & (level.scalar(above.x) > 0)
    return below[valid], above[valid]


def _unit(vectors: Tensor) -> Tensor:
    return vectors / vectors.norm(dim=1, keepdim=True)
