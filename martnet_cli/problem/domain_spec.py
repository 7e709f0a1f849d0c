"""The `domain` key of a problem file."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal

import torch
from torch import Tensor

from martnet_cli.base.coordinates import CoordinateNames
from martnet_cli.base.errors import InputError, check_keys, suggest
from martnet_cli.base.limits import check_limit
from martnet_cli.base.random import Random
from martnet_cli.formulas.formula import Scope
from martnet_cli.geometry.ball import Ball
from martnet_cli.geometry.box import Box, OpenBox, Outdoors, Slab, bridges
from martnet_cli.geometry.composite import BallTable, Difference, Intersection, Union
from martnet_cli.geometry.cylinder import Cylinder
from martnet_cli.geometry.domain import FOUND, NAMES, Domain
from martnet_cli.geometry.extruded import extruded
from martnet_cli.geometry.mesh import Mesh
from martnet_cli.geometry.polygon import Polygon
from martnet_cli.geometry.polytope import Polytope
from martnet_cli.geometry.shape import Shape
from martnet_cli.geometry.space_time import SpaceTime
from martnet_cli.problem.level_spec import Built, build_level, check_levels
from martnet_cli.reading.meshes import Triangles
from martnet_cli.reading.text import infinity_of

OPTIONAL = ("center", "periodic", "scale", "values", "file")
NEAR = 3.0
"""In open space the answer is wanted within so many times the bodies' extent."""


def build_domain(given: Any, scope: Scope, key: str = "domain", **found: Any) -> Domain:
    """The domain, whose `spec` is plain data and builds it again without the parameters."""
    if scope.coordinates.ranges:
        return _over_ranges(given, scope, key, found)
    shape, spec = _Reader(given, scope, key, found.get("window")).build()
    if isinstance(shape, OpenBox) and shape.is_open.all():
        return build_domain({"shape": "space"}, scope)
    spec |= found
    if scope.coordinates.sizes:
        spec["coordinates"] = dict(scope.coordinates.sizes)
    if len(spec.get("periodic", ())) == scope.dim:
        return build_domain({"shape": "torus", "low": spec["low"], "high": spec["high"]}, scope)
    kind: Literal["bounded", "torus", "space"] = (
        "space" if isinstance(shape.primitives()[0], OpenBox) else "bounded"
    )
    if spec["shape"] in ("torus", "space"):
        kind = spec["shape"]
    domain = Domain(kind, shape, spec)
    check_levels(domain)
    _check_periods(domain)
    return domain


def _over_ranges(given: Any, scope: Scope, key: str, found: dict[str, Any]) -> Domain:
    """A family's domain, which is the same for all its parameters."""
    names = scope.coordinates
    window = [end[: names.moving] for end in found.get("window", ())]
    own = build_domain(given, scope.of_shapes, key, **({"window": window} if window else {}))
    if own.near:
        raise InputError("parameters: in open space they cannot have ranges. Sweep them.")
    kind, shape = own.kind, own.shape
    if kind == "torus":  # it is not periodic along the ranges
        kind, shape = "bounded", Slab(own.low, own.high, list(range(own.dim)))
    shape = extruded(shape, Box(*scope.tensor(list(names.ranged.values()))[0].T))
    return Domain(kind, shape, own.spec | found | {"ranges": dict(names.ranges)}, own)


def stored_domain(spec: dict[str, Any], dim: int, device: torch.device) -> Domain:
    """A model's domain. With time, `dim` counts that too."""
    if spec["shape"] != "timed":
        names = CoordinateNames(dim, *(spec.get(key, {}) for key in NAMES))
        given = {key: own for key, own in spec.items() if key not in (*FOUND, *NAMES)}
        scope = Scope(dim, device, {}, coordinates=names)
        scope.of_shapes = Scope(names.moving, device, {}, coordinates=names.own)
        return build_domain(given, scope, **{key: spec[key] for key in FOUND if key in spec})
    space = stored_domain(spec["space"], dim - 1, device)
    return SpaceTime(space, spec["given"], spec["far"], spec["only_far"])


class _Reader:
    """One shape's keys. The numbers that are read from them gather in `spec`."""

    def __init__(self, given: Any, scope: Scope, key: str, window: Any = None) -> None:
        if not isinstance(given, dict) or "shape" not in given:
            raise InputError(f"{key}: give it a `shape`, as in {{shape: box, low: -1, high: 1}}.")
        kind = given["shape"]
        if not isinstance(kind, str) or kind not in SHAPES:
            raise InputError(f"{key}.shape: unknown shape '{kind}'. {suggest(kind, SHAPES)}")
        if kind in ("torus", "space") and key != "domain":
            first = " It may come first in a `difference` that is the whole domain."
            raise InputError(
                f"{key}: a {kind} cannot be part of another shape. Use a box, which may be "
                f"`periodic`.{first * (kind == 'space')}"
            )
        check_keys(given, ["shape", "name", *SHAPES[kind][0]], key)
        for needed in SHAPES[kind][0]:
            if needed not in given and needed not in OPTIONAL:
                needed = "file" if needed == "data" else needed
                raise InputError(f"{key}: a {kind} needs `{needed}`. Add it.")
        self.given, self.scope, self.key, self.kind = given, scope, key, kind
        self.spec: dict[str, Any] = {"shape": kind}
        self.window = window

    def build(self) -> Built:
        shape = SHAPES[self.kind][1](self)
        shape.name = None if self.given.get("name") is None else str(self.given["name"])
        return shape, self.spec

    def array(self, name: str, may_be_infinite: bool = False) -> Tensor:
        given, key = self.given.get(name, 0), f"{self.key}.{name}"
        items = given if isinstance(given, list) else [given]
        signs = [0 if "inf" in self.scope.constants else infinity_of(own) for own in items]
        if any(signs) and not may_be_infinite:
            raise InputError(
                f"{key}: only a box that is the whole domain, and is not periodic, may have an "
                "infinite side. Give a number."
            )
        if any(signs):
            finite = [0 if sign else own for sign, own in zip(signs, items, strict=True)]
            value, ends = self.scope.constant(finite, key), self.scope.tensor(signs)[0]
            value = torch.where(ends == 0, value, ends * torch.inf)
            value = value if isinstance(given, list) else value[0]
        else:
            value = self.scope.constant(given, key)
        self.spec[name] = value.tolist()
        return value

    def vector(self, name: str, may_be_infinite: bool = False) -> Tensor:
        value, dim = self.array(name, may_be_infinite), self.scope.dim
        if value.shape not in ((), (dim,)):
            raise InputError(
                f"{self.key}.{name}: it has {value.numel()} numbers and dim is {dim}. Give one "
                "number for all coordinates, or one for each."
            )
        self.spec[name] = value.expand(dim).tolist()
        return value.expand(dim).clone()

    def radius(self) -> float:
        if (radius := self.array("radius")).ndim or radius <= 0:
            raise InputError(
                f"{self.key}.radius: give one positive number, or the {self.kind} is empty."
            )
        return float(radius)

    def axes(self, name: str) -> list[int]:
        given, blocks = self.given[name], self.scope.coordinates.blocks
        items = given if isinstance(given, list) else [given]
        numbered = [own for item in items for own in blocks.get(str(item), [item])]
        dim = self.scope.dim
        values = self.scope.constant(numbered, f"{self.key}.{name}").flatten().tolist()
        self.spec[name] = values if isinstance(given, list) else values[0]
        if any(value % 1 or not -dim <= value < dim for value in values):
            raise InputError(f"{self.key}.{name}: coordinates are numbered from 0 to {dim - 1}.")
        return sorted({int(value) % dim for value in values})

    def box(self) -> Box:
        is_periodic = self.given.get("periodic") not in (None, [])
        may_be_open = (self.key, self.kind) == ("domain", "box") and not is_periodic
        low, high = self.vector("low", may_be_open), self.vector("high", may_be_open)
        if (high <= low).any():
            raise InputError(
                f"{self.key}: it is empty. Make `high` exceed `low` in every coordinate."
            )
        if (ends := torch.stack([low, high])).isinf().any():
            window = ends.new_tensor(self.window or [[-1.0], [1.0]]).expand_as(ends)
            return OpenBox(ends, window)
        if not is_periodic:
            return Box(low, high)
        self.spec["periodic"] = self.axes("periodic")
        return Slab(low, high, self.spec["periodic"])

    def space(self) -> Box:
        return Box(*(self.scope.tensor([end] * self.scope.dim)[0] for end in (-1.0, 1.0)))

    def ball(self) -> Ball:
        return Ball(self.vector("center"), self.radius())

    def balls(self) -> BallTable:
        centers, radii, key = self.array("center"), self.array("radius"), self.key
        centers = centers[None] if centers.shape == (self.scope.dim,) else centers
        if centers.shape[1:] != (self.scope.dim,):
            raise InputError(
                f"{key}: give a `file`, or `center` as rows of {self.scope.dim} numbers."
            )
        check_limit("BALLS", len(centers), f"{key}: the number of balls")
        if not isinstance(given := self.given.get("values", {}), dict):
            raise InputError(f"{key}.values: give a list for each name, as in {{charge: [1, -1]}}.")
        columns = {word: self.scope.constant(own, f"{key}.values") for word, own in given.items()}
        columns["radius"] = radii
        for word, own in columns.items():
            if own.shape not in ((), (len(centers),)):
                raise InputError(f"{key}: give one {word} for all the balls, or {len(centers)}.")
        values = {word: own.expand(len(centers)).tolist() for word, own in columns.items()}
        for row, radius in enumerate(values["radius"], 1):
            if radius <= 0:
                raise InputError(f"{key}: the radius of ball {row} is not positive.")
        return BallTable(list(map(Ball, centers, values["radius"])), values)

    def mesh(self) -> Mesh:
        if self.scope.dim != 3:
            raise InputError(f"{self.key}: a mesh needs dim 3.")
        scale = self.array("scale") if "scale" in self.given else torch.ones(())
        if scale.ndim or scale <= 0:
            raise InputError(f"{self.key}.scale: give one positive number.")
        self.spec["data"] = str(self.given["data"])
        read = Triangles.unpacked(self.spec["data"], f"{self.key}.data")
        return Mesh(replace(read, vertices=float(scale) * read.vertices), self.scope.device)

    def cylinder(self) -> Cylinder:
        (axis, *more), dim = self.axes("axis"), self.scope.dim
        if more or dim < 2:
            raise InputError(f"{self.key}: a cylinder has one `axis`, and a dim of at least 2.")
        if (center := self.array("center")).shape == (dim - 1,):  # those across the axis alone
            center = torch.cat([center[:axis], center[:1], center[axis:]])
        else:
            center = self.vector("center")
        low, high = self.array("low"), self.array("high")
        if low.ndim or high.ndim or high <= low:
            raise InputError(f"{self.key}: `low` and `high` are two rising numbers along the axis.")
        return Cylinder(axis, center, self.radius(), float(low), float(high))

    def polygon(self) -> Polygon:
        vertices = self.array("vertices")
        if self.scope.dim != 2 or vertices.shape[1:] != (2,) or len(vertices.unique(dim=0)) < 3:
            raise InputError(
                f"{self.key}: a polygon needs dim 2, and three or more [x, y] vertices."
            )
        check_limit("FACES", len(vertices), f"{self.key}: the number of vertices")
        return Polygon(vertices[:-1] if vertices[0].equal(vertices[-1]) else vertices, self.key)

    def polytope(self) -> Polytope:
        rows, limits, dim = self.array("A"), self.array("b"), self.scope.dim
        if rows.shape[1:] != (dim,) or limits.shape not in ((), rows.shape[:1]):
            raise InputError(
                f"{self.key}: give `A` rows of {dim} numbers, and `b` one for each row."
            )
        check_limit("FACES", len(rows), f"{self.key}: the number of rows")
        return Polytope(rows, limits.expand(len(rows)), self.key)

    def level(self) -> Shape:
        shape, self.spec = build_level(self.given["inside"], self.box(), self.scope, self.key)
        return shape

    def composite(self) -> Shape:
        given, key = self.given["of"], f"{self.key}.of"
        if not isinstance(given, list) or not given:
            raise InputError(f"{key}: give a list of shapes.")
        is_open = (self.key, self.kind) == ("domain", "difference") and _is_space(given[0])
        numbered = list(enumerate(given))[is_open:]
        built = [_Reader(part, self.scope, f"{key}[{i}]").build() for i, part in numbered]
        parts, self.spec["of"] = [shape for shape, _ in built], [spec for _, spec in built]
        check_limit("SHAPES", sum(map(_count, parts)), f"{key}: the number of shapes")
        if is_open:
            self.spec["of"].insert(0, {"shape": "space"})
            return Difference([self._outdoors(parts), *parts])
        if self.kind != "union":
            return (Difference if self.kind == "difference" else Intersection)(parts)
        members = [s for part in parts for s in (part.cover if isinstance(part, Union) else [part])]
        seams = bridges([member for member in members if isinstance(member, Box)])
        return Union(parts, [*seams, *bridges(seams)])

    def _outdoors(self, bodies: list[Shape]) -> Outdoors:
        check_keys(self.given["of"][0], ["shape", "name"], f"{self.key}.of[0]")
        if not bodies:
            raise InputError(f"{self.key}.of: after the space, give the bodies to cut from it.")
        if any(isinstance(own, Slab) for body in bodies for own in body.walk()):
            raise InputError(f"{self.key}.of: a body in open space cannot be periodic.")
        low, high = Union(bodies, []).bounds()
        center = (low + high) / 2
        return Outdoors(Ball(center, NEAR * max(_reach(body, center) for body in bodies)))


def _reach(shape: Shape, center: Tensor) -> float:
    """A distance from the centre that holds the shape."""
    if isinstance(shape, Ball):
        return float((shape.center - center).norm()) + shape.radius
    if isinstance(shape, Union):
        return max(_reach(part, center) for part in shape.parts)
    return float((torch.stack(shape.bounds()) - center).abs().amax(0).norm())


def _is_space(given: Any) -> bool:
    return isinstance(given, dict) and given.get("shape") == "space"


def _count(shape: Shape) -> int:
    """A table is one shape."""
    return 1 if isinstance(shape, BallTable) else 1 + sum(map(_count, shape.children()))


SHAPES: dict[str, tuple[list[str], Callable[[_Reader], Shape]]] = {
    "box": (["low", "high", "periodic"], _Reader.box),
    "ball": (["center", "radius"], _Reader.ball),
    "balls": (["file", "center", "radius", "values"], _Reader.balls),
    "mesh": (["file", "data", "scale"], _Reader.mesh),
    "cylinder": (["axis", "center", "radius", "low", "high"], _Reader.cylinder),
    "polygon": (["vertices"], _Reader.polygon),
    "polytope": (["A", "b"], _Reader.polytope),
    "level": (["inside", "low", "high"], _Reader.level),
    "torus": (["low", "high"], _Reader.box),
    "space": ([], _Reader.space),
    **{kind: (["of"], _Reader.composite) for kind in ("union", "intersection", "difference")},
}


def _check_periods(domain: Domain) -> None:
    """The domain has to fill one period, and to be the same at its two ends."""
    names = domain.coordinates
    slabs = [shape for shape in domain.primitives if isinstance(shape, Slab)]
    for slab, axis in [(own, axis) for own in slabs for axis in own.glued]:
        x = Box(domain.low, domain.high).sample(4096, Random(domain.device, "periods"))
        ends = x.repeat(2, 1, 1)
        ends[0, :, axis], ends[1, :, axis] = slab.low[axis], slab.high[axis]
        ends[:, :, axis] += domain.probe * x.new_tensor([[1], [-1]])
        spans = slab.low[axis] == domain.low[axis] and slab.high[axis] == domain.high[axis]
        for point in x[(domain.inside(ends[0]) != domain.inside(ends[1])) | (not spans)][:1]:
            raise InputError(
                f"domain: it is periodic in {names.labels[axis]}, so it must span that box and be "
                f"the same at both ends. It is not on the line through {names.show(point)}."
            )
