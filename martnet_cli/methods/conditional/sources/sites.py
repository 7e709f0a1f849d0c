"""Where the sources stand. Each serves a patch of the boundary, or of the domain."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from martnet_cli.base.records import selected
from martnet_cli.geometry.ball import Ball
from martnet_cli.geometry.domain import BoundaryPoints, Domain
from martnet_cli.problem.problem import Problem
from martnet_cli.structure.spots import find_spots, widest

DEEP, SOFT = 2.0, 2.0
"""A source lies so many spacings behind the boundary, or is softened over so many. Nearer ones
would leave ripples, and further ones could not be told apart."""
SHORT_OF = 0.8
"""In a body that is too thin for that, it goes this share of the way to the middle."""
LADDER = 0.8 ** torch.arange(19, -1, -1, device="cpu", dtype=torch.float64)
"""The depths that are tried."""
FINEST, WIDER = 0.5, 1.2
"""The least spacing at a peak, over its width, and the factor from each to the next."""
AGREEING, NEIGHBOURS = -0.2, 12
"""Points whose normals have a smaller product lie on different sides. So many are asked."""


@dataclass(frozen=True)
class Spread:
    """Points with a `spacing` each. The `normal` is zero off the boundary."""

    x: Tensor
    normal: Tensor
    face: Tensor
    spacing: Tensor

    def __getitem__(self, rows: Tensor | slice) -> Self:
        return selected(self, rows)

    def __len__(self) -> int:
        return len(self.x)

    @staticmethod
    def inner(x: Tensor, spacing: Tensor) -> "Spread":
        return Spread(x, torch.zeros_like(x), torch.full_like(spacing, -1).long(), spacing)

    @property
    def points(self) -> BoundaryPoints:
        return BoundaryPoints(self.x, self.normal, self.face)

    def nearest(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """(N, k): the distances from each of x to some of these points, and their rows."""
        ranks = list(range(1, min(NEIGHBOURS, len(self)) + 1))
        found = KDTree(self.x.cpu().numpy()).query(x.cpu().numpy(), ranks)
        distance, rows = (torch.as_tensor(own, device=x.device) for own in found)
        return distance, rows

    def spacing_at(self, x: Tensor, normal: Tensor) -> Tensor:
        """That of the finest patch that reaches each point."""
        distance, rows = self.nearest(x)
        is_apart = (self.normal[rows] * normal[:, None]).sum(2) < AGREEING
        spacing = self.spacing[rows]
        return (
            torch.where(is_apart, spacing.amax(1, keepdim=True), spacing).maximum(distance).amin(1)
        )

    def thinned(self, share: float, most: float = np.inf) -> Self:
        """The first `most` that lie apart by this share of their spacing."""
        x, normal = self.x.cpu().numpy(), self.normal.cpu().numpy()
        radii, tree = share * self.spacing.cpu().numpy(), KDTree(x)
        is_covered, kept = np.zeros(len(x), bool), list[int]()
        for row in range(len(x)):
            if is_covered[row] or len(kept) >= most:
                continue
            near = np.array(tree.query_ball_point(x[row], radii[row]))
            apart = np.linalg.norm(x[near] - x[row], axis=1)
            is_covered[near] |= (normal[near] @ normal[row] >= AGREEING) & (apart <= radii[near])
            kept.append(row)
        return self[self.face.new_tensor(kept)]


@dataclass(frozen=True)
class Sites(Spread):
    """Each source's patch, its place, and its depth behind the boundary or its softening."""

    places: Tensor
    depths: Tensor


def at_centers(domain: Domain, pool: Spread) -> Sites:
    """One in the middle of each round hole, where it alone makes the potential of a lone one. Its
    patch is a point of the `pool` on that ball, with a spacing that covers it."""
    holes = [shape for shape, sign in domain.shape.clauses() if sign < 0]
    balls = [own for hole in holes for own in hole.primitives() if isinstance(own, Ball)]
    rows = dict(zip(pool.face.tolist(), range(len(pool)), strict=True))
    balls = [own for own in balls if domain.faces_of(own)[0] in rows]
    own = pool[pool.face.new_tensor([rows[domain.faces_of(ball)[0]] for ball in balls])]
    centers = torch.cat([pool.x[:0], *(ball.center[None] for ball in balls)])
    return _kept(domain, own, centers, -domain.shape.depth(centers))


def at_spots(problem: Problem) -> list[Spread]:
    """For each narrow peak, patches from well within it up to the domain's size."""
    found, domain = [], problem.domain
    for spot in find_spots(problem, widest(problem)):
        count = math.ceil(math.log(domain.size / (FINEST * spot.width), WIDER))
        spacing = FINEST * spot.width * WIDER ** torch.arange(count).to(spot.x)
        patches = Spread.inner(spot.x.expand(count, -1), spacing)
        if spot.face is not None:
            points = domain.touch(patches.x, spot.face.expand(count))[0]
            patches = Spread(points.x, points.normal, points.face, spacing)
        found.append(patches)
    return found


def placed(domain: Domain, patches: Spread, around: Spread) -> Sites:
    """Behind an edge a source follows the mean of the normals `around` it, and in any body it stops
    short of the middle. Its patch then shrinks to what it can serve from there."""
    places, depths = patches.x.clone(), SOFT * patches.spacing
    is_outer = patches.face >= 0
    if is_outer.any():
        outer = patches[is_outer]
        distance, rows = around.nearest(outer.x)
        normals = around.normal[rows]
        counts = (normals * outer.normal[:, None]).sum(2) >= AGREEING
        counts &= distance < outer.spacing[:, None]
        ways = outer.normal + (normals * counts[..., None]).sum(1)
        ways = torch.stack([outer.normal, ways / ways.norm(dim=1, keepdim=True)])
        steps = ways * (DEEP / SHORT_OF * outer.spacing[:, None])
        tried = outer.x + LADDER.to(steps)[:, None, None, None] * steps
        clear = -domain.shape.depth(tried.flatten(0, 2)).view(tried.shape[:3])
        rises = (clear[1:] > 1.03 * clear[:-1]).long().cumprod(0).sum(0)
        way = clear.gather(0, rises[None])[0].argmax(0)
        own = torch.arange(len(outer), device=way.device)
        places[is_outer] = outer.x.lerp(tried[rises[way, own], way, own], SHORT_OF)
        depths[is_outer] = -domain.shape.depth(places[is_outer])
    return _kept(domain, patches, places, depths)


def _kept(domain: Domain, patches: Spread, places: Tensor, depths: Tensor) -> Sites:
    spacing = patches.spacing.minimum(DEEP * depths)
    found = Sites(patches.x, patches.normal, patches.face, spacing, places, depths)
    return selected(found, depths > 1e3 * domain.probe)
