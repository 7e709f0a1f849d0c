"""What a problem calls its coordinates, in formulas, tables, messages and figures."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

from martnet_cli.base.errors import show_point

MOST_SHOWN = 20


@dataclass(frozen=True)
class CoordinateNames:
    """`sizes` has each name's number of coordinates, in order. Without any they are x's entries."""

    dim: int
    sizes: Mapping[str, int] = field(default_factory=dict)

    @cached_property
    def blocks(self) -> dict[str, range]:
        """The axes of each name."""
        blocks, first = {}, 0
        for name, size in (self.sizes or {"x": self.dim}).items():
            blocks[name] = range(first, first := first + size)
        return blocks

    def columns(self, first: int = 0) -> list[str]:
        """As in tables: S, q0, q1. The entries of a block are counted from `first`."""
        return self._each("{}{}", first)

    @cached_property
    def labels(self) -> list[str]:
        """As in formulas: S, q[0], q[1]."""
        return self._each("{}[{}]", 0)

    def _each(self, entry: str, first: int) -> list[str]:
        return [
            name if self.sizes.get(name) == 1 else entry.format(name, first + index)
            for name, axes in self.blocks.items()
            for index in range(len(axes))
        ]

    def show(self, point: Iterable[float]) -> str:
        """As `S = 1, q = [0, 2]`. A further number is the time."""
        values, parts = [float(value) for value in point], []
        for name, axes in list(self.blocks.items())[:MOST_SHOWN]:
            own = values[axes.start : axes.stop]
            text = f"{own[0]:.6g}" if self.sizes.get(name) == 1 else show_point(own)
            parts.append(f"{name} = {text}")
        if len(self.blocks) > MOST_SHOWN:
            parts.append("...")
        if len(values) > self.dim:
            parts.append(f"t = {values[-1]:.6g}")
        return ", ".join(parts)
