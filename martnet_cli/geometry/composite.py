"""Unions, intersections and differences."""

from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor

from martnet_cli.geometry.shape import Shape


def _combine(presences: list[Tensor], everywhere: bool) -> Tensor:
    """Positive where all are, or where any is. Cubes keep the second smooth where one sets in."""
    stacked = torch.stack(presences)
    if everywhere:
        return stacked.prod(0)
    cubes = (stacked**3).sum(0)
    return (cubes > 0) * (cubes + 1e-36) ** (1 / 3)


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

    def sign(self, x: Tensor) -> Tensor:
        return reduce(torch.maximum, [part.sign(x) for part in self.cover])

    def presence(self, x: Tensor, side: int) -> Tensor:
        parts = self.cover if side > 0 else self.parts
        return _combine([part.presence(x, side) for part in parts], side < 0)

    def bounds(self) -> tuple[Tensor, Tensor]:
        lows, highs = zip(*(part.bounds() for part in self.parts), strict=True)
        return reduce(torch.minimum, lows), reduce(torch.maximum, highs)


class Intersection(Composite):
    def clauses(self) -> list[tuple[Shape, int]]:
        return [clause for part in self.parts for clause in part.clauses()]

    def depth(self, x: Tensor) -> Tensor:
        return reduce(torch.minimum, [sign * shape.depth(x) for shape, sign in self.clauses()])

    def sign(self, x: Tensor) -> Tensor:
        return reduce(torch.minimum, [sign * shape.sign(x) for shape, sign in self.clauses()])

    def presence(self, x: Tensor, side: int) -> Tensor:
        return _combine(
            [shape.presence(x, side * sign) for shape, sign in self.clauses()], side > 0
        )

    def bounds(self) -> tuple[Tensor, Tensor]:
        kept = [shape.bounds() for shape, sign in self.clauses() if sign > 0]
        lows, highs = zip(*kept, strict=True)
        return reduce(torch.maximum, lows), reduce(torch.minimum, highs)


class Difference(Intersection):
    """The first part without the others."""

    def clauses(self) -> list[tuple[Shape, int]]:
        return [*self.parts[0].clauses(), *((part, -1) for part in self.parts[1:])]
