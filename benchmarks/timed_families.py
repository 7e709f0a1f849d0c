"""Seeded problems with time whose answers are known apart from martnet."""

import numpy as np
from numpy.random import Generator
from scipy import interpolate, optimize, special

from benchmarks.families import ModelSelection, placed
from benchmarks.references.closed_forms import Array


def _in_space(dim: int, low: float, high: float, **keys: object) -> dict[str, object]:
    region = {"shape": "box", "low": low, "high": high}
    return {"dim": dim, "domain": {"shape": "space"}, "time": {"end": 1}, "region": region} | keys


def cooling(rng: Generator) -> ModelSelection:
    """Two modes of a box, under fixed or insulated walls, in any unit of time."""
    dim, unit = int(rng.choice([1, 2, 3, 6])), float(10 ** rng.uniform(-3, 3))
    wave, wall = [("sin", "u = 1"), ("cos", "dn(u) = 0")][rng.integers(2)]
    names = {"j": rng.integers(1, 3, dim), "k": rng.integers(1, 4, dim), "D": 0.1 / dim / unit}
    modes = (f"prod({wave}(pi/2*{n}*(y + 1)))*exp(-D*(pi/2)^2*dot({n}, {n})*t)" for n in "jk")
    exact = f"1 + {' - 0.5*'.join(modes)}"
    keys = {"equation": "dt(u) = D*L^2*laplace(u)", "initial": exact, "boundary": wall}
    return ModelSelection(
        placed(rng, "box", dim, parameters=names, time={"end": unit}, exact=exact, **keys)[0]
    )


def pulsed(rng: Generator) -> ModelSelection:
    """A source that acts briefly, as a Gaussian or between two switches."""
    dim, width = int(rng.choice([1, 2, 4])), float(10 ** rng.uniform(-5, -1.5))
    names = {"c": rng.uniform(0.2, 0.8), "w": width, "k": "pi^2/10", "s": "prod(sin(pi*x))"}
    pulse, gained = [
        ("exp(-((t - c)/w)^2)/w", "sqrt(pi)/2*exp(k*(c - t) + (k*w/2)^2)*erfc((c - t)/w + k*w/2)"),
        ("where(c < t < c + w, 1/w, 0)", "(exp(k*(clip(t, c, c + w) - t)) - exp(k*(c - t)))/(k*w)"),
    ][rng.integers(2)]
    return ModelSelection({
        "dim": dim, "domain": {"shape": "box", "low": 0, "high": 1}, "time": {"end": 1},
        "parameters": names, "equation": f"dt(u) = 0.1/d*laplace(u) + s*{pulse}",
        "initial": "s", "boundary": "u = 0", "exact": f"s*(exp(-k*t) + {gained})",
    })  # fmt: skip


def layered(rng: Generator) -> ModelSelection:
    """The slowest mode of two materials side by side, as a source fills it."""
    dim, cut, slow = int(rng.choice([1, 2])), rng.uniform(0.3, 0.7), 10 ** rng.uniform(-1.3, -0.3)
    depths = np.array([cut, (1 - cut) / slow**0.5])

    def flux_jump(root: float) -> float:
        return float(np.array([1, slow**0.5]) @ (1 / np.tan(root * depths)))

    root = optimize.brentq(flux_jump, 1e-6, np.pi / depths.max() - 1e-9)
    names = {
        "c": cut, "a": root, "b": root / slow**0.5, "k": f"where(x[0] < c, 1, {slow})",
        "mode": "where(x[0] < c, sin(a*x[0])/sin(a*c), sin(b*(1 - x[0]))/sin(b*(1 - c)))",
    }  # fmt: skip
    ends = {"part": ["x0_low", "x0_high"], "condition": "u = 0"}
    return ModelSelection({
        "dim": dim, "domain": {"shape": "box", "low": 0, "high": 1}, "time": {"end": "1/a^2"},
        "parameters": names, "equation": "dt(u) = div(k*grad(u)) + a^2*mode", "initial": "0",
        "boundary": [ends, "dn(u) = 0"][:dim], "exact": "mode*(1 - exp(-a^2*t))",
    })  # fmt: skip


def _market(rng: Generator) -> tuple[dict[str, object], float, float, float]:
    """A put on a geometric mean. Its logarithm has the variance and the drift that follow."""
    dim = int(rng.choice([1, 2, 4, 7]))
    vol, rate = rng.uniform(0.15, 0.45, dim), float(rng.uniform(0.02, 0.08))
    keys = _in_space(
        dim, 0.85, 1.15,
        parameters={"vol": vol, "r": rate, "payoff": "max(1 - prod(x)^(1/d), 0)"},
        equation="dt(u) + r*dot(x, grad(u)) + dot((vol*x)^2, diag(hessian(u)))/2 = r*u",
        terminal="payoff",
    )  # fmt: skip
    return keys, float(vol @ vol) / dim**2, rate - float(vol @ vol) / dim / 2, rate


def european(rng: Generator) -> ModelSelection:
    keys, variance, drift, rate = _market(rng)

    def price(x: Array) -> Array:
        mean, deviation = np.log(x).mean(1) + drift, variance**0.5
        asset = np.exp(mean + variance / 2) * special.ndtr(-mean / deviation - deviation)
        return np.asarray(np.exp(-rate) * (special.ndtr(-mean / deviation) - asset))

    return ModelSelection(keys, price)


def stopping(rng: Generator) -> ModelSelection:
    """By explicit differences in the logarithm."""
    keys, variance, drift, rate = _market(rng)
    step = variance**0.5 / 200
    logs, count = step * np.arange(-1400, 1401), int(1.5 * variance / step**2)
    value = payoff = np.maximum(1 - np.exp(logs), 0)
    spread, push = variance / 2 / step**2 / count, drift / 2 / step / count
    stencil = np.exp(-rate / count) * np.array([spread + push, 1 - 2 * spread, spread - push])
    for _ in range(count):
        value = np.maximum(np.convolve(value, stencil, "same"), payoff)
    price = interpolate.CubicSpline(logs, value)
    return ModelSelection(keys | {"obstacle": "u >= payoff"}, lambda x: price(np.log(x).mean(1)))


def steering(rng: Generator) -> ModelSelection:
    """exp(-k u) solves the heat equation, and is a product along turned axes."""
    dim, cost = int(rng.choice([1, 2, 5, 10])), float(rng.uniform(0.5, 2))
    turn, waves = np.linalg.qr(rng.normal(size=(dim, dim)))[0], rng.uniform(0.5, 2, dim)
    nodes, weights = special.roots_hermitenorm(150)

    def least_cost(x: Array) -> Array:
        ends = waves[:, None] * ((x @ turn.T)[..., None] + nodes)
        means = np.exp(-cost * (1 + np.cos(ends)) / 2) @ (weights / weights.sum())
        return np.asarray(-np.log(means).sum(1) / cost)

    keys = _in_space(
        dim, -1, 1,
        parameters={"Q": turn, "w": waves, "k": cost},
        equation="dt(u) + laplace(u)/2 = k/2*dot(grad(u), grad(u))",
        terminal="sum(1 + cos(w*(Q @ x)))/2",
    )  # fmt: skip
    return ModelSelection(keys, least_cost)


def fronts(rng: Generator) -> ModelSelection:
    """Nagumo's travelling wave, along a random direction."""
    dim = int(rng.choice([1, 2, 5]))
    way = rng.normal(size=dim)
    names = {"e": way / np.linalg.norm(way), "a": rng.uniform(0.1, 0.4), "k": rng.uniform(1, 3)}
    exact = "sigmoid(k*dot(e, x)/sqrt(2) + k^2*(0.5 - a)*t)"
    equation = "dt(u) = laplace(u) + k^2*u*(1 - u)*(u - a)"
    return ModelSelection(
        _in_space(dim, -1, 1, parameters=names, equation=equation, initial=exact, exact=exact)
    )


FAMILIES = {
    family.__name__: (family, count)
    for family, count in (
        (cooling, 6),
        (pulsed, 6),
        (layered, 3),
        (european, 6),
        (stopping, 6),
        (steering, 6),
        (fronts, 3),
    )
}
