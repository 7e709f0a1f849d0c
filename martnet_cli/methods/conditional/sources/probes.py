"""The points at which a model of sources is fitted and tested. They are as fine as the sources."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.base.records import joined
from martnet_cli.geometry.domain import BoundaryPoints
from martnet_cli.methods.common.least_squares import Rows
from martnet_cli.methods.conditional.conditions import Condition
from martnet_cli.methods.conditional.defect import Defect
from martnet_cli.methods.conditional.sources.leaks import leak_sums
from martnet_cli.methods.conditional.sources.sites import Spread
from martnet_cli.networks.features.sources import sources_of
from martnet_cli.networks.network import Span
from martnet_cli.problem.domain_spec import NEAR
from martnet_cli.problem.far import FAR
from martnet_cli.problem.problem import Problem

AROUND, ANYWHERE, EACH_BODY = 10, 4000, 40
"""Points that are drawn around each patch, over the whole boundary or region, and for each body."""
APART, APART_INSIDE = 0.45, 0.55
"""Those that are kept lie apart by this share of the spacing, which gives each source about 3."""
WIDEST, WIDEST_OUTSIDE = 0.25, 0.6
"""The spacing inside, over the domain's extent, and in open space over the bodies' distance."""
DEPTH = 2.0
"""A flux's misfit reaches so many spacings deep, as far as the sources lie behind the wall."""
NUMBERS = 1 << 21
"""Of a matrix that is made at once."""


def anywhere_on(problem: Problem, length: float, random: Random) -> Spread:
    """Points on every body, with the spacing `length`."""
    count = ANYWHERE + EACH_BODY * sum(own.bodies for own in problem.domain.pieces)
    region = problem.region
    points = BoundaryPoints.join([region.surface.sample(count, random, 0.5), region.survey])
    return Spread(points.x, points.normal, points.face, torch.full_like(points.x[:, 0], length))


def on_boundary(problem: Problem, patches: Spread, length: float, random: Random) -> Spread:
    """Around these patches and all over, in random order. No spacing is over the `length`."""
    domain, outer = problem.domain, patches[patches.face >= 0]
    parts = [anywhere_on(problem, length, random).points]
    for x in _around(outer, 1.0, random).split(1 + NUMBERS // domain.face_count):
        points, valid = domain.touch(x, domain.gaps(x).abs().argmin(1))
        parts.append(points[valid])
    points = BoundaryPoints.join(parts)
    points = points[random.permutation(len(points.x))]
    spacing = patches.spacing_at(points.x, points.normal).clamp_max(WIDEST * length)
    return Spread(points.x, points.normal, points.face, spacing)


def inside(problem: Problem, patches: Spread, length: float, random: Random) -> Spread:
    """The same within the domain. In open space the spacing grows with the distance."""
    domain = problem.domain
    parts = [problem.region.uniform(ANYWHERE, random), _around(patches, 1.5, random)]
    if domain.near:
        distances = length * (FAR * NEAR) ** random.uniform(ANYWHERE, 1)
        parts.append(domain.center + distances * random.directions(ANYWHERE, problem.dim))
    x = torch.cat(parts)
    x = x[domain.inside(x)]
    x = x[random.permutation(len(x))]
    spacing = torch.full_like(x[:, 0], WIDEST * length)
    if domain.near:
        spacing = spacing.maximum(WIDEST_OUTSIDE * (x - domain.center).norm(dim=1))
    if len(patches):
        spacing = spacing.minimum(patches.spacing_at(x, 0 * x))
    return Spread.inner(x, spacing)


def _around(patches: Spread, reach: float, random: Random) -> Tensor:
    count, dim = AROUND * len(patches), patches.x.shape[1]
    radii = reach * patches.spacing.repeat(AROUND)[:, None] * random.uniform(count, 1) ** (1 / dim)
    return patches.x.repeat(AROUND, 1) + radii * random.directions(count, dim)


class Probes:
    """Each point's defect has a weight, by which the sum of squares is near the error's energy.

    A misfit e on a patch of the width h holds the energy e^2 h^(d - 2), which is e^2 h in 3-d. A
    flux's misfit makes one of u by the depth h, and a residual by h^2. Their `leaks` count as well.
    """

    passes = 1

    def __init__(self, defect: Defect, outer: Spread, inner: Spread, length: float) -> None:
        problem, screening = defect.problem, sources_of(defect.model).kernel.screening
        self.defect, self.frame = defect, torch.eye(problem.dim).to(outer.x)
        outer, self.inner = outer.thinned(APART), inner.thinned(APART_INSIDE)
        met = problem.boundary.at(outer.points)
        order = met.fixed.long().argsort(stable=True)
        self.outer, met = outer[order], met[order]
        power, rate = 0.5 if problem.dim > 2 else 0.0, met.rate.abs() + screening
        depth = torch.where(met.fixed, 1, 1 / (1 / (DEPTH * self.outer.spacing) + rate))
        self.of_outer = (self.outer.spacing / length) ** power * depth
        on_walls = leak_sums(self.outer, ~met.fixed, problem.dim - 1, length, rate)

        x, spacing = self.inner.x, self.inner.spacing
        diffusion = problem.equation.generator(x).diffusion.diagonal().mean(1) / 2
        rate = defect.rate(x).nan_to_num(0, 0, 0).relu() / diffusion
        share = (spacing / length).clamp_max(1)
        self.of_inner = share**power / (diffusion * (1 / spacing**2 + rate))
        within = leak_sums(self.inner, spacing < length, problem.dim, length, rate.sqrt())
        self.leaks = on_walls, within / diffusion

    @property
    def points(self) -> Spread:
        return joined([self.outer, self.inner])

    def rows(self, which: Span) -> Iterator[Rows]:
        defect = self.defect
        size = max(256, NUMBERS // defect.model.network.counts["all"])
        parts = (self.outer, self.of_outer), (self.inner, self.of_inner)
        for (part, weights), leaks in zip(parts, self.leaks, strict=True):
            summed = leaks.new_zeros(len(leaks), defect.model.network.counts[which])
            leaked = leaks.new_zeros(len(leaks))
            for rows in (slice(start, start + size) for start in range(0, len(part), size)):
                if part is self.outer:
                    condition: Condition = defect.on_walls(part[rows].points)
                else:
                    condition = defect.at_states(part.x[rows])
                matrix, left = condition.linearised(defect.model, self.frame, which)
                if defect.problem.domain.near:
                    matrix[:, 0] = 0  # a constant does not vanish far away
                summed.addmm_(leaks[:, rows], matrix)
                leaked.addmv_(leaks[:, rows], left)
                yield matrix.mul_(weights[rows, None]), weights[rows] * left
            yield summed, leaked

    def defects(self) -> tuple[Tensor, float]:
        """Each of the `points`' share of the blame, its leaks included, and the whole defect."""
        parts = self.inner.x.split(self.defect.model.chunk)
        residual = torch.cat([self.defect.residual(x, self.frame) for x in parts])
        misfit = self.defect.misfit(self.outer.points).value
        own = torch.cat([self.of_outer * misfit, self.of_inner * residual]).square()
        pairs = zip(self.leaks, (misfit, residual), strict=True)
        leaking = torch.cat([left * (leaks @ left @ leaks) for leaks, left in pairs])
        return own + leaking.abs(), float((own + leaking).sum().sqrt())

    def measure(self) -> tuple[float, float]:
        size = self.defects()[1]
        return (math.inf, math.inf) if math.isnan(size) else (size, size)
