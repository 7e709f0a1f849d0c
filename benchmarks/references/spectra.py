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
