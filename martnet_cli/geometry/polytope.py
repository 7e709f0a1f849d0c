"""The points with A @ x <= b. Linear programs find its bounds, and which rows are faces."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from martnet_cli.base.errors import InputError
from martnet_cli.base.random import Random
from martnet_cli.geometry.shape import Flat, Gaps, within_all

THIN = 1e-9
"""A polytope or a face whose inradius is under this share of its size counts as empty."""
MAX_MOVES = 20


def _lowest(cost: NDArray[np.float64], rows: Any, limits: Any, **equalities: Any) -> Any:
    from scipy.optimize import linprog  # slow to import, and seldom needed

    return linprog(cost, rows, limits, bounds=(None, None), **equalities)


class Polytope(Flat):
    """`anchors` has a point in the middle of each face, and `widths` the largest gap to it."""

    def __init__(self, rows: Tensor, limits: Tensor, key: str) -> None:
        lengths = rows.norm(dim=1)
        if not lengths.all():
            raise InputError(f"{key}.A: row {int(lengths.argmin())} is zero. Remove it.")
        a, b = (rows / lengths[:, None]).cpu().numpy(), (limits / lengths).cpu().numpy()
        unit = float(np.abs(b).max()) or 1.0  # the solver's tolerances are absolute
        b, dim = b / unit, a.shape[1]
        if _middle(a, b, None)[1] < THIN:
            raise InputError(
                f"{key}: the polytope is empty, as no point has A @ x < b. Check the signs."
            )
        ends = [_lowest(way, a, b) for way in np.concatenate([np.eye(dim), -np.eye(dim)])]
        for index in (index for index, end in enumerate(ends) if end.status):
            raise InputError(
                f"{key}: the polytope is unbounded, as x[{index % dim}] has no "
                f"{'lower' if index < dim else 'upper'} limit. Add a row that closes it."
            )
        low, high = rows.new_tensor([unit * end.fun for end in ends]).view(2, dim)
        self.center, self.half = (low - high) / 2, -(low + high) / 2
        first = np.unique(np.c_[a, b].round(12) + 0.0, axis=0, return_index=True)[1]
        a, b, numbers = a[np.sort(first)], b[np.sort(first)], np.sort(first)
        middles = [_middle(a, b, face) for face in range(len(a))]
        kept = [face for face, (_, radius) in enumerate(middles) if radius > THIN]
        self.face_names = [f"face{numbers[face]}" for face in kept]
        self.normals, self.offsets = rows.new_tensor(a[kept]), rows.new_tensor(unit * b[kept])
        self.anchors = rows.new_tensor(unit * np.array([middles[face][0] for face in kept]))
        self.widths = rows.new_tensor([unit * (b[f] - _lowest(a[f], a, b).fun) for f in kept])

    def presence(self, x: Tensor, side: int) -> Tensor:
        return within_all(2 * self.gaps(x) / self.widths, side)

    def walls(self, faces: list[int], side: int) -> Gaps | None:
        return self.planes(faces, self.widths[faces]) if side > 0 else None

    def clamp(self, x: Tensor, face: Tensor, margin: float) -> Tensor:
        """Along the line to the face's anchor."""
        anchors = self.anchors[face]
        start, end = self.gaps(anchors), self.gaps(x)
        shares = torch.where(end < margin, (start - margin) / (start - end), 1)
        share = shares.scatter(1, face[:, None], 1).amin(1, keepdim=True)
        return self.project(anchors.lerp(x, share), face)

    def toward_vertices(self, x: Tensor, random: Random) -> Tensor:
        """Boundary points on faces of every dimension, down to vertices, which little area is near.

        Each point goes straight to a face, then within that to another, and so on for a while.
        """
        count, dim = x.shape
        stops, held = random.integers(dim, count, 1), x.new_zeros(count, 0, dim)

        def within(way: Tensor) -> Tensor:
            return way - (held.mT @ (held @ way[..., None]))[..., 0]

        for depth in range(min(dim, MAX_MOVES)):
            way = within(random.directions(count, dim))
            speed = way @ self.normals.T
            length, face = torch.where(speed > 1e-9, self.gaps(x) / speed, torch.inf).min(1)
            x = torch.where(depth <= stops, x + length[:, None] * way, x)
            normal = within(self.normals[face])
            held = torch.cat([held, (normal / normal.norm(dim=1, keepdim=True))[:, None]], 1)
        return x


def _middle(a: NDArray[np.float64], b: NDArray[np.float64], face: int | None) -> tuple[Any, float]:
    """The point, of the polytope or of a face, whose least gap to the others is largest, and that
    gap, up to 1."""
    count, dim = a.shape
    room, radius = (np.arange(count) != face).astype(float), np.eye(dim + 1)[-1]
    on_face = {} if face is None else {"A_eq": [[*a[face], 0]], "b_eq": [b[face]]}
    found = _lowest(-radius, np.vstack([np.c_[a, room], radius]), [*b, 1], **on_face)
    return (None, 0.0) if found.status else (found.x[:-1], -found.fun)
