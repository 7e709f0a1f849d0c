"""A domain together with the ways of drawing points in it."""

import math
from functools import cached_property

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.geometry.ball import Ball
from martnet_cli.geometry.composite import Difference
from martnet_cli.geometry.domain import TOLERANCE, BoundaryPoints, Domain
from martnet_cli.geometry.interior import FamilyInterior, Interior
from martnet_cli.geometry.shape import Shape
from martnet_cli.geometry.surface import Surface

CROWDING = 0.6
"""From uniform parameters at 0, to Chebyshev's at 1."""


class Region:
    def __init__(self, domain: Domain, wanted: Shape | None = None) -> None:
        """In open space, points are drawn where the answer is `wanted`, or near the bodies."""
        self.domain = domain
        self.member: Region = self if domain.member is domain else Region(domain.member)
        """Without a family's parameters."""
        self.interior: Interior
        if domain.near:
            bodies = [shape for shape, sign in domain.shape.clauses() if sign < 0]
            shape = Difference([wanted or domain.near, *bodies])
            self.interior = Interior(Domain("bounded", shape, {"shape": "difference"}))
        elif domain.simple or self.member is self:
            self.interior = Interior(domain)
        else:
            self.interior = FamilyInterior(domain, self.member.interior)

    @cached_property
    def surface(self) -> Surface:
        return Surface(self.domain, self.interior)

    @cached_property
    def survey(self) -> BoundaryPoints:
        """Points on every exposed face, however small. They are not uniform by area."""
        domain, random = self.domain, Random(self.domain.device, "survey")
        parts = [self.surface.sample(max(64, min(8192, 1_000_000 // domain.dim)), random, 0.5)]
        faces = self.surface.exposed.nonzero()[:, 0]
        if domain.dim <= 1000:
            points, valid = domain.touch(self.uniform(4 * len(faces), random), faces.repeat(4))
            parts.append(points[valid])
        for piece, first in zip(domain.pieces, domain.first_face, strict=False):
            if len(x := piece.landmarks(random)):
                points, valid = domain.touch(x, faces.new_full([len(x)], first))
                parts.append(points[valid])
        return BoundaryPoints.join(parts)

    @cached_property
    def deepest(self) -> Tensor:
        """The centre, or in a composite shape the deepest of many points. Any parameters are in the
        middle of their ranges."""
        if self.domain.simple:
            return self.domain.center
        x = self.uniform(4096, Random(self.domain.device, "deepest"))
        x = torch.cat([self.domain.center[None], x.mean(0, keepdim=True), x])
        x[:, self.domain.moving :] = self.domain.center[self.domain.moving :]
        return x[self.domain.shape.depth(x).argmax()]

    @cached_property
    def inradius(self) -> float:
        """It is finite even on a torus."""
        return min(float(self.domain.shape.depth(self.deepest[None])), self.domain.extent)

    def uniform(self, count: int, random: Random) -> Tensor:
        return self.interior.sample(count, random)

    def quadrature(self, count: int) -> Tensor:
        """Points for a mean over the domain: Sobol's where that is practical, else random ones."""
        domain = self.interior.domain
        share = math.exp(self.interior.log_volume - float((2 * domain.half).log().sum()))
        if domain.dim > 1000 or (share < 0.1 and not isinstance(domain.simple, Ball)):
            return self.uniform(count, Random(domain.device, "quadrature"))
        with torch.device("cpu"):
            engine = torch.quasirandom.SobolEngine(domain.dim + 1, scramble=True, seed=0)
            unit = engine.draw(count, dtype=torch.float64).to(domain.device).clamp(1e-12, 1 - 1e-12)
        offset = (2 * unit[:, 1:] - 1) * domain.half
        if domain.simple and share < 0.1:
            offset = (2 * unit[:, 1:] - 1).erfinv()
            offset *= unit[:, :1] ** (1 / domain.dim) / domain.simple.gauge(offset)[:, None]
        x = domain.center + offset
        return x[domain.inside(x)]

    def nudged_inside(self, x: Tensor) -> Tensor:
        """Points on the boundary moved just inside it, where a path can start."""
        reach, moving = 100 * TOLERANCE * self.domain.extent, self.domain.moving
        for target in self.uniform(64, Random(self.domain.device, "nudge")):
            way = target - x
            way[:, moving:] = 0
            moved = x + reach * way / way.norm(dim=1, keepdim=True)
            x = torch.where((~self.domain.inside(x) & self.domain.inside(moved))[:, None], moved, x)
        return x

    def radial(self, count: int, random: Random) -> Tensor:
        """Points at a uniform fraction of the way from the centre to the boundary.

        A composite shape has no centre. Its points lie at a uniform depth behind the boundary.
        """
        edge = self.surface.sample(count, random, balance=0.5)
        fraction = random.uniform(count, 1)
        if self.domain.simple:
            x = self.domain.center + fraction * (edge.x - self.domain.center)
            return self.over_ranges(x, random)
        x = edge.x - 1.5 * fraction * self.inradius * edge.normal
        return torch.where(self.domain.inside(x)[:, None], x, self.uniform(count, random))

    def sparse_edge(self, count: int, random: Random) -> Tensor:
        """Where rays with few nonzero coordinates leave a simple shape, as plotted lines do."""
        shape, dim = self.domain.simple, self.domain.dim
        assert shape is not None
        share = float(dim) ** (random.uniform(count, 1) ** 2 - 1) - 1 / dim
        used = random.uniform(count, dim) < share
        used.scatter_(1, random.integers(dim, count, 1), True)
        signs = torch.where(random.uniform(count, 1) < 0.2, 1.0, random.signs(count, dim))
        lengths = 1 - random.uniform(count, 1) * random.uniform(count, dim)
        offset = used * signs * random.signs(count, 1) * lengths * shape.half
        # Just off the axes, on which data may be singular or two `where` tests may both fail.
        offset = offset + 1e-6 * shape.half * random.normal(count, dim)
        return shape.center + offset / shape.gauge(offset)[:, None]

    def mixture(self, count: int, random: Random) -> Tensor:
        """Points that cover the volume, the interior and the plotted lines, in random order."""
        tenth = count // 10
        # Beside the centre, since a source such as 1/|x| has no value on it.
        parts = [
            self.deepest + 0.01 * self.inradius * random.directions(tenth // 8, self.domain.dim)
        ]
        if self.domain.bounded:
            parts.append(self.radial(2 * tenth, random))
        if self.domain.bounded and self.domain.simple:
            offset = self.sparse_edge(tenth, random) - self.deepest
            parts.append(self.deepest + random.uniform(tenth, 1).sqrt() * (1 - 1e-9) * offset)
        parts.append(self.uniform(count - sum(len(part) for part in parts), random))
        return self.over_ranges(torch.cat(parts)[random.permutation(count)], random)

    def over_ranges(self, x: Tensor, random: Random) -> Tensor:
        """With a family's parameters drawn afresh, or added. They crowd to the ends of their
        ranges, as Chebyshev's points do, since a model has no neighbours there to go by."""
        domain, moving = self.domain, self.domain.moving
        if moving == domain.dim:
            return x
        even = 2 * random.uniform(len(x), domain.dim - moving) - 1
        offset = even.lerp((math.pi / 2 * even).sin(), CROWDING) * domain.half[moving:]
        return torch.cat([x[:, :moving], domain.center[moving:] + offset], 1)
