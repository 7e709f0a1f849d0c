"""Answers at the far end of time. Points have shape (N, d)."""

from collections.abc import Callable

import numpy as np
from scipy import interpolate, special, stats

from benchmarks.references.closed_forms import Array, Spec
from martnet_cli.problem.files import BUILT_IN_FOLDER


def max_call(x: Array) -> Array:
    """The discounted integral, above the strike, of the chance that some asset ends higher."""
    nodes, weights = special.roots_legendre(200)
    logs = np.log(100) + 2 * (nodes + 1)
    below = special.ndtr((logs - np.log(x)[..., None] + 0.07 * 3) / (0.2 * 3**0.5)).prod(1)
    return np.exp(-0.15) * (1 - below) @ (2 * weights * np.exp(logs))


def american_put(x: Array, step: float = 0.002) -> Array:
    """The product is one asset, with the variance 0.4 and the growth 0.5. Explicit differences."""
    logs, count = np.arange(-2.5, 3, step), int(0.8 / step**2)
    value = payoff = np.maximum(1 - np.exp(logs), 0)
    spread, push = 0.2 / step**2 / count, 0.15 / step / count
    stencil = np.exp(-0.05 / count) * np.array([spread + push, 1 - 2 * spread, spread - push])
    for _ in range(count):
        value = np.maximum(np.convolve(value, stencil, "same"), payoff)
    return np.asarray(interpolate.CubicSpline(logs, value)(np.log(x).sum(1)))


def rugged_cost(x: Array) -> Array:
    """exp(-4u) solves the heat equation, and is a product along the turned axes."""
    nodes, weights = special.roots_hermitenorm(150)
    y = x @ np.loadtxt(BUILT_IN_FOLDER / "rotation20.csv", delimiter=",").T
    means = np.exp(-2 * np.cos(2 * y[..., None] + nodes)) @ (weights / weights.sum())
    return -np.log(means).sum(1) / 4


def quenched_cube(x: Array, t: float = 0.2) -> Array:
    k = np.pi * (np.arange(40) + 0.5)
    return (np.cos(k * x[..., None]) @ (2 * np.sin(k) / k * np.exp(-t * k * k))).prod(1)


def _control_value(spec: Spec) -> float:
    """-log(the mean of exp(-k g))/k, where |X|^2 at the end is twice a chi-squared number."""
    k, dim = spec["parameters"]["k"], spec["dim"]
    logs = np.linspace(-3, np.log(4 * dim + 200), 200_001)
    terms = stats.chi2.logpdf(np.exp(logs), dim) + logs - k * np.log(0.5 + np.exp(logs))
    return float(-(special.logsumexp(terms) + np.log(logs[1] - logs[0])) / k)


VALUES: dict[str, Callable[[Spec], float]] = {
    "hjb100d": _control_value,
    "allen_cahn100d": lambda _: 0.0527814,
    "default_risk100d": lambda _: 57.3,
}
"""At the point, from the problem's keys. The problem files say where the two numbers are from."""
