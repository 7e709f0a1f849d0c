"""A plate of blocks, by scikit-fem's quadratic elements on a mesh that crowds to their edges."""

from itertools import pairwise

import numpy as np
import skfem
from skfem.helpers import dot, grad

from benchmarks.references.closed_forms import Array, Spec

CELLS = 16
"""Across each block. The error is then under 2e-5 for conductivities from 0.5 to 2."""


class Plate:
    """Each block's matrix is assembled once, so a set of conductivities costs only its solve."""

    def __init__(self, spec: Spec, x: Array, cells: int = CELLS) -> None:
        own = spec["parameters"]
        low, high = (np.column_stack([own[a], own[b]]) for a, b in _SIDES)
        shares = (1 - np.cos(np.linspace(0, np.pi, cells + 1))) / 2
        lines = [
            [a + (b - a) * shares for a, b in pairwise(np.unique(ends))]
            for ends in np.concatenate([low, high]).T
        ]
        mesh = skfem.MeshTri.init_tensor(*(np.unique(np.round(line, 12)) for line in lines))
        basis, middles = skfem.Basis(mesh, skfem.ElementTriP2()), mesh.p[:, mesh.t].mean(1).T
        form = skfem.BilinearForm(lambda u, v, _: dot(grad(u), grad(v)))
        free = basis.complement_dofs(basis.get_dofs())
        self.blocks = [
            form.assemble(basis.with_elements(np.flatnonzero(within)))[free][:, free]
            for within in ((low[:, None] < middles) & (middles < high[:, None])).all(2)
        ]
        q = own["q"]
        source = skfem.LinearForm(lambda v, w: (q[0] + q[1] * w.x[0] + q[2] * w.x[1]) * v)
        self.load, self.probes = source.assemble(basis)[free], basis.probes(x.T).tocsc()[:, free]

    def __call__(self, k: Array) -> Array:
        matrix = sum(own * block for own, block in zip(k, self.blocks, strict=True))
        return np.asarray(self.probes @ skfem.solve(matrix, self.load))


_SIDES = (("left", "bottom"), ("right", "top"))
