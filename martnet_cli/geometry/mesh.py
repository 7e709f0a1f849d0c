"""The inside of a closed triangle mesh in 3-d. All of it is one face.

libigl finds the nearest triangle, and the winding number that tells inside from outside. So shells
may overlap or touch, and what they bury of each other is no boundary.
"""

import weakref
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.geometry.memo import Memo
from martnet_cli.geometry.shape import Primitive
from martnet_cli.reading.meshes import Triangles, library

CLEAR = 1e-5
"""The winding number is in single precision, so it is taken at least this far from the surface.
All these lengths are shares of the mesh's size."""
ON, OFF_EDGES = 1e-10, 1e-7
"""A point so near the surface has its triangle's normal. One that is projected onto an edge, where
there is no normal, moves so far into its triangle."""
FACING = 1 - 1e-6
"""A point lies right over its triangle, and not beside an edge, if the cosine is this near 1. The
triangle then tells its side, more quickly than the winding number."""
BLUNT = 0.1
"""An edge that turns by less than this sine is part of a smooth surface."""
SHARP = 0.8
"""Under this cosine between two triangles' normals, u is singular enough to slow paths down."""
FAR = 1.0
"""Beyond this distance from its box, that distance serves as the gap."""


class Nearest(NamedTuple):
    """Of each point: that of the surface, its triangle, and the gap."""

    x: Tensor
    triangle: Tensor
    gap: Tensor


class Mesh(Primitive):
    is_smooth = False

    def __init__(self, given: Triangles, device: torch.device) -> None:
        igl, vertices = library("igl"), torch.as_tensor(given.vertices, device=device)
        low, high = vertices.amin(0), vertices.amax(0)
        self.center, self.half = (low + high) / 2, (high - low) / 2
        self.size, self.face_names = float(self.half.max()), ["surface"]
        self.corners = vertices[torch.as_tensor(given.faces, device=device)]
        first, second, third = self.corners.unbind(1)
        across = torch.linalg.cross(second - first, third - first)
        self.areas = across.norm(dim=1) / 2
        self.normals = across / (2 * self.areas[:, None])
        self.log_areas = self.areas.sum().log()[None]
        self.shells = torch.as_tensor(given.shells, device=device)
        self.bodies = int(self.shells.max()) + 1
        self._arrays = self._scaled(vertices), given.faces
        self._normals, self._may_be_buried = self.normals.cpu().numpy(), _overlapping(given)
        self._trees = [igl.AABB(), igl.FastWindingNumberBVH()]
        for tree in self._trees:
            tree.init(*self._arrays)
        weakref.finalize(self, self._trees.clear)  # at the exit too, or libigl reports a leak
        self._found = Memo(self._search, 5)

    def _scaled(self, x: Tensor) -> np.ndarray:
        scaled = ((x.detach() - self.center) / self.size).nan_to_num(1e9, 1e9, -1e9)
        return np.ascontiguousarray(scaled.cpu().numpy())

    def nearest(self, x: Tensor) -> Nearest:
        if not len(x):
            return Nearest(x, self.shells[:0], self.areas[:0])
        found = torch.as_tensor(self._found(self._scaled(x)), device=x.device)
        foot, triangle, gap = found[:, :3], found[:, 3].long(), found[:, 4]
        return Nearest(self.center + self.size * foot, triangle, self.size * gap)

    def _search(self, z: np.ndarray) -> np.ndarray:
        """The same for scaled points, side by side."""
        squares, triangle, foot = self._trees[0].squared_distance(*self._arrays, z)
        distance, offset = np.sqrt(squares), z - foot
        height = (offset * self._normals[triangle]).sum(1)
        is_inside = height < 0
        is_unclear = (abs(height) < FACING * distance - ON) | self._may_be_buried[triangle]
        if is_unclear.any():
            moved = foot + offset * np.maximum(1, CLEAR / (distance + 1e-300))[:, None]
            is_inside[is_unclear] = self._trees[1].winding_number(moved[is_unclear]) > 0.5
        return np.column_stack([foot, triangle, np.where(is_inside, distance, -distance)])

    def gaps(self, x: Tensor) -> Tensor:
        gap = -((x.detach() - self.center).abs() - self.half).relu().norm(dim=1)
        is_near = gap > -FAR * self.size
        gap[is_near] = self.nearest(x[is_near]).gap
        return gap[:, None]

    def depth(self, x: Tensor) -> Tensor:
        """It is exact, and so continuous, which the gap is not."""
        return self.nearest(x).gap

    def touches(self, x: Tensor, within: float) -> Tensor:
        return self.gaps(x)[:, 0].abs() <= within

    def edge_distance(self, x: Tensor) -> Tensor:
        """To the nearest edge at which the surface turns sharply."""
        edges = self._sharp_edges
        if not (len(edges) and len(x)):
            return torch.full_like(x[:, 0], torch.inf)
        squares = self._trees[2].squared_distance(self._arrays[0], edges, self._scaled(x))[0]
        return self.size * torch.as_tensor(squares, device=x.device).sqrt()

    @cached_property
    def _sharp_edges(self) -> np.ndarray:
        """The two vertices of each, for which this adds a search tree. An edge that no second
        triangle shares counts as sharp."""
        vertices, faces = self._arrays
        edges = np.sort(faces[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2))
        order = np.lexsort(edges.T)
        edges, normals = edges[order], self._normals[order // 3]
        is_shared = (edges[1:] == edges[:-1]).all(1)
        is_blunt = is_shared & ((normals[1:] * normals[:-1]).sum(1) > SHARP)
        edges = np.unique(edges[~(np.append(is_blunt, False) | np.append(False, is_blunt))], axis=0)
        self._trees.append(library("igl").AABB())
        if len(edges):
            self._trees[2].init(vertices, edges)
        return edges

    def sign(self, x: Tensor) -> Tensor:
        is_boxed = ((x - self.center).abs() <= self.half).all(1)
        sign = torch.full_like(x[:, 0].detach(), -1)
        sign[is_boxed] = self.nearest(x[is_boxed]).gap
        return sign

    def presence(self, x: Tensor, side: int) -> Tensor:
        raise NotImplementedError("a mesh is not smooth")

    def normal(self, x: Tensor, face: Tensor) -> Tensor:
        found = self.nearest(x)
        is_on = found.gap.abs() < ON * (self.size + 1e-3 * self.center.abs().max())
        away = (found.x - x) / found.gap[:, None]
        return torch.where(is_on[:, None], self.normals[found.triangle], away)

    def faces_towards(self, x: Tensor, face: Tensor) -> Tensor:
        found = self.nearest(x)
        return self._sideways(x) <= BLUNT * found.gap.abs() + ON * self.size

    def _sideways(self, x: Tensor) -> Tensor:
        found = self.nearest(x)
        return torch.linalg.cross(x - found.x, self.normals[found.triangle]).norm(dim=1)

    def project(self, x: Tensor, face: Tensor) -> Tensor:
        found, sideways = self.nearest(x), self._sideways(x)
        inward = self.corners[found.triangle].mean(1) - found.x
        share = (OFF_EDGES * self.size / inward.norm(dim=1)).clamp_max(1)
        return found.x + (share * (sideways > OFF_EDGES * self.size))[:, None] * inward

    def sample_faces(self, face: Tensor, random: Random) -> Tensor:
        return self._within(random.choice(self.areas, len(face)), random)

    def landmarks(self, random: Random) -> Tensor:
        """Some points of each shell."""
        totals = self.areas.new_zeros(self.bodies).index_add(0, self.shells, self.areas)
        shares = self.areas / totals[self.shells]
        return self._within(random.choice(shares, 32 * self.bodies), random)

    def _within(self, triangle: Tensor, random: Random) -> Tensor:
        first, second, third = self.corners[triangle].unbind(1)
        along, across = random.uniform(len(triangle), 2).T[:, :, None]
        return first.lerp(second.lerp(third, across), along.sqrt())


def _overlapping(given: Triangles) -> np.ndarray:
    """For each triangle, whether the box of its shell meets another's."""
    corners, count = given.vertices[given.faces], given.shells.max() + 1
    low, high = np.full((count, 3), np.inf), np.full((count, 3), -np.inf)
    np.minimum.at(low, given.shells, corners.min(1))
    np.maximum.at(high, given.shells, corners.max(1))
    return (((low[:, None] <= high) & (low <= high[:, None])).all(2).sum(1) > 1)[given.shells]
