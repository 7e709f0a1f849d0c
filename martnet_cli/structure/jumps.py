"""Where boundary data jump or change their kind: from one face to the next, or within a face along
the zero set of one of their formulas' tests. Either place is a seam."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.formulas.formula import Formula
from martnet_cli.formulas.levels import levels
from martnet_cli.geometry.domain import BoundaryPoints
from martnet_cli.jets.autograd import differentiate
from martnet_cli.networks.features.feature import Entry
from martnet_cli.networks.features.seams import CutSeam, EdgeSeam, Nearness
from martnet_cli.networks.features.walls import Walls
from martnet_cli.networks.model import Model
from martnet_cli.problem.problem import Problem
from martnet_cli.problem.traits import boundary_survey
from martnet_cli.structure.approach import along_to, toward
from martnet_cli.structure.edges import BESIDE, JUMP, Edges
from martnet_cli.structure.scaling import Scales
from martnet_cli.structure.structure import Structure, counted

HALVINGS = 30
MAX_SEAMS, OWN_SEAMS = 6, 4
"""Of a model, and the most faces that each get their own seam for one cut."""


@dataclass(frozen=True)
class Cut:
    """`points` lie on it. At a `junction` a Dirichlet condition gives way to another."""

    level: Formula
    points: BoundaryPoints
    junction: bool


class Jumps(Structure):
    name = "jumps"
    marks = (EdgeSeam, CutSeam)

    @cached_property
    def seams(self) -> list[Entry]:
        """With one more than a model takes, if there are more."""
        problem, scales, found = self.problem, self.samples.scales, []
        for first, second in Edges.probe(problem).jumping_groups(problem, scales, MAX_SEAMS + 1):
            found.append(EdgeSeam.of(self._group(first), self._group(second)))
        for cut in find_cuts(problem, scales):
            faces = cut.points.face.unique().tolist()
            groups = [[face] for face in faces] if len(faces) <= OWN_SEAMS else [faces]
            found += [self._cut_seam(cut, group) for group in groups]
        return found[: MAX_SEAMS + 1]

    def finding(self) -> str | None:
        if not (self.problem.domain.bounded and self.seams):
            return None
        seams = counted(len(self.features()), "seam") + (" and more" if self.left_out() else "")
        return f"the boundary data jump or change their kind along {seams}"

    def left_out(self) -> list[str]:
        if len(self.seams) <= MAX_SEAMS:
            return []
        return [f"the boundary data's seams beyond the first {MAX_SEAMS}"]

    def features(self) -> list[Entry]:
        return self.seams[:MAX_SEAMS]

    def solve_states(self, model: Model, x: Tensor, random: Random) -> Tensor:
        return toward(model.network.gates.clearance, model.domain, x, random)

    def solve_boundary(
        self, model: Model, points: BoundaryPoints, random: Random
    ) -> BoundaryPoints:
        return along_to(model.network.gates.clearance, model.domain, points, random)

    def _cut_seam(self, cut: Cut, faces: list[int]) -> Entry:
        """The level is mixed with the distance q from the faces, so that p = stretch*level +
        shear*q and q have gradients that are orthogonal and equally long under the diffusion."""
        problem, group = self.problem, self._group(faces)
        points = cut.points[torch.isin(cut.points.face, cut.points.face.new_tensor(faces))]
        diffusion = problem.equation.generator(points.x).diffusion
        within = points.x - 100 * problem.domain.probe * points.normal  # a gap may fold on its wall
        of_q = differentiate(lambda x: group(x)[:, 0], within)[1]
        of_level = differentiate(cut.level.scalar, points.x)[1]
        along = (of_level * diffusion.times(of_q)).sum(1) / diffusion.along(of_q)
        across = diffusion.along(of_level - along[:, None] * of_q) / diffusion.along(of_q)
        stretch = float(across.median().rsqrt())
        return CutSeam.of(group, cut.level, stretch, -stretch * float(along.mean()), cut.junction)

    def _group(self, faces: list[int]) -> Nearness:
        domain, exposed = self.problem.domain, self.problem.region.surface.exposed
        others = [face for face in exposed.nonzero()[:, 0].tolist() if face not in faces]
        walls = Walls(self.problem.original.domain, faces, others)
        crossing = (domain.half.square() / self.samples.generator.diffusion.diagonal()).median()
        units: Tensor = walls.speeds(self.samples.x, self.samples.generator) * crossing.sqrt()
        return Nearness(walls, units)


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
        middle = domain.projected((low + high) / 2, face)
        beyond = (level.scalar(middle) > 0)[:, None]
        low, high = torch.where(beyond, low, middle), torch.where(beyond, middle, high)
    step = _unit(above.x - below.x) * BESIDE * domain.size
    (below, first), (above, second) = (
        domain.touch(low - step, face),
        domain.touch(high + step, face),
    )
    valid = first & second & (level.scalar(below.x) < 0) & (level.scalar(above.x) > 0)
    # A face in several pieces, as the two ends of a ball on a line are, has no cut between them.
    valid &= (high - low).norm(dim=1) < BESIDE * domain.size
    return below[valid], above[valid]


def _unit(vectors: Tensor) -> Tensor:
    return vectors / vectors.norm(dim=1, keepdim=True)
