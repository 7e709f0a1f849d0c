"""Answers as series and as integrals in one variable. Points have shape (N, d)."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import integrate, special

Array = NDArray[np.float64]
Spec = Mapping[str, Any]
"""A problem's keys."""


def killed_mean(x: Array, variance: float, wave: Array, center: float, sharpness: float) -> Array:
    """E[f(X); X has stayed in (-1, 1)] for Brownian motion from x that has gained this variance.

    f(y) = exp(i*wave*y - sharpness*(y - center)^2). Each mirror image m of x adds the integral of
    f against a normal density about m, which completing the square turns into error functions.
    """
    total, widening = np.zeros(x.shape, complex), 1 + 2 * sharpness * variance
    reach = int(4.5 * variance**0.5) + 1  # further images weigh under 1e-17
    for n in range(-reach, reach + 1):
        image = 2 * n + (-1) ** n * x
        mean, spread = (image + 2 * sharpness * variance * center) / widening, variance / widening
        height = np.exp(-sharpness * (image - center) ** 2 / widening) / widening**0.5
        if wave.any():
            height = height * np.exp(1j * wave * mean - wave**2 * spread / 2)
            mean = mean + 1j * wave * spread
        low, high = (special.erf((end - mean) / (2 * spread) ** 0.5) for end in (-1, 1))
        total += (-1) ** n * height * (high - low) / 2
    return total


def grounded_cube(
    x: Array, rate: float = 0, wave: Array | None = None, center: float = 0, sharpness: float = 0
) -> Array:
    """-laplace(u) + rate*u = Re(product of f(x_i)) in (-1, 1)^d, with u = 0 on the boundary.

    u is the integral over t of exp(-rate*t) times the product of the killed means at variance 2t.
    """
    wave, step = np.zeros(1) if wave is None else wave, 0.08
    longest = 40 / (x.shape[1] * np.pi**2 / 4 + rate)
    total = np.zeros(len(x))
    for t in longest * np.exp(-np.arange(0, 36, step)):
        means = killed_mean(x, 2 * t, wave, center, sharpness)
        total += step * t * np.exp(-rate * t) * means.prod(1).real
    return total


def hot_side(x: Array) -> Array:
    """The half strip's answer 2/pi*atan(sin(pi y)/sinh(pi x)), mirrored in x = 1 over and over."""

    def strip(distance: Array) -> Array:
        return 2 / np.pi * np.arctan2(np.sin(np.pi * x[:, 1]), np.sinh(np.pi * distance))

    return np.sum([strip(2 * n + x[:, 0]) - strip(2 * n + 2 - x[:, 0]) for n in range(8)], 0)


def cooled_plate(x: Array, width: float = 0.6, height: float = 1, rate: float = 750 / 52) -> Array:
    """A series in cos(m x), where m tan(m width) = rate, with as many terms as each point needs."""
    order = np.pi * np.arange(1_000_000)
    angle = order + 1
    for _ in range(60):
        angle = (angle + order + np.arctan(rate * width / angle)) / 2
    values = []
    for across, up in x:
        m = angle[: 8 + int(8 / (up + 1e-9))] / width
        share = 4 * np.sin(m * width) / (2 * m * width + np.sin(2 * m * width))
        echo = (m - rate) / (m + rate)
        decay = np.exp(-m * up) + echo * np.exp(-m * (2 * height - up))
        values.append(
            np.sum(share * np.cos(m * across) * decay / (1 + echo * np.exp(-2 * m * height)))
        )
    return np.array(values)


def spherical_cap(x: Array, level: float = 0) -> Array:
    """The harmonic function in the unit ball that is 1 where x[0] > level on the sphere, else 0.

    Poisson's kernel depends on the angle a between x and the point of the sphere. The share of the
    points at that angle that lie on the cap is an incomplete beta function.
    """
    dim, rim = x.shape[1], np.arccos(level)

    def one(point: Array) -> float:
        r = float(np.linalg.norm(point))
        tilt = np.arccos(point[0] / r)

        def part(a: float) -> float:
            needed = (level - np.cos(a) * np.cos(tilt)) / (np.sin(a) * np.sin(tilt))
            share = special.betainc(dim / 2 - 1, dim / 2 - 1, np.clip((1 - needed) / 2, 0, 1))
            square = (1 - r) ** 2 + 4 * r * np.sin(a / 2) ** 2
            return float(share * (1 - r * r) * np.sin(a) ** (dim - 2) / square ** (dim / 2))

        kinks = [abs(tilt - rim), np.pi - abs(np.pi - tilt - rim)]
        places = [a for a in [*kinks, *((1 - r) * 4.0 ** np.arange(10))] if 0 < a < np.pi]
        found = integrate.quad(part, 0, np.pi, points=places, limit=200, epsabs=1e-10)[0]
        return float(found / special.beta(0.5, (dim - 1) / 2))

    return np.array([one(point) for point in x])
