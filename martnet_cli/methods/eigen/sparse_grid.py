"""Where the next member of a family is solved: on a sparse grid that grows where it is needed.

A node has an order along each range, and lies at that point of Leja's sequence. Any set of nodes
that holds all lower orders too determines a polynomial (Chkifa, Cohen and Schwab, 2014). What a
node changes in that polynomial, its surplus, says what those above it will.
"""

import math
from collections.abc import Iterator, Mapping
from functools import cache

import numpy as np

Orders = tuple[int, ...]
CANDIDATES = 2001
INHERITED = 0.03
"""A node counts for at least this share of what was expected of it. By symmetry or by chance, one
surplus can vanish where the next does not."""


@cache
def leja(order: int) -> float:
    """0, 1, -1, and then each point furthest from all before, by the product of the distances."""
    if order < 3:
        return (0.0, 1.0, -1.0)[order]
    x = np.cos(np.linspace(0, np.pi, CANDIDATES))
    distances = np.abs(x[:, None] - [leja(own) for own in range(order)]).prod(1)
    return float(x[np.argmax(distances > (1 - 1e-9) * distances.max())])


def _moved(orders: Orders, step: int) -> Iterator[Orders]:
    for axis, order in enumerate(orders):
        if order + step >= 0:
            yield (*orders[:axis], order + step, *orders[axis + 1 :])


def expected(orders: Orders, surpluses: Mapping[Orders, float]) -> float:
    """The least surplus of the nodes just below, or -1 if one of them is missing."""
    return min((surpluses.get(own, -1.0) for own in _moved(orders, -1)), default=math.inf)


def counted(orders: Orders, surplus: float, surpluses: Mapping[Orders, float]) -> float:
    """The first node counts without end, so that each range is tried."""
    if sum(orders) < 2:
        return surplus if any(orders) else math.inf
    return max(surplus, INHERITED * expected(orders, surpluses))


def next_node(surpluses: Mapping[Orders, float]) -> Orders:
    above = (own for orders in surpluses for own in _moved(orders, 1) if own not in surpluses)
    return max(above, key=lambda own: expected(own, surpluses))
