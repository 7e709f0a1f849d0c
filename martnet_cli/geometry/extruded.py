"""A shape times the ranges of a family's parameters. It has no faces across those."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from martnet_cli.base.random import Random
from martnet_cli.geometry.box import Box, OpenBox
from martnet_cli.geometry.composite import Composite, Union
from martnet_cli.geometry.shape import Gaps, Primitive, Shape


def extruded(shape: Shape, ranges: Box) -> Shape:
    made: Shape
    if isinstance(shape, Composite):
        members = shape.cover if isinstance(shape, Union) else shape.parts
        parts, count = [extruded(own, ranges) for own in members], len(shape.parts)
        is_union = isinstance(shape, Union)
        made = Union(parts[:count], parts[count:]) if is_union else type(shape)(parts)
    elif isinstance(shape, Box):
        window = torch.cat([torch.stack(own.bounds()) for own in (shape, ranges)], 1)
        endless = window.new_tensor([[-torch.inf], [torch.inf]])
        ends = endless.repeat(1, window.shape[1])
        ends[:, : shape.dim] = shape.ends if isinstance(shape, OpenBox) else window[:, : shape.dim]
        ends[:, list(shape.glued)] = endless
        made = OpenBox(ends, window, shape.glued)
    else:
        assert isinstance(shape, Primitive)
        made = Extruded(shape, ranges)
    made.name = shape.name
    return made


class Extruded(Primitive):
    def __init__(self, base: Primitive, ranges: Box) -> None:
        self.base, self.ranges, self.dim = base, ranges, len(base.center)
        self.center = torch.cat([base.center, ranges.center])
        self.half, self.face_names = torch.cat([base.half, ranges.half]), base.face_names
        self.is_smooth = base.is_smooth
        self.log_areas = None if base.log_areas is None else base.log_areas + ranges.log_volume

    def _own(self, x: Tensor) -> Tensor:
        return x[:, : self.dim]

    def _moved(self, x: Tensor, own: Tensor) -> Tensor:
        return torch.cat([own, x[:, self.dim :]], 1)

    def depth(self, x: Tensor) -> Tensor:
        return self.base.depth(self._own(x))

    def sign(self, x: Tensor) -> Tensor:
        return self.base.sign(self._own(x))

    def presence(self, x: Tensor, side: int) -> Tensor:
        return self.base.presence(self._own(x), side)

    def gaps(self, x: Tensor) -> Tensor:
        return self.base.gaps(self._own(x))

    def smooth_gaps(self, x: Tensor) -> Tensor:
        return self.base.smooth_gaps(self._own(x))

    def normal(self, x: Tensor, face: Tensor) -> Tensor:
        return pad(self.base.normal(self._own(x), face), (0, self.ranges.dim))

    def project(self, x: Tensor, face: Tensor) -> Tensor:
        return self._moved(x, self.base.project(self._own(x), face))

    def clamp(self, x: Tensor, face: Tensor, margin: float) -> Tensor:
        return self._moved(x, self.base.clamp(self._own(x), face, margin))

    def holds(self, x: Tensor, face: Tensor) -> Tensor:
        return self.base.holds(self._own(x), face)

    def faces_towards(self, x: Tensor, face: Tensor) -> Tensor:
        return self.base.faces_towards(self._own(x), face)

    def touches(self, x: Tensor, within: float) -> Tensor:
        return self.base.touches(self._own(x), within)

    def sample_faces(self, face: Tensor, random: Random) -> Tensor:
        own, ranges = self.base.sample_faces(face, random), self.ranges
        values = ranges.low + 2 * ranges.half * random.uniform(len(face), ranges.dim)
        return torch.cat([own, values], 1)

    def walls(self, faces: list[int], side: int) -> Gaps | None:
        if (found := self.base.walls(faces, side)) is None:
            return None
        curved = [lambda x, gap=gap: gap(self._own(x)) for gap in found.curved]
        return Gaps(pad(found.slopes, (0, self.ranges.dim)), found.offsets, [*curved])
