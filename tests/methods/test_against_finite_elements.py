"""A plate with a hole and three kinds of condition, which has no closed form."""

import numpy as np
import pytest
import skfem
from skfem.helpers import dot, grad

from martnet_cli import solve

PLATE = {
    "dim": 2,
    "domain": {
        "shape": "difference",
        "of": [
            {"shape": "box", "low": -1, "high": 1},
            {"shape": "ball", "center": 0, "radius": 0.4, "name": "hole"},
        ],
    },
    "equation": "-div((2 + x[0])*grad(u)) = 3 + 2*x[1]",
    "boundary": [
        {"part": "x0_low", "condition": "u = 1"},
        {"part": "hole", "condition": "dn(u) + 2*u = 0"},
        {"condition": "dn(u) = 0"},
    ],
}


def finite_elements(rings=40, spokes=256):
    angle = 2 * np.pi * np.arange(spokes) / spokes
    circle = np.stack([np.cos(angle), np.sin(angle)])
    share = np.linspace(0, 1, rings + 1)[:, None]
    nodes = (circle[:, None] * (0.4 * (1 - share) + share / np.abs(circle).max(0))).reshape(2, -1)
    number = np.arange(nodes.shape[1]).reshape(rings + 1, spokes)
    turned = np.roll(number, -1, 1)
    cells = np.stack([number[:-1], number[1:], turned[1:], turned[:-1]]).reshape(4, -1)
    mesh = skfem.MeshQuad(nodes, cells)
    basis = skfem.Basis(mesh, skfem.ElementQuad1())
    hole = basis.boundary(mesh.facets_satisfying(lambda x: np.hypot(*x) < 0.41, True))
    matrix = skfem.BilinearForm(lambda u, v, w: (2 + w.x[0]) * dot(grad(u), grad(v))).assemble(
        basis
    )
    matrix += skfem.BilinearForm(lambda u, v, w: (2 + w.x[0]) * 2 * u * v).assemble(hole)
    load = skfem.LinearForm(lambda v, w: (3 + 2 * w.x[1]) * v).assemble(basis)
    fixed = basis.get_dofs(lambda x: x[0] < -1 + 1e-9)
    return nodes.T, skfem.solve(*skfem.condense(matrix, load, x=basis.ones(), D=fixed))


@pytest.mark.slow
def test_the_solver_and_its_error_estimate_agree_with_scikit_fem():
    nodes, expected = finite_elements()
    solution = solve(PLATE, ["trainer.steps=600", "trainer.figures=false"])
    error = np.linalg.norm(solution(nodes) - expected) / np.linalg.norm(expected)
    assert error < 3e-4
    assert solution.summary["error_estimate"] < 3e-4


def on_mesh(mesh, k, fixed, cooled=None):
    """-div(k grad u) = 1, with u = 0 on one part and k dn(u) + u = 0 on another."""
    basis = skfem.Basis(mesh, skfem.ElementTriP2())
    matrix = skfem.BilinearForm(lambda u, v, w: k(w.x) * dot(grad(u), grad(v))).assemble(basis)
    if cooled:
        edge = basis.boundary(mesh.facets_satisfying(cooled, True))
        matrix += skfem.BilinearForm(lambda u, v, _: u * v).assemble(edge)
    load = skfem.LinearForm(lambda v, _: v).assemble(basis)
    held = basis.get_dofs(mesh.facets_satisfying(fixed, True))
    return skfem.solve(*skfem.condense(matrix, load, D=held))[: mesh.nvertices]


def assert_agrees(given, mesh, expected, most):
    solution = solve({"dim": 2} | given, ["trainer.steps=0", "trainer.figures=false"])
    error = np.linalg.norm(solution(mesh.p.T) - expected) / np.linalg.norm(expected)
    assert error < most and error / 5 < solution.summary["error_estimate"] < 3 * most


def test_a_polygon_with_a_re_entrant_corner():
    vertices = np.array([[0, 0], [1, 0.5], [-1, 1], [-1, -1], [1, -0.8]], float)
    mesh = skfem.MeshTri(vertices.T.copy(), np.array([[0, 0, 0], [1, 2, 3], [2, 3, 4]])).refined(5)
    even = mesh
    for level in range(14):
        near = np.linalg.norm(mesh.p[:, mesh.t].mean(1), axis=0) < 0.4 / 2**level
        mesh = mesh.refined(np.nonzero(near)[0])
    given = {
        "domain": {"shape": "polygon", "vertices": vertices},
        "equation": "-laplace(u) = 1",
        "boundary": "u = 0",
    }
    expected = on_mesh(mesh, lambda x: 1, lambda x: x[0] < 9)[: even.nvertices]
    assert_agrees(given, even, expected, 5e-5)


@pytest.mark.slow
def test_two_materials_side_by_side():
    mesh = skfem.MeshTri().refined(5)
    expected = on_mesh(
        mesh,
        lambda x: np.where(x[0] < 0.25, 30, 1) + x[1],
        lambda x: x[1] == 0,
        lambda x: x[0] == 1,
    )
    given = {
        "domain": {"shape": "box", "low": 0, "high": 1},
        "parameters": {"k": "where(x[0] < 0.25, 30, 1) + x[1]"},
        "equation": "-div(k*grad(u)) = 1",
        "boundary": [
            {"part": "x1_low", "condition": "u = 0"},
            {"part": "x0_high", "condition": "k*dn(u) + u = 0"},
            "dn(u) = 0",
        ],
    }
    assert_agrees(given, mesh, expected, 5e-5)
