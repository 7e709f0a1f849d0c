"""Prices and least costs of the standard models of finance. `spec` has a problem's keys."""

import numpy as np
from scipy import integrate, interpolate, signal, special

from benchmarks.references.closed_forms import Array, Spec


def heston(spec: Spec, x: Array, left: float | None = None) -> Array:
    """A call of strike 1, by Lewis's integral of the characteristic function along Im k = 1/2."""
    own, time = spec["parameters"], spec["time"]["end"] if left is None else left
    kappa, theta, xi, rho = (own[name] for name in ("kappa", "theta", "xi", "rho"))
    nodes, weights = special.roots_legendre(16)
    edges = np.append(0, np.geomspace(0.25, 2e4, 500))
    widths = np.diff(edges)[:, None] / 2
    k, weights = (edges[:-1, None] + widths * (1 + nodes)).ravel(), (widths * weights).ravel()
    b = kappa - rho * xi * (0.5 + 1j * k)
    d = np.sqrt(b**2 + xi**2 * (k**2 + 0.25))
    ratio, fading = (b - d) / (b + d), np.exp(-d * time)
    of_variance = (b - d) / xi**2 * (1 - fading) / (1 - ratio * fading)
    logarithm = np.log((1 - ratio * fading) / (1 - ratio))
    level = kappa * theta / xi**2 * ((b - d) * time - 2 * logarithm)
    waves = np.exp(1j * np.log(x[:, :1]) * k + level + x[:, 1:] * of_variance).real
    return np.asarray(x[:, 0] - np.sqrt(x[:, 0]) / np.pi * (waves @ (weights / (k**2 + 0.25))))


def bermudan_put(spec: Spec, x: Array) -> Array:
    """On a grid in the logarithm, where each period is one convolution."""
    own, time = spec["parameters"], spec["time"]["end"]
    period, step = time / own["periods"], own["vol"] * time**0.5 / 4000
    moves = step * np.arange(-32_000, 32_001)
    logs, drift = np.log(own["strike"]) + moves, (own["rate"] - own["vol"] ** 2 / 2) * period
    kernel = np.exp(-((moves + drift) ** 2) / (2 * own["vol"] ** 2 * period))
    kernel *= np.exp(-own["rate"] * period) / kernel.sum()
    waiting = payoff = np.maximum(own["strike"] - np.exp(logs), 0)
    for _ in range(own["periods"]):
        waiting = signal.fftconvolve(np.maximum(waiting, payoff), kernel, "same")
    return np.asarray(interpolate.CubicSpline(logs, waiting)(np.log(x[:, 0])))


def uncertain_spread(spec: Spec, x: Array) -> Array:
    """By explicit differences in log S, with nodes on the strikes, and Richardson's rule."""
    (first, last), band = spec["parameters"]["strikes"], spec["controls"]["vol"]
    time = spec["time"]["end"]

    def on(between: int) -> Array:
        step = np.log(last / first) / between
        reach = int(6 * band["high"] * time**0.5 / step) + between
        logs = np.log(first) + step * np.arange(-reach, reach + between)
        u, count = (
            np.clip(np.exp(logs), first, last) - first,
            2 * band["high"] ** 2 * time / step**2,
        )
        for _ in range(count := int(count) + 1):
            bend = np.diff(u, 2) / step**2 - (u[2:] - u[:-2]) / (2 * step)
            u[1:-1] += time / count / 2 * np.where(bend > 0, band["high"], band["low"]) ** 2 * bend
        return np.asarray(interpolate.CubicSpline(logs, u)(np.log(x[:, 0])))

    return (4 * on(160) - on(80)) / 3


def investor(spec: Spec, x: Array) -> Array:
    """u = -exp(-w/2 - sum(A y^2 + B y + C)), and A, B and C solve Riccati's equations."""
    price, level, noise, pull = (
        np.array(spec["parameters"][key]) for key in ("price", "level", "noise", "pull")
    )

    def change(_: float, entries: Array) -> Array:
        a, b, _c = entries.reshape(3, -1)
        return np.concatenate([
            price**2 / 2 - 2 * pull * a - 2 * noise**2 * a**2,
            2 * pull * level * a - pull * b - 2 * noise**2 * a * b,
            pull * level * b + noise**2 * (a - b**2 / 2),
        ])  # fmt: skip

    span, start = (0, spec["time"]["end"]), np.zeros(3 * len(price))
    a, b, c = (
        integrate.solve_ivp(change, span, start, rtol=1e-12, atol=1e-13).y[:, -1].reshape(3, -1)
    )
    y = x[:, 1:]
    return np.asarray(-np.exp(-x[:, 0] / 2 - (a * y**2 + b * y + c).sum(1)))


INTERVALS = {"bermudan_max10d": (104.603, 104.864), "bermudan_max50d": (227.247, 228.605)}
"""Becker, Cheridito and Jentzen's brackets (arXiv:1804.05394)."""
