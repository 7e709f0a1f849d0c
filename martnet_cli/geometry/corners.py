"""Where two faces meet, and the angles there in two dimensions."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.geometry.domain import BoundaryPoints, Domain
from martnet_cli.geometry.region import Region

NEWTON_STEPS, STARTS = 12, 2048
AT_ONCE = 1 << 18
"""Points are taken in chunks that have about so many gaps together."""
NEAR, ASIDE = 1e-5, 2e-3
"""A corner is probed at this share of the domain's size, and this angle beside each side."""


@dataclass(frozen=True)
class Vertex:
    """The domain fills the `angle` opposite to the direction `outward`. `sides` are two points."""

    x: Tensor
    angle: float
    outward: float
    sides: BoundaryPoints


def meeting(domain: Domain, x: Tensor, pairs: Tensor) -> Tensor:
    """Move each point onto the surfaces of two faces, by the shortest steps that close both
    gaps."""
    for _ in range(NEWTON_STEPS):
        first, second = (domain.surface_normal(x, face) for face in pairs.unbind(1))
        a, b = domain.gaps(x).gather(1, pairs).chunk(2, 1)
        cosine = (first * second).sum(1, keepdim=True)
        step = ((a - cosine * b) * first + (b - cosine * a) * second) / (1 - cosine * cosine)
        x = x + (step := torch.where(cosine.abs() < 1 - 1e-9, step, 0))
        if not (step.abs() > 1e-3 * domain.probe * (1 + x.abs() / domain.size)).any():
            break
    return x


def meetings_on_boundary(
    domain: Domain, starts: Tensor, pairs: Tensor, tolerance: float
) -> tuple[Tensor, Tensor]:
    """Those of the points of `meeting` that lie on the boundary, and their pairs of faces."""
    rows, places, kept = 1 + AT_ONCE // domain.face_count, [], []
    for x, faces in zip(starts.split(rows), pairs.split(rows), strict=True):
        x = meeting(domain, x, faces)
        misses = domain.gaps(x).gather(1, faces).abs().amax(1).maximum(domain.shape.depth(x).abs())
        places.append(x[misses < tolerance])
        kept.append(faces[misses < tolerance])
    return torch.cat(places), torch.cat(kept)


def vertices(region: Region) -> list[Vertex]:
    domain, faces = region.domain, region.surface.exposed.nonzero()[:, 0]
    if domain.dim != 2 or not domain.bounded or len(faces) < 2:
        return []
    pairs = torch.combinations(faces)
    pairs = pairs.repeat(max(1, STARTS // len(pairs)), 1)
    starts = region.uniform(len(pairs), Random(domain.device, "vertices"))
    x, pairs = meetings_on_boundary(domain, starts, pairs, 10 * domain.probe)
    cells = ((x - domain.center) / domain.size).round(decimals=6)
    found: list[Vertex] = []
    last_rows = {
        (*cell, *pair): row
        for row, (cell, pair) in enumerate(zip(cells.tolist(), pairs.tolist(), strict=True))
    }
    for _, row in sorted(last_rows.items()):
        if all((x[row] - known.x).norm() > NEAR * domain.size for known in found):
            found += _vertex(domain, x[row], pairs[row])
    return found


def _vertex(domain: Domain, x: Tensor, pair: Tensor) -> list[Vertex]:
    """The two surfaces cut the plane into four sectors. It is one if the domain has one or
    three."""

    def around(angles: Tensor) -> Tensor:
        return domain.wrap(x + NEAR * domain.size * torch.stack([angles.cos(), angles.sin()], 1))

    normals = domain.surface_normal(x.expand(2, -1), pair)
    first = (normals[:, 0].atan2(-normals[:, 1]) % math.pi).sort()[0]
    rays = torch.cat([first, first + math.pi])
    widths = (rays.roll(-1) - rays) % (2 * math.pi)
    inside = domain.inside(around(rays + widths / 2))
    even = all(inside.equal(domain.inside(around(rays + own))) for own in (ASIDE, widths - ASIDE))
    if not even or int(inside.sum()) not in (1, 3):
        return []
    convex = int(inside.sum()) == 1
    odd = int((inside == convex).int().argmax())
    ends, width = around(rays[[odd, (odd + 1) % 4]]), float(widths[odd])
    # Of faces that coincide, one owns the boundary.
    nearest = domain.gaps(ends).abs().argsort(1)[:, :3]
    points, valid = domain.touch(ends.repeat_interleave(nearest.shape[1], 0), nearest.flatten())
    rows = valid.view(2, -1).int().argmax(1) + nearest.new_tensor([0, nearest.shape[1]])
    middle = float(rays[odd]) + width / 2
    angle, outward = (width, middle + math.pi) if convex else (2 * math.pi - width, middle)
    return [Vertex(x, angle, outward, points[rows])]
