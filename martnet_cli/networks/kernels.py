"""The fundamental solution G(r) of laplace(u) = k^2 u that vanishes far away, in any dimension.

It is r^-v K_v(k r) with v = d/2 - 1, and without screening r^(2 - d), or -log r in the plane.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy.interpolate import CubicHermiteSpline
from scipy.special import kve
from torch import Tensor

from martnet_cli.jets.entrywise import apply

LOGS = np.linspace(-30, 15, 4501)
"""Of k r, in the table of K_v. Its cubics are then good to 1e-11."""


class Kernel:
    def __init__(self, dim: int, screening: float, like: Tensor) -> None:
        self.dim, self.screening, self.order = dim, screening, dim / 2 - 1
        if screening and dim != 3:
            s = np.exp(LOGS)
            own, above = kve(self.order, s), kve(self.order + 1, s)
            kept = np.isfinite(above)
            logs, s, own, above = LOGS[kept], s[kept], own[kept], above[kept]
            spline = CubicHermiteSpline(logs, np.log(own), self.order + s - s * above / own)
            self.first, self.step = float(logs[0]), float(logs[1] - logs[0])
            self.cubics = like.new_tensor(spline.c)

    def __call__(self, squares: Tensor, unit: Tensor) -> Tensor:
        """G(r)/G(unit), from r^2."""
        return apply(partial(self._derivatives, unit=unit), squares)

    def _derivatives(self, squares: Tensor, unit: Tensor) -> Iterator[Tensor]:
        """G, and its derivatives by r^2. The second follows from the equation that G solves."""
        yield (value := self._value(squares, unit))
        yield (slope := self._slope(squares, value) / 2)
        yield (self.screening**2 / 4 * value - self.dim / 2 * slope) / squares

    def _value(self, squares: Tensor, unit: Tensor) -> Tensor:
        if not self.screening and self.dim == 2:
            return 1 - (squares / unit**2).log() / 2
        if not self.screening:
            ratio = unit * squares.rsqrt()
            return ratio if self.dim == 3 else ratio ** (self.dim - 2)
        r = squares.sqrt()
        decay = self.screening * (unit - r)
        if self.dim == 3:
            return decay.clamp(-200, 200).exp() * (unit / r)
        return (decay + self._tabled(r)[0] - self._tabled(unit)[0]).clamp(-200, 200).exp()

    def _slope(self, squares: Tensor, value: Tensor) -> Tensor:
        """G'(r)/r, on the scale of the `value`."""
        if not self.screening:
            return -1 / squares if self.dim == 2 else (2 - self.dim) * value / squares
        r = squares.sqrt()
        power = -1 if self.dim == 3 else self._tabled(r)[1]
        return value * (power - self.screening * r) / squares

    def _tabled(self, r: Tensor) -> tuple[Tensor, Tensor]:
        """log(G exp(k r)), and its derivative by log r. Past the table it is a power."""
        log = (self.screening * r).log()
        place = (log - self.first) / self.step
        cell = place.detach().floor().clamp(0, self.cubics.shape[1] - 1)
        t = (place - cell).clamp(0, 1) * self.step
        a, b, c, d = (own[cell.long()] for own in self.cubics)
        slope, beyond = (3 * a * t + 2 * b) * t + c, (place - cell) * self.step - t
        return ((a * t + b) * t + c) * t + d + slope * beyond - self.order * log, slope - self.order
