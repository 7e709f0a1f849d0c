"""The diffusion along one axis: v_t = a v'' + b v' - c v on [-1, 1], by spline collocation."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_banded
from torch import Tensor

from martnet_cli.networks.splines import DEGREE, clamped, local_basis, spread_out

Array = NDArray[np.float64]


def _pade(order: int) -> tuple[float, list[tuple[float, complex, complex]]]:
    """Pade's approximant to exp(z) of the degrees order - 1 over `order` (odd), which damps stiff
    modes.

    It is 1/(1 - z/r) times a factor k + Re(w/(p - z)) for each conjugate pair of poles p and of
    zeros q, and this gives r and each (k, p, w). One sum over all poles would lose three digits.
    """

    def roots(degree: int, sign: int) -> list[complex]:
        total = 2 * order - 1
        terms = [sign**k * math.comb(degree, k) / math.perm(total, k) for k in range(degree + 1)]
        polynomial = np.polynomial.Polynomial(terms)
        found = polynomial.roots().astype(complex)
        for _ in range(3):  # Newton's method mends the last digits
            found = found - polynomial(found) / polynomial.deriv()(found)
        return sorted((complex(root) for root in found if root.imag >= 0), key=lambda z: z.imag)

    (real, *poles), factors = roots(order, -1), []
    for p, q in zip(poles, roots(order - 1, 1), strict=True):
        weight = 2 * p * (1 - p / q) * (1 - p / q.conjugate()) / (1 - p / p.conjugate())
        factors.append((1 - (weight / p).real, p, weight))
    return real.real, factors


_REAL_POLE, _FACTORS = _pade(7)


def collocation_points(breaks: Tensor) -> Tensor:
    """Greville's, one for each spline. The first and the last are the ends."""
    return clamped(breaks)[1:-1].unfold(0, DEGREE, 1).mean(1)


class Line:
    """Functions are columns of spline coefficients. The first and last equation are the ends'."""

    def __init__(self, breaks: Tensor, coefficients: Tensor, ends: Tensor) -> None:
        """`coefficients` are a, b and c at the collocation points. A row of `ends` has the factors
        of v and v' in an end's condition."""
        self.knots, z = clamped(breaks), collocation_points(breaks)
        numbers, local = local_basis(self.knots[None], z[:, None], 2)
        value, slope, bend = (spread_out(numbers[:, 0], p[:, 0], len(z)).numpy() for p in local)
        a, b, c = coefficients.numpy()[:, :, None]
        operator, conditions = a * bend + b * slope - c * value, ends.numpy()
        operator[[0, -1]] = -conditions[:, :1] * value[[0, -1]] - conditions[:, 1:] * slope[[0, -1]]
        self.splines, self.mass = value, value.copy()
        self.mass[[0, -1]] = 0
        self._sizes = np.abs(operator).max(1), self.mass.max(1)
        self._bands = _banded(operator), _banded(self.mass)

    def solve(self, shift: complex, right: Array) -> Array:
        """(shift - operator) v = right at the inner points, with the ends' data in their rows."""
        scale = 1 / (self._sizes[0] + abs(shift) * self._sizes[1])
        rows = (np.arange(len(scale)) + np.arange(-DEGREE, DEGREE + 1)[:, None]) % len(scale)
        bands = (shift * self._bands[1] - self._bands[0]) * scale[rows]
        return solve_banded((DEGREE, DEGREE), bands, scale[:, None] * right, check_finite=False)

    def advance(self, right: Array, dt: float) -> Array:
        """v after the time dt, from its values at the inner points. Data in the ends' rows act for
        an instant, with that as their integral over time."""
        v = _REAL_POLE / dt * self.solve(_REAL_POLE / dt, right)
        for kept, pole, weight in _FACTORS:
            v = kept * v + np.real(weight / dt * self.solve(pole / dt, self.mass @ v))
        return v


def _banded(matrix: Array) -> Array:
    """LAPACK's layout: entry (i, j) goes to row DEGREE + i - j of column j."""
    diagonals = [np.diagonal(matrix, offset) for offset in range(DEGREE, -DEGREE - 1, -1)]
    pads = [(max(0, DEGREE - row), max(0, row - DEGREE)) for row in range(2 * DEGREE + 1)]
    return np.stack([np.pad(own, ends) for own, ends in zip(diagonals, pads, strict=True)])
