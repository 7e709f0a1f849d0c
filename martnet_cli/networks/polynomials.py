"""The head's fixed features: Chebyshev polynomials of the coordinates, or waves on a torus.

Axis features involve one coordinate each. Cross features are their products, up to the largest
total degree that a budget allows. Along an axis in which a bounded domain is glued, they are sin,
cos and the polynomials whose values and slopes agree at the two ends.
"""

import math
from collections.abc import Iterator
from itertools import combinations, islice
from typing import Any

import numpy as np
import torch
from numpy.polynomial import chebyshev
from torch import Tensor, nn

from martnet_cli.formulas.jet import FeatureJet
from martnet_cli.formulas.monomials import row_products
from martnet_cli.formulas.operator import Diffusion, Generator
from martnet_cli.geometry.domain import Domain
from martnet_cli.networks.chart import Chart, Coordinates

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
    rows, twice = [torch.ones_like(t), t], 2 * t
    while len(rows) <= degree:
        rows.append(twice * rows[-1] - rows[-2])
    return torch.stack(rows[: degree + 1])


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
    derivative: Tensor
    series: Tensor
    factors: Tensor
    left: Tensor
    right: Tensor
    places: Tensor
    orders: Tensor
    cross_orders: Tensor

    def __init__(
        self, domain: Domain, size: int, degree: int, products: list[Product], plain: bool = False
    ) -> None:
        """`size` counts the coordinates, with the features that serve as such. They are all
        Chebyshev's if `plain`, whatever the domain."""
        super().__init__()
        periodic = domain.kind == "torus" and not plain
        self.glued = domain.glued if degree and not plain else []
        self.size, self.degree, self.periodic = size, degree, periodic
        self.axis_count, self.cross_count = degree * size, len(products)
        numbers = np.arange(degree + 1)
        derivative = np.zeros((degree + 1, degree + 1))
        if periodic:
            for cosine in range(1, degree, 2):
                derivative[cosine + 1, cosine] = math.pi * (cosine + 1) / 2
            derivative -= derivative.T
        elif degree:
            derivative[:, :-1] = chebyshev.chebder(np.eye(degree + 1)).T
        orders = ((numbers + 1) // 2 if periodic else numbers)[1:].astype(np.float64)
        arrays = _halves(products, size) | {
            "derivative": derivative,
            "orders": orders,
            "factors": _factor_rows(products, size),
            "cross_orders": np.array([sum(orders[n - 1] for _, n in p) for p in products], float),
        }
        if self.glued:
            series = _glued_series(degree)
            derived = [chebyshev.chebder(series, order, axis=1) for order in range(3)]
            arrays["series"] = np.stack(
                [np.pad(own, [(0, 0), (0, order)]) for order, own in enumerate(derived)]
            )
        for name, array in arrays.items():
            tensor = torch.tensor(array, device=domain.device)
            self.register_buffer(name, tensor, persistent=False)

    def table(self, coordinates: Tensor) -> Tensor:
        """(degree + 1, size, N). Points run last, so that a feature is one contiguous row."""
        if not self.degree:
            return coordinates.new_ones(()).expand(1, self.size, coordinates.shape[0])
        t = coordinates.T.contiguous()
        if not self.periodic:
            return self._with_glued(chebyshev_table(t, self.degree), t, 0)
        rows = [torch.ones_like(t)]
        for order in range(1, self.degree // 2 + 1):
            rows += [(math.pi * order * t).cos(), (math.pi * order * t).sin()]
        return torch.stack(rows)

    def _with_glued(self, table: Tensor, t: Tensor, order: int) -> Tensor:
        """A table of this derivative, with the glued axes' own."""
        if not self.glued:
            return table
        series, parts = self.series[order].to(t.dtype), list(table.unbind(1))
        for axis in self.glued:
            parts[axis] = series @ chebyshev_table(t[axis], series.shape[1] - 1)
        return torch.stack(parts, 1)

    def derivatives(self, table: Tensor) -> tuple[Tensor, Tensor]:
        derivative = self.derivative[: len(table), : len(table)].to(table.dtype)
        first = (derivative @ table.flatten(1)).view(table.shape)
        return first, (derivative @ first.flatten(1)).view(table.shape)

    def columns(self, table: Tensor) -> Tensor:
        """The constant, the axis features and the cross features."""
        parts = [table[0, :1].T, self.axis(table)]
        return torch.cat([*parts, self.cross(table)] if self.cross_count else parts, 1)

    def with_images(self, chart: Chart, x: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        """`columns` of the chart's own coordinates, and the generator applied to them."""
        return self._with_images(chart.apply_generator(x, generator), generator.diffusion)

    def of_features(self, jet: FeatureJet, generator: Generator) -> tuple[Tensor, Tensor]:
        """The same of features, which are a diffusion of their own."""
        own, slope = jet.diffusion(generator), torch.ones_like(jet.value)
        at = Coordinates(jet.value, jet.image, own.diagonal() / 2, slope, jet.gradient[:, :0])
        return self._with_images(at, own)

    def _with_images(self, at: Coordinates, diffusion: Diffusion) -> tuple[Tensor, Tensor]:
        table = self.table(at.value)
        image, first = self.images(table, at)
        parts = [image[0, :1].T, self.axis(image)]
        if self.cross_count:
            parts.append(self.cross_image(table, image, first, at, diffusion))
        return self.columns(table), torch.cat(parts, 1)

    def axis(self, table: Tensor) -> Tensor:
        return table[1:].flatten(0, 1).T

    def cross(self, table: Tensor) -> Tensor:
        return row_products(table.flatten(0, 1), self.factors).T

    def cross_sum(self, table: Tensor, weights: Tensor) -> Tensor:
        """`cross(table) @ weights`, as a bilinear form in the products' halves."""
        matrix = torch.cat([weights, torch.zeros_like(weights[:1])]).T[:, self.places]
        left, right = (row_products(table.flatten(0, 1), own) for own in (self.left, self.right))
        return ((matrix.flatten(0, 1) @ right).unflatten(0, matrix.shape[:2]) * left).sum(1).T

    def images(self, table: Tensor, at: Coordinates) -> tuple[Tensor, Tensor]:
        """L T(z) = T'(z) L z + T''(z) * variation of z for each polynomial T, and T'."""
        t = at.value.T.to(table.dtype)
        first, second = (
            self._with_glued(own, t, n) for n, own in enumerate(self.derivatives(table), 1)
        )
        image, variation = (
            part.T.to(table.dtype).contiguous() for part in (at.image, at.variation)
        )
        return second.mul_(variation).addcmul_(first, image), first

    def cross_image(
        self, table: Tensor, image: Tensor, first: Tensor, at: Coordinates, diffusion: Diffusion
    ) -> Tensor:
        """The product rule, with a term for each pair of coordinates that the diffusion couples."""
        values = [table.flatten(0, 1).index_select(0, rows) for rows in self.factors]
        product, total = values[0], image.flatten(0, 1).index_select(0, self.factors[0])
        for value, rows in zip(values[1:], self.factors[1:], strict=True):
            total = (total * value).addcmul_(product, image.flatten(0, 1).index_select(0, rows))
            product = product * value
        if diffusion.value.ndim == 3:
            coupling = (at.slope[:, :, None] * diffusion.value * at.slope[:, None]).permute(1, 2, 0)
            axes, slopes = self.factors % self.size, first.flatten(0, 1)[self.factors]
            for a, b in combinations(range(len(values)), 2):
                term = coupling[axes[a], axes[b]] * slopes[a] * slopes[b]
                for other in (value for c, value in enumerate(values) if c not in (a, b)):
                    term = term * other
                total += term
        return total.T
