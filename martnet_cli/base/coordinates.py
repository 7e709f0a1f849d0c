"""What a problem calls its coordinates, in formulas, tables, messages and figures."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

from martnet_cli.base.errors import show_point

MAX_SHOWN = 20
Range = list[float]
"""Its low and its high end."""


@dataclass(frozen=True)
class CoordinateNames:
    """`sizes` has each name's number of coordinates, in order. Without any they are x's entries.

    In a family, the parameters with `ranges` follow as further coordinates, along which paths do
    not move. Each has a range for each of its entries, and `dim` counts them too.
    """

    dim: int
    sizes: Mapping[str, int] = field(default_factory=dict)
    ranges: Mapping[str, list[Range]] = field(default_factory=dict)

    @cached_property
    def moving(self) -> int:
        """The number of the problem's own coordinates."""
        return self.dim - sum(map(len, self.ranges.values()))

    @property
    def own(self) -> "CoordinateNames":
        """Without the parameters."""
        return CoordinateNames(self.moving, self.sizes)

    def with_ranges(self, ranges: Mapping[str, list[Range]]) -> "CoordinateNames":
        return CoordinateNames(self.moving + sum(map(len, ranges.values())), self.sizes, ranges)

    @cached_property
    def ranged(self) -> dict[str, Range]:
        """Each parameter's range, by its column."""
        each = (own for entries in self.ranges.values() for own in entries)
        return dict(zip(self.columns()[self.moving :], each, strict=True))

    @cached_property
    def named(self) -> dict[str, int]:
        """The size of each name that the problem has given."""
        return {**self.sizes, **{name: len(own) for name, own in self.ranges.items()}}

    @cached_property
    def blocks(self) -> dict[str, range]:
        """The axes of each name."""
        blocks, first = {}, 0
        for name, size in (({} if self.sizes else {"x": self.moving}) | self.named).items():
            blocks[name] = range(first, first := first + size)
        return blocks

    def columns(self, first: int = 0) -> list[str]:
        """As in tables: S, q0, q1. The entries of a block are counted from `first`."""
        return self._each("{}{}", first)

    @cached_property
    def labels(self) -> list[str]:
        """As in formulas: S, q[0], q[1]."""
        return self._each("{}[{}]", 0)

    def show_ranged(self, values: Iterable[float]) -> str:
        """The parameters alone."""
        return ", ".join(f"{key} = {own:.6g}" for key, own in zip(self.ranged, values, strict=True))

    def _each(self, entry: str, first: int) -> list[str]:
        return [
            name if self.named.get(name) == 1 else entry.format(name, first + index)
            for name, axes in self.blocks.items()
            for index in range(len(axes))
        ]

    def show(self, point: Iterable[float]) -> str:
        """As `S = 1, q = [0, 2]`. A further number is the time."""
        values, parts = [float(value) for value in point], []
        for name, axes in list(self.blocks.items())[:MAX_SHOWN]:
            own = values[axes.start : axes.stop]
            text = f"{own[0]:.6g}" if self.named.get(name) == 1 else show_point(own)
            parts.append(f"{name} = {text}")
        if len(self.blocks) > MAX_SHOWN:
            parts.append("...")
        if len(values) > self.dim:
            parts.append(f"t = {values[-1]:.6g}")
        return ", ".join(parts)
