"""Answers at all times. Points have shape (N, d), and answers (times, N)."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np
import skfem
from scipy import sparse, special
from scipy.sparse.linalg import splu
from skfem.helpers import dot, grad

from benchmarks.references.closed_forms import Array

TIMES = 20
"""An answer is given at this many equal steps up to the end."""
STEPS, DOUBLINGS = 16, 10
"""Between two of those times, and of the step before the first, while u is still sharp."""
GAMMA = 1 - 0.5**0.5
"""Of the two-stage implicit rule that is of second order and damps stiff modes."""


def times_until(end: float) -> Array:
    return np.linspace(0, end, TIMES + 1)[1:]


def graded(*breaks: float, cells: int = 48, power: float = 2.0) -> Array:
    """Mesh lines that crowd to each of the breaks."""
    s = np.linspace(0, 1, cells + 1)
    s = s**power / (s**power + (1 - s) ** power)
    return np.unique([low + (high - low) * s for low, high in pairwise(breaks)])


def l_shape(cells: int = 40) -> Any:
    """(-1, 1)^2 without its upper right quarter."""
    lines = graded(-1, 0, 1, cells=cells, power=2.5)
    mesh = skfem.MeshTri.init_tensor(lines, lines)
    return mesh.remove_elements(mesh.elements_satisfying(lambda y: y.min(0) > 0))


@dataclass(frozen=True)
class Plate:
    """dt(u) = div(k grad u) + source, with u = `wall` where `is_fixed`, and else no flux.

    The functions take scikit-fem's points, which have the coordinate first.
    """

    mesh: Any
    end: float
    initial: Callable[[Array], Array]
    k: Callable[[Array], Array | float] = lambda _: 1.0
    source: Callable[[Array, float], Array | float] = lambda *_: 0.0
    wall: Callable[[Array, float], Array | float] = lambda *_: 0.0
    is_fixed: Callable[[Array], Array] = lambda y: np.ones(y.shape[1], bool)

    def __call__(self, x: Array) -> Array:
        basis = skfem.Basis(self.mesh, skfem.ElementTriP2(), intorder=6)
        mass = skfem.BilinearForm(lambda u, v, _: u * v).assemble(basis)
        form = skfem.BilinearForm(lambda u, v, w: self.k(w.x) * dot(grad(u), grad(v)))
        stiffness = form.assemble(basis)
        fixed = basis.get_dofs(self.mesh.facets_satisfying(self.is_fixed, True)).all()
        is_free = np.ones(basis.N)
        is_free[fixed] = 0

        @cache
        def factors(dt: float) -> Any:
            matrix = sparse.diags(is_free) @ (mass + GAMMA * dt * stiffness)
            return splu((matrix + sparse.diags(1 - is_free)).tocsc())

        def stage(known: Array, t: float, dt: float) -> Array:
            right = mass @ (known + GAMMA * dt * self.source(basis.doflocs, t))
            right[fixed] = self.wall(basis.doflocs[:, fixed], t)
            return np.asarray(factors(dt).solve(right))

        parts = np.array_split(x, len(x) // 8 + 1)  # the search takes memory for each point
        probes = sparse.vstack([basis.probes(part.T) for part in parts])
        u, t, found = basis.project(self.initial), 0.0, []
        for steps in self._steps():
            for dt in steps:
                first = stage(u, t + GAMMA * dt, dt)
                u, t = stage(u + (first - u) * (1 - GAMMA) / GAMMA, t + dt, dt), t + dt
            found.append(probes @ u)
        return np.stack(found)

    def _steps(self) -> list[list[float]]:
        usual = self.end / TIMES / STEPS
        doubling = [usual / 2**k for k in (DOUBLINGS, *range(DOUBLINGS, 0, -1))]
        return [[dt for dt in doubling for _ in range(STEPS)]] + [[usual] * STEPS] * (TIMES - 1)


def quenched_lshape(x: Array) -> Array:
    return Plate(l_shape(), 0.2, lambda y: 1 + 0 * y[0], source=lambda y, _: 4 * (1 + y[0]))(x)


def layered_wall(x: Array) -> Array:
    mesh = skfem.MeshTri.init_tensor(graded(0, 0.4, 1), graded(0, 1))
    return Plate(
        mesh,
        0.2,
        lambda y: np.sin(np.pi * y[0]) * np.sin(np.pi * y[1]),
        k=lambda y: np.where(y[0] < 0.4, 1, 0.1),
        source=lambda y, _: 5 * y[1],
    )(x)


def flash(x: Array, t: float = 0.05) -> Array:
    """The heater is a product, and so is the kernel that spreads it: a sum over mirror images."""
    center, variance = np.array([0.3, -0.2, 0.1, 0.2]), 0.015**2
    nodes, weights = special.roots_legendre(200)
    span = np.log1p(2 * t / variance)
    spreads = variance * np.exp(span * (nodes + 1) / 2)[:, None, None]  # each is variance + 2s
    kernels = sum(
        (-1) ** k * np.exp(-((x - 2 * k - (-1) ** k * center) ** 2) / (2 * spreads))
        for k in range(-3, 4)
    )
    products = (kernels * np.sqrt(variance / spreads)).prod(2)
    heated = 1e6 * span / 4 * (weights * spreads[:, 0, 0]) @ products
    return heated + np.exp(-(np.pi**2) * t) * np.cos(np.pi * x / 2).prod(1)
