"""A problem's domain: a shape with its faces numbered, a torus, or all of space."""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import accumulate, pairwise, starmap
from typing import Any, Literal

import torch
from torch import Tensor

from martnet_cli.base.coordinates import CoordinateNames
from martnet_cli.base.random import Random
from martnet_cli.base.records import joined
from martnet_cli.geometry.ball import Ball
from martnet_cli.geometry.balls import Balls, gathered
from martnet_cli.geometry.box import Box, OpenBox, Outdoors
from martnet_cli.geometry.composite import Union
from martnet_cli.geometry.shape import Primitive, Shape, Solid

TOLERANCE = 2e-6
"""Points this near the boundary, relative to the domain's size, are on it: six digits suffice."""
RETURN = 1e-3
"""The chance of coming back, at which a path has escaped."""
FOUND = ("window", "natural", "all_silent")
"""Keys of a domain's `spec` that its equation decides."""
NAMES = ("coordinates", "ranges")
"""Those that name its axes."""


@dataclass(frozen=True)
class BoundaryPoints:
    x: Tensor
    normal: Tensor
    face: Tensor

    def __getitem__(self, rows: Tensor | slice) -> "BoundaryPoints":
        return BoundaryPoints(self.x[rows], self.normal[rows], self.face[rows])

    @staticmethod
    def join(parts: list["BoundaryPoints"]) -> "BoundaryPoints":
        return joined(parts)


def _clear_holes(shape: Shape) -> Balls | None:
    """Those of a ball or a box, if they are round and meet no other surface."""
    outer, *balls = shape.primitives()
    signs = [(own, sign) for part, sign in shape.clauses() for own in part.walk()]
    if not (balls and isinstance(outer, Ball | Box) and signs[0] == (outer, 1)):
        return None
    if not all(isinstance(own, Ball | Union) and sign < 0 for own, sign in signs[1:]):
        return None
    holes = Balls([own for own in balls if isinstance(own, Ball)])
    return holes if holes.are_clear_in(outer) else None


class Domain:
    """`shape` is the periodic cell of a torus, and for all of space a box that only sets a scale.

    A box with infinite sides is of the kind `space` too, and so is open space outside some bodies.
    `silent` faces take no condition, and a domain is `bounded` if it has any other. It is `glued`
    along the axes in which it is periodic.
    """

    def __init__(
        self,
        kind: Literal["bounded", "torus", "space"],
        shape: Shape,
        spec: dict[str, Any],
        member: "Domain | None" = None,
    ) -> None:
        self.kind, self.shape, self.spec = kind, shape, spec
        self.member = member or self
        """Without a family's parameters."""
        self.space: Domain = self
        """Itself, unless its last coordinate is time."""
        self.low, self.high = shape.bounds()
        self.center, self.half = (self.low + self.high) / 2, (self.high - self.low) / 2
        self.dim, self.device = len(self.low), self.low.device
        self.coordinates = CoordinateNames(self.dim, *(spec.get(key, {}) for key in NAMES))
        self.moving = self.coordinates.moving
        """The number of the first axes, along which paths move. Any others are parameters."""
        self.has_faces = spec["shape"] not in ("space", "torus")
        self.primitives = shape.primitives()
        self.pieces: list[Primitive] = [*gathered(self.primitives)]
        """The same, with many balls as one. Piece i has the faces from `first_face[i]` on."""
        self.is_smooth = all(own.is_smooth for own in self.primitives)
        first = self.primitives[0]
        self.near = first.near if isinstance(first, Outdoors) else None
        """In open space, a ball around the bodies."""
        self.glued = sorted(
            {a for own in self.primitives if isinstance(own, Box) for a in own.glued}
        )
        self.periodic = torch.zeros_like(self.low, dtype=torch.bool)
        self.periodic[self.glued] = True
        self.wraps = kind == "torus" or bool(self.glued)
        """Whether any axis is periodic. A torus has no `glued` axes, since it has no walls."""
        self.simple = shape if isinstance(shape, Solid) and not self.glued else None
        self.holes = _clear_holes(shape) if kind == "bounded" and not self.glued else None
        self.is_whole = bool(self.simple or self.holes)
        """Whether each face is boundary all over, so that no point of one needs a test."""
        self.enclosing = [s for s, sign in shape.clauses() if sign > 0 and isinstance(s, Primitive)]
        self.first_face = [0, *accumulate(len(own.face_names) for own in self.pieces)]
        ends = [0, *accumulate(len(own.face_names) for own in self.primitives)]
        self._faces = dict(zip(self.primitives, starmap(range, pairwise(ends)), strict=True))
        self.face_count = self.first_face[-1]
        self.natural: list[int] = spec.get("natural", [])
        """The finite faces that are silent."""
        self.silent = torch.full([self.face_count], "all_silent" in spec, device=self.device)
        self.silent[self.natural] = True
        for box in (own for own in self.primitives if isinstance(own, OpenBox)):
            self.silent[self.faces_of(box)] |= box.is_open
        self.bounded = self.has_faces and not self.silent.all()
        center, half = self.center[: self.moving], self.half[: self.moving]
        self.size, self.extent = float(half.min()), float(half.max())
        self.probe = 1e-9 * self.size + 1e-13 * float((center.abs() + half).max())

    @property
    def outline(self) -> dict[str, Any]:
        """Its `spec` as geometry alone."""
        return {key: own for key, own in self.spec.items() if key not in (*FOUND, "coordinates")}

    def faces_of(self, shape: Shape) -> list[int]:
        return [face for primitive in shape.primitives() for face in self._faces[primitive]]

    def inside(self, x: Tensor) -> Tensor:
        if not self.has_faces:
            return x.isfinite().all(1)
        inside = self.shape.sign(x) > 0
        if self.glued:  # one period alone
            inside &= ((x >= self.low) & (x <= self.high))[:, self.glued].all(1)
        return inside

    def contains(self, x: Tensor) -> Tensor:
        """Inside or on the boundary, for points that a user gives."""
        if not self.has_faces:
            return self.inside(x)
        x, tolerance = self.wrap(x), TOLERANCE * self.extent
        result = self.shape.depth(x) >= -tolerance
        if self.simple is None:
            # Where a cut lies flush with an outer face, both surfaces are there and no domain is.
            near = torch.stack([p.depth(x).abs() <= tolerance for p in self.pieces]).sum(0)
            rows = (result & (near > 1)).nonzero()[:, 0]
            moves = [*Random(self.device, "contains").directions(64, self.dim)]
            moves += [sign * (p.center - x[rows]) / p.half for p in self.pieces for sign in (1, -1)]
            result[rows] = torch.stack(
                [self.inside(x[rows] + 100 * tolerance * move) for move in moves]
            ).any(0)
        return result

    def has_escaped(self, x: Tensor) -> Tensor:
        """Whether a path in open space is so far out that it will hardly come back."""
        if self.near is None:
            return torch.zeros_like(x[:, 0], dtype=torch.bool)
        return -self.near.depth(x) > self.near.radius * RETURN ** (-1 / max(1, self.dim - 2))

    def wrap(self, x: Tensor) -> Tensor:
        if self.glued:
            return x - 2 * self.half * self.periodic * ((x - self.low) / (2 * self.half)).floor()
        return self.low + (x - self.low) % (2 * self.half) if self.kind == "torus" else x

    def gaps(self, x: Tensor) -> Tensor:
        if self.simple:
            return self.simple.gaps(x)
        return torch.cat([primitive.gaps(x) for primitive in self.pieces], 1)

    def by_primitive(
        self, x: Tensor, face: Tensor, action: Callable[[Primitive, Tensor, Tensor], Tensor]
    ) -> Tensor:
        """Apply `action(primitive, points, its own face numbers)` to each primitive's rows."""
        if self.simple:
            return action(self.simple, x, face)
        result = torch.empty_like(x)
        for primitive, (first, last) in zip(self.pieces, pairwise(self.first_face), strict=True):
            rows = ((face >= first) & (face < last)).nonzero()[:, 0]
            if len(rows):
                result[rows] = action(primitive, x[rows], face[rows] - first)
        return result

    def surface_normal(self, x: Tensor, face: Tensor) -> Tensor:
        """The normal out of the face's own primitive, which points into the domain on a hole."""
        return self.by_primitive(x, face, lambda primitive, y, f: primitive.normal(y, f))

    def faces_towards(self, x: Tensor, face: Tensor) -> Tensor:
        if self.is_smooth:
            return torch.ones_like(face, dtype=torch.bool)
        found = self.by_primitive(x, face, lambda p, y, own: p.faces_towards(y, own)[:, None].to(y))
        return found[:, 0] > 0

    def projected(self, x: Tensor, face: Tensor) -> Tensor:
        def project(primitive: Primitive, y: Tensor, own: Tensor) -> Tensor:
            y = primitive.project(y, own)
            margin = 0.0 if self.simple else 4 * self.probe
            return primitive.clamp(y, own, margin) if primitive in self.enclosing else y

        return self.wrap(self.by_primitive(x, face, project))

    def touch(self, x: Tensor, face: Tensor) -> tuple[BoundaryPoints, Tensor]:
        """Project points onto faces. The mask tells where that is the domain's boundary."""
        x = self.projected(x, face)
        normal = self.surface_normal(x, face)
        if self.holes:
            is_outer = face < len(self.primitives[0].face_names)
            normal = torch.where(is_outer[:, None], normal, -normal)
        if self.is_whole:
            return BoundaryPoints(x, normal, face), torch.ones_like(face, dtype=torch.bool)
        beside = torch.cat([x - self.probe * normal, x + self.probe * normal])
        within, beyond = self.inside(self.wrap(beside)).view(2, -1)
        # Faces that coincide are one piece of boundary, which belongs to the first of them.
        on = torch.stack([p.touches(x, self.probe) for p in self.pieces], 1)
        starts = face.new_tensor(self.first_face)
        owner = on.to(torch.uint8).argmax(1)
        owned = on.any(1) & (face >= starts[owner]) & (face < starts[owner + 1])
        owned &= (
            self.by_primitive(x, face, lambda p, y, own: p.holds(y, own)[:, None].to(y))[:, 0] > 0
        )
        outward = torch.where(within[:, None], normal, -normal)
        return BoundaryPoints(x, outward, face), (within != beyond) & owned
