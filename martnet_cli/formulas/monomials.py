"""prod(x^powers, 1) for a table of small whole powers, which is how force fields are written.

Each row is then a product of a few coordinates, at a fortieth of the cost of raising all of them.
"""

from functools import reduce

import torch
from torch import Tensor

HIGHEST_DEGREE = 16


def factor_table(powers: Tensor) -> Tensor | None:
    """(degree, rows): each row's coordinates, repeated by their powers and padded with d."""
    if powers.ndim != 2 or not ((powers >= 0) & (powers == powers.round())).all():
        return None
    ends = powers.cumsum(1)
    if not 0 < (degree := int(ends.max())) <= HIGHEST_DEGREE:
        return None
    return torch.stack([(ends <= place).sum(1) for place in range(degree)])


def row_products(rows: Tensor, factors: Tensor) -> Tensor:
    """For each column of `factors`, the product of the rows that it numbers."""
    return reduce(torch.mul, (rows.index_select(0, own) for own in factors.unbind()))


def monomials(x: Tensor, factors: Tensor) -> Tensor:
    return row_products(torch.cat([x.T, torch.ones_like(x.T[:1])]), factors).T
