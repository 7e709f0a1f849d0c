"""Unions, intersections and differences. Levels combine by Rvachev's R-functions."""

from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor

from martnet_cli.geometry.shape import Shape


def both(levels: list[Tensor]) -> Tensor:
    """Positive where every level is, and smooth except where two vanish together."""
    return reduce(lambda a, b: a + b - (a * a + b * b + 1e-60).sqrt(), levels)


class Composite(Shape):
    def __init__(self, parts: list[Shape]) -> None:
        self.parts = parts

    def children(self) -> list[Shape]:
        return self.parts


class Union(Composite):
    def __init__(self, parts: list[Shape], seams: Sequence[Shape]) -> None:
        """`seams` lie within the union, and keep it positive on faces where parts only touch."""
        super().__init__(parts)
        self.cover = [*parts, *seams]

    def depth(self, x: Tensor) -> Tensor:
        return reduce(torch.maximum, [part.depth(x) for part in self.cover])

    def level(self, x: Tensor) -> Tensor:
        return -both([-part.level(x) for part in self.cover])

    def bounds(self) -> tuple[Tensor, Tensor]:
        lows, highs = zip(*(part.bounds() for part in self.parts), strict=True)
        return reduce(torch.minimum, lows), reduce(torch.maximum, highs)


class Intersection(Composite):
    def clauses(self) -> list[tuple[Shape, int]]:
        return [clause for part in self.parts for clause in part.clauses()]

    def depth(self, x: Tensor) -> Tensor:
        return reduce(torch.minimum, [sign * shape.depth(x) for shape, sign in self.clauses()])

    def level(self, x: Tensor) -> Tensor:
        return both([sign * shape.level(x) for shape, sign in self.clauses()])

    def bounds(self) -> tuple[Tensor, Tensor]:
        kept = [shape.bounds() for shape, sign in self.clauses() if sign > 0]
        lows, highs = zip(*kept, strict=True)
        return reduce(torch.maximum, lows), reduce(torch.minimum, highs)


class Difference(Intersection):
    """The first part without the others."""

    def clauses(self) -> list[tuple[Shape, int]]:
        return [*self.parts[0].clauses(), *((part, -1) for part in self.parts[1:])]
