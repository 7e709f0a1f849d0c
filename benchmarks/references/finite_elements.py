"""Answers in two dimensions, from scikit-fem's quadratic triangles."""

from typing import Any

import numpy as np
import skfem
from scipy.spatial import Delaunay
from skfem.helpers import dot, grad

from benchmarks.references.closed_forms import Array

WELLS, RADIUS = np.array([[-0.558, 1.442], [0.623, 0.028]]), 0.1


def values_at(basis: Any, u: Array, x: Array) -> Array:
    """In pieces, since scikit-fem's search holds a number for each point and each element tried."""
    return np.concatenate([basis.probes(part.T) @ u for part in np.array_split(x, len(x) // 8 + 1)])


def _mueller_brown(x: Array) -> Array:
    terms = [
        (-200, -1, 0, -10, 1, 0),
        (-100, -1, 0, -10, 0, 0.5),
        (-170, -6.5, 11, -6.5, -0.5, 1.5),
        (15, 0.7, 0.6, 0.7, -1, 1),
    ]
    return np.sum(
        [
            h * np.exp(a * (x[0] - p) ** 2 + b * (x[0] - p) * (x[1] - q) + c * (x[1] - q) ** 2)
            for h, a, b, c, p, q in terms
        ],
        0,
    )


def mueller_committor(x: Array, spacing: float = 0.0125, temperature: float = 10) -> Array:
    """kT laplace(u) = grad V . grad u. The weak form's natural condition is the reflecting wall."""
    sides = (
        np.linspace(low, high, round((high - low) / spacing) + 1)
        for low, high in ((-1.5, 1.2), (-0.5, 2))
    )
    near = spacing / 2.0 ** np.arange(1, 5)  # the steepest slopes make thin layers at the walls
    graded = (np.concatenate([side, side[0] + near, side[-1] - near]) for side in sides)
    nodes = np.stack(np.meshgrid(*graded), 2).reshape(-1, 2)
    nodes = nodes[np.linalg.norm(nodes[:, None] - WELLS, axis=2).min(1) > RADIUS + spacing / 2]
    turn = np.linspace(0, 2 * np.pi, round(2 / spacing), endpoint=False)
    circle = RADIUS * np.stack([np.cos(turn), np.sin(turn)], 1)
    nodes = np.concatenate([nodes, *(well + circle for well in WELLS)])
    cells = Delaunay(nodes).simplices
    outside = (
        np.linalg.norm(nodes[cells][:, :, None] - WELLS, axis=3).min(2).max(1) > 1.001 * RADIUS
    )
    mesh = skfem.MeshTri(nodes.T.copy(), cells[outside].T.copy())
    basis = skfem.Basis(mesh, skfem.ElementTriP2(), intorder=6)
    places = basis.global_coordinates().value
    # A step along an imaginary axis gives a derivative to the last digit.
    slope = np.stack(
        [_mueller_brown(places + 1e-20j * e[:, None, None]).imag * 1e20 for e in np.eye(2)]
    )
    form = skfem.BilinearForm(lambda u, v, _: dot(grad(u), temperature * grad(v) + slope * v))
    matrix = form.assemble(basis)
    start, goal = (
        basis.get_dofs(lambda y, well=well: np.hypot(*(y - well[:, None])) < 1.001 * RADIUS).all()
        for well in WELLS
    )
    u = basis.zeros()
    u[goal] = 1
    u = skfem.solve(*skfem.condense(matrix, basis.zeros(), x=u, D=np.concatenate([start, goal])))
    return values_at(basis, u, x)


def sinh_square(x: Array, cells: int = 48) -> Array:
    """laplace(u) = 25 sinh(u) in (-1, 1)^2 with u = 4 around it, solved on a quarter."""
    lines = 1 - np.linspace(1, 0, cells + 1) ** 3
    basis = skfem.Basis(skfem.MeshTri.init_tensor(lines, lines), skfem.ElementTriP2(), intorder=6)
    wall, u = basis.get_dofs(lambda y: y.max(0) > 1 - 1e-12).all(), 4 * basis.ones()
    slope = skfem.BilinearForm(lambda e, v, w: dot(grad(e), grad(v)) + 25 * np.cosh(w.u) * e * v)
    residual = skfem.LinearForm(lambda v, w: dot(grad(w.u), grad(v)) + 25 * np.sinh(w.u) * v)
    for _ in range(12):
        u -= skfem.solve(
            *skfem.condense(slope.assemble(basis, u=u), residual.assemble(basis, u=u), D=wall)
        )
    return values_at(basis, u, np.abs(x))
