"""A banded linear system, solved as one that is tridiagonal in blocks.

SciPy has this, but its BLAS keeps threads of its own. They fight with torch's, and with calls to
each in turn everything takes twice as long.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

MIN_BLOCK = 64


def solve_banded(diagonals: Tensor, below: Tensor, right: Tensor) -> Tensor:
    """The matrix has `diagonals[i, j]` in column j, `below[i]` rows under its main diagonal.

    With its blocks L, D and U to the left of that, on it and to the right, elimination leaves
    u_k = y_k - W_k u_k+1, where (D_k - L_k W_k-1) (W_k, y_k) = (U_k, right_k - L_k y_k-1).
    Rows are first scaled by their diagonal entry, or a penalty's would mislead the pivoting.
    """
    size, block = len(right), max(MIN_BLOCK, int(below.abs().max()))
    spare = -size % block + block
    diagonals, right = pad(diagonals, (0, spare)), pad(right, (0, spare))
    diagonals[below == 0, size:] = 1
    rows = torch.arange(len(right), device=right.device)
    scales, columns = diagonals[below == 0][0].abs() + 1e-300, rows[:block]
    diagonals, right = diagonals / scales[(rows + below[:, None]) % len(rows)], right / scales

    def blocks_from(first: int) -> tuple[Tensor, ...]:
        """Those of some columns: above the diagonal, on it and below."""
        strip = right.new_zeros(3 * block, block)
        strip[block + below[:, None] + columns, columns] = diagonals[:, first : first + block]
        return strip.split(block)

    _, pivot, lower = blocks_from(0)
    rest, solved = right[:block], []
    for first in range(block, len(right), block):
        upper, middle, next_lower = blocks_from(first)
        solved.append(torch.linalg.solve_ex(pivot, torch.cat([upper, rest[:, None]], 1))[0])
        taken = lower @ solved[-1]
        pivot, rest = middle - taken[:, :-1], right[first : first + block] - taken[:, -1]
        lower = next_lower
    parts = [right.new_zeros(block)]
    for own in reversed(solved):
        parts.append(own[:, -1] - own[:, :-1] @ parts[-1])
    return torch.cat(parts[::-1])[:size]
