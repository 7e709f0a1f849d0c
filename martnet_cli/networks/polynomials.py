"""The head's fixed features: Chebyshev polynomials of the coordinates, or waves on a torus.

Axis features involve one coordinate each. Cross features are their products, up to the largest
total degree that a budget allows. Along an axis in which a bounded domain is glued, they are sin,
cos and the polynomials whose values and slopes agree at the two ends.
"""

import math
from collections.abc import Iterator
from functools import cache, partial
from itertools import islice
from typing import Any

import numpy as np
import torch
from numpy.polynomial import chebyshev
from torch import Tensor, nn

from martnet_cli.formulas.monomials import row_products
from martnet_cli.geometry.domain import Domain
from martnet_cli.jets.entrywise import apply
from martnet_cli.jets.shortcuts import multilinear

Product = tuple[tuple[int, int], ...]
"""Each factor is a coordinate and the number of one of its polynomials."""
WAVE_DEGREE = 20
"""A Chebyshev series of this degree is sin(pi z) to rounding."""


def _products(
    dim: int, degree: int, total: int, periodic: bool, after: int = 0
) -> Iterator[Product]:
    """Every tuple of (coordinate, feature number) whose orders add up to at most `total`."""
    for axis in range(after, dim if total else 0):
        for number in range(1, min(degree, 2 * total if periodic else total) + 1):
            yield ((axis, number),)
            left = total - ((number + 1) // 2 if periodic else number)
            for rest in _products(dim, degree, left, periodic, axis + 1):
                yield ((axis, number), *rest)


def cross_products(dim: int, degree: int, total: int, periodic: bool) -> Iterator[Product]:
    return (p for p in _products(dim, degree, total if total > 1 else 0, periodic) if len(p) > 1)


def cross_degree(dim: int, degree: int, budget: int, periodic: bool) -> int:
    """The largest total degree whose cross features number at most `budget`."""
    total = 1
    while total < degree:
        products = cross_products(dim, degree, total + 1, periodic)
        if sum(1 for _ in islice(products, budget + 1)) > budget:
            break
        total += 1
    return total


def _factor_rows(products: list[Product], size: int) -> Any:
    """(arity, products) rows of the table flattened over (number, coordinate). Row 0 is 1."""
    arity = max(map(len, products), default=0)
    rows = [[n * size + axis for axis, n in p] + [0] * (arity - len(p)) for p in products]
    return np.array(rows, dtype=np.int64).reshape(len(products), arity).T.copy()


def _halves(products: list[Product], size: int) -> dict[str, Any]:
    """Each product as a left half times a right half, of which there are far fewer.

    `places` has the number of the product that two halves make, or else the number after the last.
    """
    halves = [(p[: len(p) // 2], p[len(p) // 2 :]) for p in products]
    left, right = (
        {half: row for row, half in enumerate(dict.fromkeys(pair[side] for pair in halves))}
        for side in (0, 1)
    )
    places = np.full((len(left), len(right)), len(products))
    for number, (first, second) in enumerate(halves):
        places[left[first], right[second]] = number
    rows = {"left": _factor_rows(list(left), size), "right": _factor_rows(list(right), size)}
    return rows | {"places": places}


def chebyshev_table(t: Tensor, degree: int) -> Tensor:
    """T_0(t) to T_degree(t), along a new first axis."""
    return apply(partial(_chebyshev, degree=degree), t)


def _chebyshev(t: Tensor, degree: int) -> Iterator[Tensor]:
    rows, twice = [torch.ones_like(t), t], 2 * t
    while len(rows) <= degree:
        rows.append(twice * rows[-1] - rows[-2])
    yield (table := torch.stack(rows[: degree + 1]))
    matrix = t.new_tensor(_derivative_matrix(degree))
    for _ in range(2):
        yield (table := (matrix @ table.flatten(1)).view(table.shape))


@cache
def _derivative_matrix(degree: int) -> Any:
    """Row n has the Chebyshev coefficients of the derivative of T_n."""
    return chebyshev.chebder(np.eye(degree + 2, degree + 1)).T


def _glued_series(degree: int) -> Any:
    """Rows of Chebyshev coefficients. T_n has the value (+-1)^n and the slope (+-1)^(n + 1) n^2."""
    longest = max(degree, WAVE_DEGREE)
    series = np.eye(degree + 1, longest + 1)
    for number in range(3, degree + 1):
        series[number, number - 2] = -1 if number % 2 else -((number / (number - 2)) ** 2)
        series[number] /= 2
    waves = (lambda z: np.sin(np.pi * z), lambda z: np.cos(np.pi * z))
    for number, wave in zip(range(1, degree + 1), waves, strict=False):
        series[number] = chebyshev.chebinterpolate(wave, longest)
    return series


class Polynomials(nn.Module):
    """A table has the polynomials of each of `dim` coordinates, with shape (degree + 1, dim, N).
    Points run last, so that a basis function is one contiguous row."""

    series: Tensor
    factors: Tensor
    left: Tensor
    right: Tensor
    places: Tensor
    orders: Tensor
    cross_orders: Tensor

    def __init__(
        self, domain: Domain, dim: int, degree: int, products: list[Product], plain: bool = False
    ) -> None:
        """They are all Chebyshev's if `plain`, whatever the domain."""
        super().__init__()
        periodic = domain.kind == "torus" and not plain
        self.glued = domain.glued if degree and not plain else []
        self.degree, self.periodic = degree, periodic
        self.axis_count, self.cross_count = degree * dim, len(products)
        numbers = np.arange(1, degree + 1)
        orders = ((numbers + 1) // 2 if periodic else numbers).astype(np.float64)
        arrays = _halves(products, dim) | {
            "orders": orders,
            "factors": _factor_rows(products, dim),
            "cross_orders": np.array([sum(orders[n - 1] for _, n in p) for p in products], float),
        }
        if self.glued:
            arrays["series"] = _glued_series(degree)
        for name, array in arrays.items():
            tensor = torch.tensor(array, device=domain.device)
            self.register_buffer(name, tensor, persistent=False)

    def table(self, coordinates: Tensor) -> Tensor:
        """The table at points of shape (N, dim)."""
        if not self.degree:
            return coordinates.new_ones(()).expand(1, coordinates.shape[1], coordinates.shape[0])
        t = coordinates.T.contiguous()
        if self.periodic:
            angles = (math.pi * self.orders[::2, None, None]).to(t.dtype) * t
            waves = torch.stack([angles.cos(), angles.sin()], 1).flatten(0, 1)
            return torch.cat([torch.ones_like(t)[None], waves])
        table = chebyshev_table(t, self.degree)
        if not self.glued:
            return table
        series, parts = self.series.to(t.dtype), list(table.unbind(1))
        for axis in self.glued:
            parts[axis] = series @ chebyshev_table(t[axis], series.shape[1] - 1)
        return torch.stack(parts, 1)

    def columns(self, table: Tensor) -> Tensor:
        """The constant, the axis features and the cross features."""
        parts = [table[0, :1].T, self.axis(table)]
        return torch.cat([*parts, self.cross(table)] if self.cross_count else parts, 1)

    def axis(self, table: Tensor) -> Tensor:
        return table[1:].flatten(0, 1).T

    def cross(self, table: Tensor) -> Tensor:
        return multilinear(lambda own: row_products(own.flatten(0, 1), self.factors).T, table)

    def cross_sum(self, table: Tensor, weights: Tensor) -> Tensor:
        """`cross(table) @ weights`, as a bilinear form in the products' halves."""
        matrix = torch.cat([weights, torch.zeros_like(weights[:1])]).T[:, self.places]

        def form(own: Tensor) -> Tensor:
            left, right = (
                row_products(own.flatten(0, 1), half) for half in (self.left, self.right)
            )
            return ((matrix.flatten(0, 1) @ right).unflatten(0, matrix.shape[:2]) * left).sum(1).T

        return multilinear(form, table)
