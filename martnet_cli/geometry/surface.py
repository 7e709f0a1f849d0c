"""Points on a domain's boundary, uniform by area, and the area of each face."""

import math

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.geometry.balls import Balls
from martnet_cli.geometry.box import Box, OpenBox, Outdoors, Slab
from martnet_cli.geometry.domain import BoundaryPoints, Domain
from martnet_cli.geometry.interior import NUMBERS_PER_DRAW, Interior
from martnet_cli.geometry.shape import Primitive

EACH_BALL = 64
"""The fewest draws that measure how much of a ball is exposed."""
FEW = 2000
"""With fewer points in its layer, filling a pool from there would take too long."""


class Surface:
    """Draws on the primitives' faces, and rejects what is buried or cut away.

    A primitive with almost none of its surface exposed, or that cannot draw on it, is sampled
    instead by projecting interior points from a thin layer beside it. That is slow, so it is done
    once, for a large pool.
    """

    def __init__(self, domain: Domain, interior: Interior) -> None:
        self.domain, self.interior = domain, interior
        self.sources = [self._clipped(primitive) for primitive in domain.pieces]
        areas = [
            domain.low.new_zeros(len(source.face_names))
            if source.log_areas is None
            else source.log_areas
            for source in self.sources
        ]
        self.log_areas = torch.cat(areas).masked_fill(domain.silent, -math.inf)
        areas = list(self.log_areas.split([len(own) for own in areas]))
        self.layers: dict[int, float] = {}
        self.pools: dict[int, BoundaryPoints] = {}
        self.inexact = 1e-9 if domain.simple else 0.02
        """How far off areas may be, relatively."""
        self.acceptance = [1.0] * len(self.sources)
        self.weights = [own.softmax(0).nan_to_num(1) for own in areas]
        if domain.simple is None:
            for index, source in enumerate(self.sources):
                measure = self._measure_balls if isinstance(source, Balls) else self._measure
                if not isinstance(source, Outdoors):
                    measure(index, Random(domain.device, "surface", index))
        self.exposed = self.log_areas > -math.inf
        self.log_totals = torch.stack(
            [self.log_areas[self._faces(i)].logsumexp(0) for i in range(len(self.sources))]
        )
        self.log_area = float(self.log_totals.logsumexp(0))

    def sample(self, count: int, random: Random, balance: float = 0.0) -> BoundaryPoints:
        """The fraction `balance` of the points is shared equally among the bodies.

        That finds a small hole, which matters to the solution far more than its area suggests.
        """
        bodies = self.log_totals.new_tensor([own.bodies for own in self.sources])
        present = bodies * (self.log_totals > -math.inf)
        shares = (1 - balance) * self.log_totals.softmax(0) + balance * present / present.sum()
        counts = random.choice(shares, count).bincount(minlength=len(shares)).tolist()
        evenly = (balance * present / present.sum() / shares).tolist()
        parts = [self.on(i, n, random, evenly[i]) for i, n in enumerate(counts)]
        points = BoundaryPoints.join(parts)
        return points if self.domain.simple else points[random.permutation(count)]

    def on(self, index: int, count: int, random: Random, evenly: float = 0.0) -> BoundaryPoints:
        """Uniform points on what is exposed of one piece. Of many balls, each gets an equal part of
        the share `evenly`."""
        if index in self.layers and index not in self.pools:
            own = Random(self.domain.device, "pool", index)
            self.pools[index] = self._fresh(index, self._pool_size(), own)
        if index not in self.pools:
            return self._fresh(index, count, random, evenly)
        return self.pools[index][random.integers(len(self.pools[index].x), count)]

    def _fresh(self, index: int, count: int, random: Random, evenly: float = 0.0) -> BoundaryPoints:
        found = [self._draw(index, count, random, evenly)]
        missing = count - len(found[0].x)
        while missing > 0:
            wanted = int(1.2 * missing / self.acceptance[index]) + 16
            most = NUMBERS_PER_DRAW // self.domain.dim + 16
            found.append(self._draw(index, min(wanted, most), random, evenly))
            missing -= len(found[-1].x)
        return BoundaryPoints.join(found)[:count]

    def _faces(self, index: int) -> slice:
        return slice(*self.domain.first_face[index : index + 2])

    def _clipped(self, primitive: Primitive) -> Primitive:
        """A box cut down to the domain's bounds has the same exposed faces, and less waste."""
        if not isinstance(primitive, Box) or isinstance(primitive, Slab | OpenBox):
            return primitive
        low, high = primitive.low.maximum(self.domain.low), primitive.high.minimum(self.domain.high)
        return Box(low, high) if (high > low).all() else primitive

    def _draw(self, index: int, count: int, random: Random, evenly: float = 0.0) -> BoundaryPoints:
        if not count and self.sources[index].log_areas is None:
            none = self.domain.low[None][:0]
            return BoundaryPoints(none, none, none[:, 0].long())
        if index in self.layers:
            x = self.interior.sample(count, random)
            near = self.domain.pieces[index].gaps(x).abs() < self.layers[index]
            rows, face = near.nonzero()[random.permutation(int(near.sum()))].unbind(1)
            x, valid = x[rows], torch.ones_like(rows, dtype=torch.bool)
        else:
            weights = self.weights[index]
            if count and isinstance(self.sources[index], Balls):
                weights = weights.lerp(weights.sign() / weights.sign().sum(), evenly)
            face = random.choice(weights, count)
            x = self.sources[index].sample_faces(face, random)
            if self.domain.simple:
                return BoundaryPoints(x, self.domain.simple.normal(x, face), face)
            valid = torch.ones_like(face, dtype=torch.bool)
            if (piece := self.domain.pieces[index]) is not self.sources[index]:
                valid = piece.gaps(x).gather(1, face[:, None])[:, 0].abs() <= self.domain.probe
        points, exposed = self.domain.touch(x, face + self.domain.first_face[index])
        exposed &= ~self.domain.silent[points.face]
        return points[
            exposed & valid & ((points.x - x).square().sum(1).sqrt() <= self._reach(index))
        ]

    def _reach(self, index: int) -> float:
        """How far projection may move a point; further, and it was clamped from off the face."""
        return 1.001 * self.layers.get(index, 0.0) + 8 * self.domain.probe * self.domain.dim

    def _pool_from_afar(self, index: int, random: Random) -> Tensor:
        """For a small face: the nearest points to any in the domain, which are not quite uniform.

        Returns how many lie on each face.
        """
        x, first = self.interior.sample(self._pool_size(), random), self.domain.first_face[index]
        face = self.domain.pieces[index].gaps(x).abs().argmin(1)
        points, exposed = self.domain.touch(x, face + first)
        if exposed.any():
            self.pools[index] = points[exposed]
        return face[exposed].bincount(minlength=len(self.sources[index].face_names))

    def _pool_size(self) -> int:
        return max(1024, min(8192, NUMBERS_PER_DRAW // self.domain.dim))

    def _measure(self, index: int, random: Random) -> None:
        faces, source = self._faces(index), self.sources[index]
        count = max(4096, min(1 << 16, NUMBERS_PER_DRAW // self.domain.dim))
        found = self._draw(index, 0 if source.log_areas is None else count, random)
        log_each = float(self.log_areas[faces].logsumexp(0)) - math.log(count)
        if len(found.x) < 0.005 * count:
            depth = self.domain.shape.depth(self.interior.sample(2048, random))
            self.layers[index] = (0.1 if source.log_areas is None else 0.2) * float(depth.median())
            beside = self._draw(index, count, random)
            if len(beside.x) > len(found.x):
                found = beside
                log_each = self.interior.log_volume - math.log(count * self.layers[index])
            else:
                del self.layers[index]
        self.acceptance[index] = len(found.x) / count
        hits = (found.face - faces.start).bincount(minlength=len(source.face_names))
        if source.log_areas is None and len(found.x) < FEW:
            hits = hits.maximum(self._pool_from_afar(index, random).clamp_max(1))
        if index in self.layers or index in self.pools:
            self.inexact = max(self.inexact, 0.1, 4 / math.sqrt(hits.sum() + 1))
        if self.acceptance[index] < 1 or source.log_areas is None or index in self.layers:
            self.log_areas[faces] = hits.double().log() + log_each
        if hits.any():
            self.weights[index] = self.weights[index] * (hits > 0)

    def _measure_balls(self, index: int, random: Random) -> None:
        """Each gets as many draws, however small it is."""
        faces, source = self._faces(index), self.sources[index]
        each = max(EACH_BALL, (1 << 16) // source.bodies)
        face = torch.arange(source.bodies, device=random.device).repeat_interleave(each)
        exposed = self.domain.touch(source.sample_faces(face, random), face + faces.start)[1]
        shares = exposed.view(-1, each).double().mean(1) * ~self.domain.silent[faces]
        self.log_areas[faces] += shares.log()
        if shares.any():
            self.weights[index] = self.weights[index] * (shares > 0)
            self.weights[index] /= self.weights[index].sum()
            self.acceptance[index] = float(shares @ self.weights[index])
