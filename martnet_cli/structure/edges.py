"""What the boundary data do where two faces meet: jump, or disagree with the equation."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.geometry.corners import meetings_on_boundary
from martnet_cli.geometry.domain import BoundaryPoints
from martnet_cli.jets.autograd import differentiate, opaque
from martnet_cli.jets.noise import jet_of
from martnet_cli.problem.problem import Problem
from martnet_cli.structure.scaling import Scales

NUMBERS = 2_000_000
"""Coordinates of all probes together. Above d = 100 only some edges of a box get one."""
BESIDE = 1e-5
"""How far from its edge a probe lies, relative to the domain's size."""
JUMP = 1e-3
"""A difference across an edge counts from this share of the solution's scale."""
DISAGREEMENT = 1e-6
"""The same for the equation's residual on an edge, over the time for which it acts."""


@dataclass(frozen=True)
class Edges:
    """Points of edges, and a point beside each on either face."""

    x: Tensor
    first: BoundaryPoints
    second: BoundaryPoints

    @staticmethod
    def probe(problem: Problem) -> "Edges":
        domain, random = problem.domain, Random(problem.device, "edges")
        faces, count = problem.region.surface.exposed.nonzero()[:, 0], NUMBERS // problem.dim
        if len(faces) ** 2 <= 2 * count:
            pairs = faces[torch.triu_indices(len(faces), len(faces), 1, device=faces.device).T]
            pairs = pairs.repeat(max(1, 1024 // max(1, len(pairs))), 1)
        else:
            pairs = faces[random.integers(len(faces), min(count, 256), 2)]
        x = problem.region.uniform(max(1, len(pairs)), random)[: len(pairs)]
        step, sides = BESIDE * domain.size, []
        if domain.simple:  # its faces meet at right angles
            for face in pairs.unbind(1):
                x = domain.simple.project(x, face)
        else:
            x, pairs = meetings_on_boundary(domain, x, pairs, step / 100)
        valid = domain.gaps(x).gather(1, pairs).abs().amax(1) < step / 100
        valid &= pairs[:, 0] != pairs[:, 1]
        for own, other in (pairs.unbind(1), pairs.flip(1).unbind(1)):
            normal, across = domain.surface_normal(x, own), domain.surface_normal(x, other)
            along = across - (across * normal).sum(1, keepdim=True) * normal
            along = step * along / (along.norm(dim=1, keepdim=True) + 1e-300)
            # The domain lies inside a face of its own shape, and outside that of a hole.
            _, inside = domain.touch(x - along, own)
            side, exposed = domain.touch(torch.where(inside[:, None], x - along, x + along), own)
            valid &= exposed & ((side.x - x).norm(dim=1) < 2 * step)
            sides.append(side)
        return Edges(x[valid], sides[0][valid], sides[1][valid])

    def __getitem__(self, rows: Tensor) -> "Edges":
        return Edges(self.x[rows], self.first[rows], self.second[rows])

    def jumping_groups(
        self, problem: Problem, scales: Scales, most: int
    ) -> list[tuple[list[int], list[int]]]:
        """Pairs of groups of faces, with a jump on all edges between the two and on no others.

        The face with the most jumps leads a group, and those that it jumps to are the other.
        """
        jumps, count = self._jumps(problem, scales), problem.domain.face_count
        if not jumps.any():
            return []
        meet, jump = jumps.new_zeros(count, count), jumps.new_zeros(count, count)
        meet[self.first.face, self.second.face] = True
        jump[self.first.face[jumps], self.second.face[jumps]] = True
        meet, jump, found = meet | meet.T, jump | jump.T, list[tuple[list[int], list[int]]]()
        while jump.any() and len(found) < most:
            second = jump[jump.sum(1).argmax()].clone()
            first = ~second & jump[:, second].any(1) & (jump == meet)[:, second].all(1)
            jump &= ~((first[:, None] & second) | (second[:, None] & first))
            found.append((first.nonzero()[:, 0].tolist(), second.nonzero()[:, 0].tolist()))
        return found

    def _jumps(self, problem: Problem, scales: Scales) -> Tensor:
        """Where the Dirichlet values of one face do not meet the condition of the other."""
        misfit = self.x.new_zeros(len(self.x))
        for own, other in ((self.first, self.second), (self.second, self.first)):
            given, asked = problem.boundary.at(own), problem.boundary.at(other)
            slope = torch.zeros_like(misfit)
            if problem.boundary.reflects:
                slope = (differentiate(_data(problem, own), own.x)[1] * other.normal).sum(1)
            size = asked.misfit(given.value, slope).abs().nan_to_num(0)
            size = size * torch.where(asked.fixed, 1, 1 / (1 / scales.length + asked.rate.abs()))
            misfit = misfit.maximum(size * given.fixed)
        return misfit > JUMP * scales.scale

    def disagree(self, problem: Problem, scales: Scales) -> bool:
        """Whether the equation fails on an edge between two Dirichlet faces.

        Each direction there lies along one of the faces, so the data fix all terms of the equation.
        A solution can then be smooth only if they add up. Data from two formulas are taken not to.
        """
        boundary = problem.boundary
        both = self[boundary.absorbs(self.first) & boundary.absorbs(self.second)]
        if (boundary.select(both.first) != boundary.select(both.second)).any():
            return True
        rows = Random(problem.device, "disagree").permutation(len(both.x))
        points = both.first[rows[: max(4, min(256, 100_000 // problem.dim**2))]]
        if not len(points.x):
            return False
        points = BoundaryPoints(both.x[rows[: len(points.x)]], points.normal, points.face)
        at = problem.equation.at(points.x)
        data = _data(problem, points)
        u, gradient = differentiate(data, points.x)
        Lu = jet_of(partial(opaque, data), points.x, at.generator).Lf
        residual = Lu - problem.equation.integrand(at, u, gradient)
        return not bool((scales.time * residual.abs() <= DISAGREEMENT * scales.scale).all())


def _data(problem: Problem, points: BoundaryPoints) -> Callable[[Tensor], Tensor]:
    """The data of these points' own conditions, as a function of the place."""
    return lambda x: problem.boundary.at(BoundaryPoints(x, points.normal, points.face)).value
