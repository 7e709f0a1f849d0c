"""A step of a path asks several things about the same points, each time about some of them."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
BITS = 17
"""Of a slot's number. There are several slots for each path of a batch."""
_MIXERS = np.array([0x9E3779B97F4A7C15, 0xC2B2AE3D27D4EB4F, 0x165667B19E3779F9], np.uint64)
"""Odd numbers, for Knuth's multiplicative hash."""


class Memo:
    """A dear function from points (N, 3) to rows of numbers, which remembers recent points. Each
    goes to one slot, and takes it from any that was there."""

    def __init__(self, function: Callable[[Array], Array], width: int) -> None:
        self.function, self.table = function, np.full((1 << BITS, 3 + width), np.nan)

    def __call__(self, x: Array) -> Array:
        slots = (x.view(np.uint64) @ _MIXERS) >> np.uint64(64 - BITS)
        rows = self.table[slots]
        is_new = (rows[:, :3] != x).any(1)
        if is_new.any():
            rows[is_new] = np.hstack([x[is_new], self.function(x[is_new])])
            self.table[slots[is_new]] = rows[is_new]
        return rows[:, 3:]
