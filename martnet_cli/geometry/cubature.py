"""Weighted points whose sum is an integral over a domain or its faces, with no bias.

They are made from points of the unit cube, so Sobol's keep their evenness. No volume or area that
was itself found by sampling enters the weights.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from martnet_cli.base.random import Replay
from martnet_cli.base.records import joined, selected
from martnet_cli.geometry.ball import Ball
from martnet_cli.geometry.box import Box
from martnet_cli.geometry.domain import BoundaryPoints
from martnet_cli.geometry.region import Region
from martnet_cli.geometry.shape import Primitive

CELLS, BISECTIONS = 64, 44
"""A chord is searched for faces in so many cells, and then in halves."""


@dataclass(frozen=True)
class Nodes:
    """`normal` is that out of the domain, on its boundary."""

    x: Tensor
    weight: Tensor
    normal: Tensor

    def __getitem__(self, rows: Tensor) -> "Nodes":
        return selected(self, rows)

    @staticmethod
    def inner(x: Tensor, weight: Tensor | float) -> "Nodes":
        return Nodes(x, x.new_zeros(len(x)) + weight, torch.zeros_like(x))


def columns_for(dim: int) -> int:
    """Of the points of the unit cube. A cylinder takes the most."""
    return dim + 4


def in_volume(region: Region, unit: Tensor) -> Nodes:
    """Each piece of the domain's cover gets all the points."""
    pieces, parts = region.interior.pieces, []
    for index, piece in enumerate(pieces):
        if isinstance(solid := piece.primitive, Box) and not piece.hollow:
            x = solid.low + 2 * solid.half * unit[:, : solid.dim]
        else:
            x = solid.sample(len(unit), Replay(unit), piece.hollow)
        kept = region.interior.domain.inside(x)
        for earlier in pieces[:index]:
            kept &= ~earlier.holds(x)
        parts.append(Nodes.inner(x[kept], math.exp(piece.log_volume()) / len(unit)))
    return joined(parts)


def beyond(ball: Ball, reach: float, unit: Tensor) -> Nodes:
    """Outside the ball of radius R, out to `reach` times that.

    The radius is R/s^2 for an even s, under which a formula that falls as r^-(d + 1/2) is constant.
    """
    dim, least = len(ball.center), reach**-0.5
    s, ways = least + (1 - least) * unit[:, 0], torch.special.ndtri(unit[:, 1 : dim + 1])
    x = ball.center + ball.radius * ways / (ways.norm(dim=1) * s**2)[:, None]
    weight = 2 * dim * math.exp(ball.log_volume) * (1 - least) * s ** (-2 * dim - 1)
    return Nodes.inner(x, weight / len(unit))


def on_faces(region: Region, faces: list[int], unit: Tensor) -> Nodes:
    """Each primitive that has any of the `faces` gets all the points."""
    domain, parts = region.domain, []
    for index, source in enumerate(region.surface.sources):
        first, end = domain.first_face[index : index + 2]
        own = torch.tensor([face - first for face in faces if first <= face < end]).to(unit).long()
        if not len(own):
            continue
        draw = _on_chords if source.log_areas is None else _on_primitive
        found, weight = draw(source, own, unit)
        points, kept = domain.touch(found.x, found.face + first)
        kept &= (points.x - found.x).norm(dim=1) <= 8 * domain.probe * domain.dim
        parts.append(Nodes(points.x, weight, points.normal)[kept])
    return joined(parts)


def _on_primitive(shape: Primitive, faces: Tensor, unit: Tensor) -> tuple[BoundaryPoints, Tensor]:
    assert shape.log_areas is not None
    random, areas = Replay(unit), shape.log_areas[faces].exp()
    face = faces[random.choice(areas, len(unit))]
    x = shape.sample_faces(face, random)
    return BoundaryPoints(x, shape.normal(x, face), face), areas.sum().expand(len(x)) / len(x)


def _on_chords(shape: Primitive, faces: Tensor, unit: Tensor) -> tuple[BoundaryPoints, Tensor]:
    """Where lines along the axes cross the faces. As the squares of the normal add up to 1,

    integral of f dA = sum over axes i of the integral over lines of the sum of f |n_i|.
    """
    dim, width = len(shape.center), 2.02 * shape.half
    axis = (dim * unit[:, 0]).long()
    way = torch.eye(dim).to(unit)[axis] * width
    start = shape.center + width * (unit[:, 1 : dim + 1] * (way == 0) - 0.5)
    inner = torch.stack(
        [shape.gaps(start + way * i / CELLS)[:, faces] > 0 for i in range(CELLS + 1)]
    )
    cell, rows, which = (inner[1:] != inner[:-1]).nonzero().unbind(1)
    x, step = start[rows] + way[rows] * cell[:, None] / CELLS, way[rows] / CELLS
    face, began_inside = faces[which], inner[cell, rows, which]
    for _ in range(BISECTIONS if len(rows) else 0):
        step = step / 2
        is_same = (shape.gaps(x + step).gather(1, face[:, None])[:, 0] > 0) == began_inside
        x = x + step * is_same[:, None]
    normal = shape.normal(x, face)
    across = normal.gather(1, axis[rows, None])[:, 0].abs() * width.prod() / width[axis[rows]]
    return BoundaryPoints(x, normal, face), dim * across / len(unit)


@dataclass(frozen=True)
class Bell:
    """For all of space: a mixture of two normal laws, with `root` as the covariance's factor. The
    wider one holds the tails."""

    center: Tensor
    root: Tensor

    def nodes(self, unit: Tensor) -> Nodes:
        dim = len(self.center)
        scales, z = 1 + unit.new_tensor([0.3, 2.0]) / dim**0.5, torch.special.ndtri(unit[:, :dim])
        z = (scales[:, None, None] * z).flatten(0, 1)
        logs = -z.square().sum(1, keepdim=True) / (2 * scales**2) - dim * scales.log()
        log_density = logs.logsumexp(1) - self.root.slogdet()[1] - dim / 2 * math.log(2 * math.pi)
        return Nodes.inner(self.center + z @ self.root.T, (-log_density).exp() / len(unit))

    def fitted(self, x: Tensor, mass: Tensor) -> "Bell":
        """To points with these masses, if enough of them count."""
        if not mass.sum() ** 2 > 10 * len(self.center) * mass.square().sum():
            return self
        covariance = torch.atleast_2d(x.T.cov(correction=0, aweights=mass))
        return Bell(mass @ x / mass.sum(), torch.linalg.cholesky(covariance))
