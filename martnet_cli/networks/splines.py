"""B-splines on [-1, 1], whose knots may crowd together by many orders of magnitude."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from martnet_cli.jets.entrywise import apply
from martnet_cli.jets.jet import Jet, value_of

DEGREE = 9


def clamped(breaks: Tensor) -> Tensor:
    """The knots for these break points, which give len(breaks) + DEGREE - 1 splines."""
    return torch.cat([breaks[:1].repeat(DEGREE), breaks, breaks[-1:].repeat(DEGREE)])


def local_basis(
    knots: Tensor, z: Tensor, derivatives: int, degree: int = DEGREE
) -> tuple[Tensor, list[Tensor]]:
    """The splines that do not vanish at z (N, d), for one row of `knots` (d, m) to each axis.

    Rows are padded with 1. The results are the splines' numbers, and their values and derivatives,
    all (N, d, degree + 1). They come from Cox and de Boor's recursion: with w = B/(right - left)
    for the ends of each spline of degree p - 1, those of degree p are w*(right - z) plus the
    previous w*(z - left), and their derivatives are p times the previous w less w.
    """
    inner = knots[:, degree + 1 :]
    first = ((z[..., None] >= inner) & (inner < 1)).sum(2, keepdim=True)
    steps = torch.arange(2 * degree, device=z.device)
    rows = torch.arange(knots.shape[0], device=z.device)[:, None] * knots.shape[1]
    window, z = knots.flatten()[rows + first + 1 + steps], z[..., None]
    found = [torch.ones_like(z)]
    for p in range(1, degree + 1):
        left, right = window[..., degree - p : degree], window[..., degree : degree + p]
        shares = [part / (right - left) for part in found]
        found = [pad(shares[0] * (right - z), (0, 1)) + pad(shares[0] * (z - left), (1, 0))]
        if p > degree - derivatives:
            found += [p * (pad(share, (1, 0)) - pad(share, (0, 1))) for share in shares]
    return first + steps[: degree + 1], found


def splines_at(knots: Tensor, z: Tensor, degree: int = DEGREE) -> tuple[Tensor, Tensor]:
    """The numbers and the values of `local_basis`, where z may be a jet."""
    numbers, found = local_basis(knots, value_of(z), 2 * isinstance(z, Jet), degree)
    return numbers, apply(lambda _: iter(found), z[..., None])


def spread_out(numbers: Tensor, values: Tensor, count: int) -> Tensor:
    """One axis of `local_basis` as a matrix (N, count) over all splines."""
    return values.new_zeros(values.shape[0], count).scatter(1, numbers, values)
