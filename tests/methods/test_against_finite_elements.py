"""A plate with a hole and three kinds of condition, which has no closed form."""

import numpy as np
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


def test_the_solver_and_its_error_estimate_agree_with_scikit_fem():
    nodes, expected = finite_elements()
    solution = solve(PLATE, ["trainer.steps=600", "trainer.figures=false"])
    error = np.linalg.norm(solution(nodes) - expected) / np.linalg.norm(expected)
    assert error < 1e-3
    assert solution.summary["error_estimate"] < 3e-3
