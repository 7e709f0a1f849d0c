"""Round faces and holes. A sum of ridges is a poor way to build the distance from a centre."""

import math
from functools import cached_property

import torch

from martnet_cli.base.random import Random
from martnet_cli.geometry.ball import Ball
from martnet_cli.geometry.cylinder import SIDE, Cylinder
from martnet_cli.geometry.domain import Domain
from martnet_cli.geometry.extruded import Extruded
from martnet_cli.geometry.level import Level
from martnet_cli.geometry.region import Region
from martnet_cli.geometry.shape import Primitive, Shape
from martnet_cli.networks.features.feature import Entry
from martnet_cli.networks.features.hollows import Hollow
from martnet_cli.networks.features.radial import Radial
from martnet_cli.structure.structure import Structure, counted

MAX_ROUND_FACES = 8
"""Of the spheres and cylinders that get a coordinate, and of the holes that are level sets."""


class Rounds(Structure):
    name = "round shapes"
    marks = (Radial, Hollow)

    @cached_property
    def radials(self) -> list[Entry]:
        problem, domain = self.problem.original, self.problem.original.domain
        if domain.moving == 1 or (problem.time and not domain.bounded):
            return []
        if domain.kind == "space":
            return [{"kind": Radial.kind, "form": "saturating", "center": [0.0] * domain.dim}]
        exposed = problem.region.surface.exposed
        return [
            _radial(domain, shape)
            for shape in domain.primitives
            if (own := _round(shape))
            and exposed[domain.faces_of(shape)[SIDE if isinstance(own, Cylinder) else 0]]
        ]

    @cached_property
    def hollows(self) -> list[Entry]:
        region = self.problem.original.region
        if not self.problem.domain.bounded:
            return []
        return [
            _hollow(region, shape)
            for shape, sign in region.domain.shape.clauses()
            if sign < 0 and isinstance(shape, Level) and not shape.profile.rough
        ]

    def finding(self) -> str | None:
        count = len(self.radials) + len(self.hollows)
        if not count:
            return None
        return counted(count, "round face") if self.problem.domain.bounded else "the state's bell"

    def left_out(self) -> list[str]:
        rest = len(self.radials[MAX_ROUND_FACES:]) + len(self.hollows[MAX_ROUND_FACES:])
        return [f"{counted(rest, 'round face')} beyond the first {MAX_ROUND_FACES}"] if rest else []

    def features(self) -> list[Entry]:
        return [*self.radials[:MAX_ROUND_FACES], *self.hollows[:MAX_ROUND_FACES]]


def _round(shape: Shape) -> Ball | Cylinder | None:
    """In a family, a ball is a cylinder along the ranges."""
    base = shape.base if isinstance(shape, Extruded) else shape
    return base if isinstance(base, Ball | Cylinder) else None


def _axes(domain: Domain, shape: Shape) -> list[int]:
    """Those along which a round shape does not bend."""
    own = [base.axis] if isinstance(base := _round(shape), Cylinder) else []
    return [*own, *range(domain.moving, domain.dim)]


def _radial(domain: Domain, ball: Primitive) -> Entry:
    """`outer` is a bound on how far the domain reaches from the centre."""
    axes, across, base = _axes(domain, ball), torch.ones_like(ball.center), _round(ball)
    assert base is not None
    across[axes] = 0
    reaches = [float((across * ((domain.center - ball.center).abs() + domain.half)).norm())]
    for outer in domain.enclosing:
        if (own := _round(outer)) and set(_axes(domain, outer)) <= set(axes):
            offset = own.center - base.center
            reaches.append(float((across[: domain.moving] * offset).norm()) + own.radius)
    hole = any(shape is ball and sign < 0 for shape, sign in domain.shape.clauses())
    form = {"form": "log", "inner": base.radius} if hole else {"form": "square"}
    place = {"center": ball.center.tolist(), "outer": min(reaches), "along": axes}
    return {"kind": Radial.kind} | form | place


def _hollow(region: Region, shape: Level) -> Entry:
    x = region.mixture(4096, Random(region.domain.device, "hollow"))
    span = math.log1p(-float(shape.function(x).min()) / shape.profile.height)
    return {"kind": Hollow.kind, "shape": region.domain.primitives.index(shape), "span": span}
