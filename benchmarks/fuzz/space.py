"""Quadratic finite elements on a shape's grid, as matrices from the nodes to other points."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import skfem
from scipy import sparse

from benchmarks.fuzz.shapes import Shape
from benchmarks.references.closed_forms import Array

FUNCTIONS = {
    name: getattr(np, name)
    for name in "sin cos tanh sinh exp abs where clip interp pi inf".split()  # noqa: SIM905
} | {"max": np.maximum}
GRADING = 0.7
"""From even cells at 0, to Chebyshev's between each two breaks at 1."""


def evaluated(text: str, x: Array, **names: Any) -> Array:
    """One of the fuzzer's own formulas at the points (dim, N), by NumPy and not by martnet."""
    coordinates = dict(zip("xy", x, strict=False))
    return np.broadcast_to(eval(text, FUNCTIONS | coordinates | names), x.shape[1:])


@dataclass(frozen=True)
class Points:
    """Gauss's points `x`, (dim, N). The matrices give a function's `value` and its `slopes` there.

    On the boundary they have a `normal`, and `middle` is that of the facet on which each lies.
    """

    x: Array
    weight: Array
    value: Any
    slopes: list[Any]
    normal: Array
    middle: Array


class Space:
    """Each stretch between two breaks has so many `cells`. Nodes that coincide, across a periodic
    side or along the cut of polar coordinates, are one."""

    def __init__(self, shape: Shape, cells: int) -> None:
        lines = [_graded(np.array(breaks), cells) for breaks in shape.breaks]
        mesh = skfem.MeshLine(*lines) if shape.dim == 1 else skfem.MeshQuad.init_tensor(*lines)
        mesh = mesh.restrict(np.flatnonzero(evaluated(shape.cut, mesh.p[:, mesh.t].mean(1)) == 0))
        element = skfem.ElementLineP2() if shape.dim == 1 else skfem.ElementQuad2()
        self.shape, self.basis = shape, skfem.Basis(mesh, element, intorder=5)
        places = shape.mapping(self.basis.doflocs)
        wrapped = places.copy()
        wrapped[list(shape.periodic)] %= 2
        _, first, self._node, copies = np.unique(
            wrapped.round(12) + 0.0, True, True, True, axis=1
        )  # fmt: skip
        self.nodes = places[:, first]
        self._merge = sparse.eye_array(len(first), format="csr")[self._node]
        self.inside = self._points(self.basis)
        facets = mesh.boundary_facets()
        middles = self.basis.facet_dofs if shape.dim == 2 else self.basis.nodal_dofs
        facets = facets[copies[self._node[middles[0, facets]]] == 1]
        self.wall = None
        if len(facets):
            self.wall = self._points(skfem.FacetBasis(mesh, element, facets=facets, intorder=5))
        self._facets, self._middles = facets, places[:, middles[0, facets]]

    def nodes_where(self, test: str) -> Any:
        """The numbers of the nodes on those facets whose middles pass the test."""
        facets = self._facets[evaluated(test, self._middles)]
        return self._node[self.basis.get_dofs(facets).all()] if len(facets) else facets

    def at_points_of(self, other: "Space") -> Any:
        """The matrix that gives values at another grid's inner points."""
        unmapped = np.asarray(other.basis.global_coordinates()).reshape(self.shape.dim, -1)
        parts = np.array_split(unmapped, 1 + unmapped.size // 512, axis=1)  # to bound the memory
        return sparse.vstack([self.basis.probes(own) for own in parts]) @ self._merge

    def _points(self, basis: Any) -> Points:
        """The mapping's derivative J is taken by differences. Then grad = J^-T grad, and areas and
        normals follow from Nanson's formula."""
        dim, step = self.shape.dim, 1e-6
        unmapped = np.asarray(basis.global_coordinates())
        z, moves = unmapped.reshape(dim, -1), step * np.eye(dim)[:, :, None]
        columns = [self.shape.mapping(z + move) - self.shape.mapping(z - move) for move in moves]
        jacobian = np.transpose(columns) / (2 * step)
        inverse, weight = np.linalg.inv(jacobian), basis.dx.ravel() * abs(np.linalg.det(jacobian))
        plain = [self._matrix(basis, [own[0].grad[i] for own in basis.basis]) for i in range(dim)]
        slopes = [sum(plain[i] * inverse[:, i, j, None] for i in range(dim)) for j in range(dim)]
        value = self._matrix(basis, [np.asarray(own[0]) for own in basis.basis])
        normal = np.zeros_like(z)
        if isinstance(basis, skfem.FacetBasis):
            normal = np.einsum("nij,in->jn", inverse, np.asarray(basis.normals).reshape(dim, -1))
            stretch = np.linalg.norm(normal, axis=0)
            weight, normal = weight * stretch, normal / stretch
        middle = self.shape.mapping(unmapped.mean(2).repeat(unmapped.shape[2], 1))
        slopes = [sparse.csr_array(own) for own in slopes]
        return Points(self.shape.mapping(z), weight, value, slopes, normal, middle)

    def _matrix(self, basis: Any, local: list[Array]) -> Any:
        """From each local function's values, (cells, points in each)."""
        entries = np.array(local)
        rows = np.broadcast_to(np.arange(entries[0].size).reshape(entries.shape[1:]), entries.shape)
        columns = np.broadcast_to(self._node[basis.element_dofs][:, :, None], entries.shape)
        size = (entries[0].size, self.nodes.shape[1])
        return sparse.csr_array((entries.ravel(), (rows.ravel(), columns.ravel())), size)


def _graded(breaks: Array, cells: int) -> Array:
    even = np.linspace(0, 1, cells + 1)[1:]
    shares = (1 - GRADING) * even + GRADING * (1 - np.cos(np.pi * even)) / 2
    return np.concatenate([breaks[:1], *(a + (b - a) * shares for a, b in pairwise(breaks))])
