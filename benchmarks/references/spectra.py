"""Lowest eigenvalues by other methods."""

from math import gamma, pi

import numpy as np
from scipy import linalg
from scipy.sparse.linalg import LinearOperator, eigsh

from benchmarks.references.closed_forms import Array


def radial_condensate(dim: int, beta: float, radius: float = 9.0) -> tuple[float, float]:
    """lam and the energy of -laplace(u)/2 + r^2 u/2 + beta u^3 = lam u, with the L2 norm 1.

    Finite volumes in r, relaxed in imaginary time, on two meshes with Richardson's extrapolation.
    """

    def solved(cells: int) -> Array:
        edges, sphere = np.linspace(0, radius, cells + 1), 2 * pi ** (dim / 2) / gamma(dim / 2)
        r, volumes = (edges[1:] + edges[:-1]) / 2, sphere * np.diff(edges**dim) / dim
        flow = sphere * edges[1:-1] ** (dim - 1) / (2 * edges[1])
        diagonal = np.pad(flow, (1, 0)) + np.pad(flow, (0, 1)) + volumes * r * r / 2
        u = np.exp(-r * r / 4)
        for _ in range(600):
            u /= np.sqrt(volumes @ u**2)
            bands = [np.pad(-flow, (1, 0)), diagonal + volumes * (1 + beta * u * u)]
            last, u = u, linalg.solveh_banded(np.array(bands), volumes * u)
        value = 1 / np.sqrt(volumes @ u**2) - 1
        return np.array([value, value - beta / 2 * volumes @ last**4])

    value, energy = (4 * solved(2000) - solved(1000)) / 3
    return float(value), float(energy)


def rotor_chain(dim: int = 6, coupling: float = 1.0, field: float = 0.5, waves: int = 4) -> float:
    """-laplace(u) - coupling * sum cos(x[i] - x[i + 1]) - field * sum cos(x[i]), by Lanczos's
    method on a Fourier grid with so many waves along each axis."""
    count = 2 * waves + 1
    x = np.stack(np.meshgrid(*[2 * np.pi * np.arange(count) / count] * dim, indexing="ij"))
    potential = -coupling * np.cos(x[1:] - x[:-1]).sum(0) - field * np.cos(x).sum(0)
    kinetic = linalg.circulant(np.fft.ifft(np.fft.fftfreq(count, 1 / count) ** 2).real)

    def apply(flat: Array) -> Array:
        u = flat.reshape(potential.shape)
        parts = (np.moveaxis(np.tensordot(kinetic, u, (1, axis)), 0, axis) for axis in range(dim))
        return np.asarray(potential * u + sum(parts)).ravel()

    operator = LinearOperator((potential.size,) * 2, apply, dtype=float)
    return float(eigsh(operator, 1, which="SA", v0=np.exp(-potential / 2).ravel(), tol=1e-9)[0][0])


def morse_levels(rates: Array, depth: float, count: int) -> list[float]:
    """The lowest sums of the levels e - e^2/(4 depth) of oscillators, where e = rate (n + 1/2)."""
    levels = np.zeros(1)
    for rate in rates:
        harmonic = rate * (np.arange(count) + 0.5)
        levels = np.sort((levels[:, None] + harmonic - harmonic**2 / (4 * depth)).ravel())[:count]
    return [float(level) for level in levels]


def trapped_condensate(rates: list[float], g: float, points: int = 96) -> float:
    """lam of -laplace(u)/2 + sum (rate x)^2 u/2 + g u^3 = lam u, with the L2 norm 1.

    Preconditioned descent on a Fourier grid, which reaches well beyond the rim that u would have
    without its kinetic energy.
    """
    dim, own = len(rates), np.array(rates)
    ball = pi ** (dim / 2) / gamma(dim / 2 + 1)
    height = (g * own.prod() * (dim + 2) / (2 * ball * 2 ** (dim / 2))) ** (2 / (dim + 2))
    halves = np.sqrt(2 * height) / own + 5 / np.sqrt(own)
    x = np.meshgrid(*(np.linspace(-h, h, points, endpoint=False) for h in halves), indexing="ij")
    k = np.meshgrid(*(pi * np.fft.fftfreq(points, h / points) for h in halves), indexing="ij")
    potential = sum((rate * axis) ** 2 for rate, axis in zip(own, x, strict=True)) / 2
    kinetic, cell = sum(axis**2 for axis in k) / 2, (2 * halves / points).prod()
    u, inverse = np.exp(-potential / height), 1 / (kinetic + np.max(potential) + 3 * height)
    while True:
        u /= np.sqrt(cell * (u * u).sum())
        image = np.fft.ifftn(kinetic * np.fft.fftn(u)).real + (potential + g * u * u) * u
        level = cell * (u * image).sum()
        if np.abs(image - level * u).max() < 1e-10 * level:
            return float(level)
        u = u - np.fft.ifftn(inverse * np.fft.fftn(image - level * u)).real
