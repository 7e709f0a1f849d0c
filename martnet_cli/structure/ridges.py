"""The few directions along which a problem in a ball varies.

If every rotation about the centre that keeps the directions v_1 ... v_k leaves the problem as it
is, then it leaves the solution too. So u depends on x through the v_i . x and |x| alone, however
many coordinates the v_i couple.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from martnet_cli.base.random import Random
from martnet_cli.formulas.formula import Formula
from martnet_cli.formulas.syntax import Node
from martnet_cli.geometry.ball import Ball
from martnet_cli.geometry.domain import BoundaryPoints
from martnet_cli.jets.autograd import gradient_of
from martnet_cli.networks.features.feature import Entry
from martnet_cli.networks.features.ridges import RidgePolynomials, Ridges
from martnet_cli.networks.model import Model
from martnet_cli.networks.polynomials import chebyshev_table, cross_degree
from martnet_cli.problem.problem import Problem
from martnet_cli.structure.structure import Structure, counted

MAX_DIRECTIONS = 4
"""With more, polynomials in them would have too low a degree to help."""
PROBES, CHECKS, AGREEMENT = 24, 64, 1e-7
SWEEPS = 200
"""Each removes all but about k/d of what is left of the radial parts."""
HIGHEST_DEGREE, PRODUCTS = 24, 1200
"""These allow a total degree of 24 with one direction, 17 with two, 10 with three, 8 with four."""
FAMILY_PRODUCTS = 3200
"""A family's polynomials are in its parameters too."""
DEVIATIONS = 6.0
"""The shortest reach, in deviations of v . x. All but 2e-9 of the ball lies within it."""
NODES, RESOLVED = 64, 1e-5
"""Data are resolved on a line if their higher Chebyshev coefficients are this share of all."""


class Symmetry(Structure):
    name = "symmetry"
    marks = (Ridges,)

    @cached_property
    def axes(self) -> Tensor | None:
        return symmetry_axes(self.problem)

    def finding(self) -> str | None:
        return None if self.axes is None else f"the data depend only on {self._numbers()}"

    def features(self) -> list[Entry]:
        """The reach is the whole radius, unless the data change too often along it."""
        assert self.axes is not None
        ranges = self.samples.ranges
        count, budget = len(self.axes) + 1 + ranges, FAMILY_PRODUCTS if ranges else PRODUCTS
        degree = cross_degree(count, HIGHEST_DEGREE, budget, periodic=False)
        reach, shortest = 1.0, DEVIATIONS / self.problem.domain.moving**0.5
        while reach > shortest and not _is_resolved(self.problem, reach * self.axes, degree):
            reach = max(shortest, reach / 2)
        ridges = Ridges.of(self.axes, reach)
        return [ridges, RidgePolynomials.of(ridges, degree)]

    def choices(self) -> dict[str, Any]:
        """The polynomials of single coordinates lack the symmetry."""
        return {"degree": 0}

    def solve_states(self, model: Model, x: Tensor, random: Random) -> Tensor:
        return _ridges_of(model).spread_out(x, random, inside=True)

    def solve_boundary(
        self, model: Model, points: BoundaryPoints, random: Random
    ) -> BoundaryPoints:
        """Points that are turned onto another kind of condition are replaced by the others."""
        absorbs = self.problem.boundary.absorbs
        x = _ridges_of(model).spread_out(points.x, random, inside=False)
        turned = self.problem.domain.touch(x, points.face)[0]
        same = (absorbs(turned) == absorbs(points)).nonzero()[:, 0]
        if not len(same):
            return points
        return turned[same[torch.arange(len(x), device=x.device) % len(same)]]

    def note(self, model: Model) -> str | None:
        if not model.has(Ridges):
            return None
        ridges, note = _ridges_of(model), f"By symmetry, u depends only on {self._numbers()}."
        if ridges.reach < 1:
            note += (
                f" The answer holds up to {ridges.reach * ridges.radius:.2g} from the centre along "
                "each, which is all but a few billionths of the ball."
            )
        return note

    def _numbers(self) -> str:
        count = 0 if self.axes is None else len(self.axes)
        return f"the radius and {counted(count, 'direction')}" if count else "the radius"


def _ridges_of(model: Model) -> Ridges:
    ridges = model.network.inputs.of_kind(Ridges)
    assert ridges is not None
    return ridges


def symmetry_axes(problem: Problem) -> Tensor | None:
    """The v_i as orthonormal rows, if there are few of them and two dimensions are left to turn.
    In a family they serve all its members."""
    ball, dim = problem.domain.member.simple, problem.domain.moving
    if not isinstance(ball, Ball) or not problem.domain.bounded or dim < 3:
        return None
    if problem.equation.controls:
        return None
    most, random = min(MAX_DIRECTIONS, dim - 3), Random(problem.device, "symmetry")
    edge = problem.region.surface.sample(PROBES, random, balance=0.5)
    found = torch.stack(list(_gradients(problem, edge, random)))[..., :dim].nan_to_num(0, 0, 0)
    sizes = found.flatten(1).norm(dim=1)
    found = (found / sizes[:, None, None])[sizes > 0]
    # One random sum spans all that its terms do.
    mixed = (found * (1 + random.uniform(len(found), PROBES, 1))).sum(0)
    for count in range(most + 1):
        axes = _span_beside(mixed, edge.normal[:, :dim], count)
        if axes is not None:
            return axes if _is_symmetric(problem, axes, random) else None
    return None


def _gradients(problem: Problem, edge: BoundaryPoints, random: Random) -> Iterator[Tensor]:
    """Vectors at these points that a symmetry has to keep: the drift, and the gradients of the
    boundary data and of the few numbers that each formula reduces x to."""
    with torch.enable_grad():
        x = edge.x.clone().requires_grad_()
        normal = problem.domain.surface_normal(x, edge.face)
        data = [problem.boundary.at(BoundaryPoints(x, normal, edge.face)).value]
        conditions = [own for entry in problem.boundary.entries for own in entry.formulas]
        given = [problem.time.data] if problem.time else []
        for formula in (*problem.equation.formulas, *conditions, *given):
            data += _reductions(formula, x, normal)
        found = [gradient_of(own * random.normal(*own.shape), x) for own in data]
    yield from found
    if (drift := problem.equation.generator(edge.x).drift) is not None:
        yield drift.expand_as(edge.x)


def _reductions(formula: Formula, x: Tensor, normal: Tensor) -> list[Tensor]:
    """The values of the innermost parts that have few entries. They tell a jump's direction too."""
    scope, found, reduced = formula.scope, [], set[Node]()
    varying = {"x", "n", *scope.fields}
    known = varying | scope.constants.keys()
    for node in formula.inlined().walk():
        if not reduced.isdisjoint(node.args):
            reduced.add(node)
        elif node.names & varying and node.names <= known:
            value = Formula(node, scope, formula.key, ["x", "n"])(x, {"n": normal})
            if value[0].numel() <= min(MAX_DIRECTIONS, scope.coordinates.moving - 1):
                reduced.add(node)
                found.append(value)
    return found


def _span_beside(vectors: Tensor, radial: Tensor, count: int) -> Tensor | None:
    """`count` rows that span each vector once a multiple of its `radial` one is taken off, if there
    are such. The span and the multiples are fitted in turn."""
    rest, least = vectors - (vectors * radial).sum(1, keepdim=True) * radial, torch.inf
    for _ in range(SWEEPS):
        axes = torch.linalg.svd(rest, full_matrices=False)[2][:count]
        outside, across = (own - own @ axes.T @ axes for own in (vectors, radial))
        share = (outside * across).sum(1, keepdim=True) / across.square().sum(1, keepdim=True)
        rest, left = vectors - share * radial, float((outside - share * across).norm())
        if left >= 0.99 * least:
            break
        least = left
    return axes if least <= AGREEMENT * float(vectors.norm()) else None


def _in_family(problem: Problem, vectors: Tensor) -> Tensor:
    """They do not move any parameters."""
    return pad(vectors, (0, problem.dim - vectors.shape[1]))


def _is_symmetric(problem: Problem, axes: Tensor, random: Random) -> bool:
    """Each point is compared with its image in a random mirror that holds the axes."""
    center, equation = problem.domain.center, problem.equation
    normal = random.normal(CHECKS, axes.shape[1])
    normal = _in_family(problem, normalize(normal - normal @ axes.T @ axes))

    def mirrored(vectors: Tensor) -> Tensor:
        return vectors - 2 * (vectors * normal).sum(1, keepdim=True) * normal

    def data(x: Tensor, edge: BoundaryPoints, slope: Tensor) -> list[Tensor]:
        at, met = equation.at(x), problem.boundary.at(edge)
        found = [equation.integrand(at, torch.full_like(at.rate, u), slope) for u in (0.3, 1.7)]
        found += [at.weight, *([problem.time.data.scalar(x)] if problem.time else [])]
        drift = at.generator.transport(slope) + 0 * at.rate
        spread = at.generator.diffusion.along(slope)
        return [*found, drift, spread, met.fixed.double(), met.rate, met.value]

    x, slope = problem.region.mixture(CHECKS, random), random.directions(CHECKS, problem.dim)
    edge = problem.region.surface.sample(CHECKS, random, balance=0.5)
    image = BoundaryPoints(center + mirrored(edge.x - center), mirrored(edge.normal), edge.face)
    first = data(x, edge, slope)
    second = data(center + mirrored(x - center), image, mirrored(slope))
    return all(
        torch.allclose(a, b, 0, AGREEMENT * float(a.nan_to_num(0, 0, 0).abs().max()), True)
        for a, b in zip(first, second, strict=True)
    )


def _is_resolved(problem: Problem, spans: Tensor, degree: int) -> bool:
    """Whether polynomials hold the data over each of the `spans`, to either side of the centre."""
    domain, random = problem.domain, Random(problem.device, "resolved")
    nodes = (math.pi * (torch.arange(NODES).to(spans) + 0.5) / NODES).cos()
    table, side = chebyshev_table(nodes, NODES - 1), random.directions(1, spans.shape[1])
    side -= side @ torch.linalg.pinv(spans) @ spans
    side, spans = _in_family(problem, side), _in_family(problem, spans)
    for span in spans:
        along = nodes[:, None] * span
        way = along + (1 - along.square().sum(1, keepdim=True)).sqrt() * side / side.norm()
        edge = domain.touch(domain.center + way, nodes.new_zeros(NODES).long())[0]
        at = problem.equation.at(domain.center + domain.size * along)
        for data in (at.source, at.rate, problem.boundary.at(edge).value):
            terms = table @ data
            if terms[degree + 1 :].norm() > RESOLVED * terms.norm():
                return False
    return True
