"""Unions, intersections and differences."""

from collections.abc import Sequence
from functools import cached_property, reduce

import torch
from torch import Tensor

from martnet_cli.geometry.ball import Ball
from martnet_cli.geometry.balls import gathered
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
        self._asked = gathered(self.cover)

    def depth(self, x: Tensor) -> Tensor:
        return reduce(torch.maximum, [part.depth(x) for part in self._asked])

    def sign(self, x: Tensor) -> Tensor:
        return reduce(torch.maximum, [part.sign(x) for part in self._asked])

    def presence(self, x: Tensor, side: int) -> Tensor:
        parts = self.cover if side > 0 else self.parts
        return _combine([part.presence(x, side) for part in parts], side < 0)

    def bounds(self) -> tuple[Tensor, Tensor]:
        lows, highs = zip(*(part.bounds() for part in self.parts), strict=True)
        return reduce(torch.minimum, lows), reduce(torch.maximum, highs)


class BallTable(Union):
    """Balls, with some further `values` for each."""

    def __init__(self, balls: list[Ball], values: dict[str, list[float]]) -> None:
        super().__init__([*balls], [])
        self.balls, self.values = balls, values


class Intersection(Composite):
    def clauses(self) -> list[tuple[Shape, int]]:
        return [clause for part in self.parts for clause in part.clauses()]

    @cached_property
    def _asked(self) -> list[tuple[Shape, int]]:
        """The clauses, with round holes as one."""
        holes = gathered([shape for shape, sign in self.clauses() if sign < 0])
        return [own for own in self.clauses() if own[1] > 0] + [(hole, -1) for hole in holes]

    def depth(self, x: Tensor) -> Tensor:
        return reduce(torch.minimum, [sign * shape.depth(x) for shape, sign in self._asked])

    def sign(self, x: Tensor) -> Tensor:
        return reduce(torch.minimum, [sign * shape.sign(x) for shape, sign in self._asked])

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
