"""Uniform points inside a domain, and its volume.

Points are drawn in a cover of the domain and rejected outside it. Where that keeps too few, as in
a corner of a ball in high dimension, a population of Metropolis chains is driven into the domain
level by level (subset simulation), and later points come from those chains.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from martnet_cli.base.errors import InputError
from martnet_cli.base.random import Random
from martnet_cli.geometry.box import Box
from martnet_cli.geometry.composite import Intersection
from martnet_cli.geometry.domain import Domain
from martnet_cli.geometry.shape import Primitive, Shape, Solid

MIN_ACCEPTANCE = 0.01
NUMBERS_PER_DRAW = 1 << 22
_EMPTY = (
    "domain: it is empty, as no point lies inside it. Check that an intersection's shapes "
    "overlap, and that a difference lists first the shape to cut from."
)


@dataclass
class _Piece:
    primitive: Solid
    hollow: float = 0.0

    def log_volume(self) -> float:
        share = 1 - self.hollow ** len(self.primitive.center)
        return self.primitive.log_volume + math.log(share) if share > 0 else -math.inf

    def holds(self, x: Tensor) -> Tensor:
        gauge = self.primitive.gauge(x - self.primitive.center)
        return (gauge <= 1) & (gauge >= self.hollow)


def _log_volume(pieces: list[_Piece]) -> float:
    logs = [piece.log_volume() for piece in pieces]
    top = max(logs)
    return top if top == -math.inf else top + math.log(sum(math.exp(v - top) for v in logs))


def _cover(shape: Shape) -> list[_Piece]:
    """Pieces of small total volume whose union contains the shape."""
    if isinstance(shape, Primitive):
        return [_Piece(shape if isinstance(shape, Solid) else Box(*shape.bounds()))]
    if not isinstance(shape, Intersection):
        return [piece for part in shape.children() for piece in _cover(part)]
    options = [_cover(part) for part, sign in shape.clauses() if sign > 0]
    low, high = shape.bounds()
    if (high <= low).any():
        return [_Piece(options[0][0].primitive, 1.0)]
    options.append([_Piece(Box(low, high))])
    holes = [part for part, sign in shape.clauses() if sign < 0 and isinstance(part, Solid)]
    for piece in (piece for option in options for piece in option):
        scales = [piece.primitive.scale_within(hole) for hole in holes]
        piece.hollow = min(1.0, max([piece.hollow, *scales]))
    return min(options, key=_log_volume)


class Interior:
    def __init__(self, domain: Domain) -> None:
        self.domain = domain
        self.pieces = _cover(domain.shape)
        self.log_volume = _log_volume(self.pieces)
        self.chains: Tensor | None = None
        self.acceptance = 1.0
        if self.log_volume == -math.inf:
            raise InputError(_EMPTY)
        if domain.simple is None:
            random = Random(domain.device, "interior")
            pilot = self._propose(max(4096, min(1 << 17, NUMBERS_PER_DRAW // domain.dim)), random)
            self.acceptance = float(domain.inside(pilot[0]).sum()) / pilot[1]
            if self.acceptance >= MIN_ACCEPTANCE:
                self.log_volume += math.log(self.acceptance)
            else:
                self.log_volume += math.log(len(pilot[0]) / pilot[1])
                self.chains = self._descend(pilot[0][:4096], random)

    def sample(self, count: int, random: Random) -> Tensor:
        if self.domain.simple:
            return self.domain.simple.sample(count, random)
        if self.chains is not None:
            start = self.chains[random.integers(len(self.chains), count)]
            return self._shake(start, 0.0, self.chains.std(0), 8, random)
        found, missing = [self.domain.center.new_zeros(0, self.domain.dim)], count
        while missing > 0:
            wanted = int(1.1 * missing / self.acceptance) + 16
            x, _ = self._propose(min(wanted, NUMBERS_PER_DRAW // self.domain.dim + 16), random)
            found.append(x[self.domain.inside(x)])
            missing -= len(found[-1])
        return torch.cat(found)[:count]

    def _propose(self, count: int, random: Random) -> tuple[Tensor, int]:
        """Points uniform in the cover, and the number of draws that they took."""
        logs = self.domain.center.new_tensor([piece.log_volume() for piece in self.pieces])
        chosen = random.choice(logs.softmax(0), count)
        x = logs.new_empty(count, self.domain.dim)
        keep = torch.ones_like(chosen, dtype=torch.bool)
        for index, piece in enumerate(self.pieces):
            rows = (chosen == index).nonzero()[:, 0]
            x[rows] = piece.primitive.sample(len(rows), random, piece.hollow)
            for earlier in self.pieces[:index]:
                keep[rows] &= ~earlier.holds(x[rows])
        return x[keep], count

    def _descend(self, x: Tensor, random: Random) -> Tensor:
        previous = -math.inf
        for _ in range(400):
            depth = self.domain.shape.depth(x)
            level = min(0.0, float(depth.quantile(0.7)))
            kept = x[depth > level]
            if len(kept) < 2 or (level < 0 and level - previous < self.domain.probe):
                break
            self.log_volume += math.log(len(kept) / len(x))
            start = kept[random.integers(len(kept), len(x))]
            x = self._shake(start, level, kept.std(0), 30 if level < 0 else 300, random)
            if level == 0:
                return x
            previous = level
        raise InputError(_EMPTY)

    def _shake(self, x: Tensor, level: float, spread: Tensor, moves: int, random: Random) -> Tensor:
        """Metropolis moves of mixed lengths that keep the uniform law on {depth > level}."""
        count, dim = x.shape
        for _ in range(moves):
            length = 10 ** (0.4 - 2 * random.uniform(count, 1) ** 3)
            moved = random.uniform(count, dim) < 2 / dim
            y = self.domain.wrap(x + length * spread * random.normal(count, dim) * moved)
            accept = self.domain.shape.depth(y) > level if level else self.domain.inside(y)
            if level < 0:
                accept &= torch.stack([piece.holds(y) for piece in self.pieces]).any(0)
            x = torch.where(accept[:, None], y, x)
        return x


class FamilyInterior(Interior):
    """A member's, with the parameters drawn beside it. Nothing else would keep them in their
    ranges, which have no walls."""

    def __init__(self, domain: Domain, member: Interior) -> None:
        self.domain, self.member = domain, member
        self.ranges = Box(domain.low[domain.moving :], domain.high[domain.moving :])
        self.log_volume = self.member.log_volume + self.ranges.log_volume

    def sample(self, count: int, random: Random) -> Tensor:
        return torch.cat([own.sample(count, random) for own in (self.member, self.ranges)], 1)
