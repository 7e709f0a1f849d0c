"""Prices and least costs of the standard models of finance. `spec` has a problem's keys."""

import numpy as np
from scipy import special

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
