"""What every shape offers. Points are float64 tensors of shape (N, d)."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from martnet_cli.base.random import Random


class Gaps(NamedTuple):
    """Smooth functions that vanish on faces, and are about 1 in the middle of their shape: the
    `offsets` + x @ `slopes`.T, and the `curved` ones."""

    slopes: Tensor
    offsets: Tensor
    curved: list[Callable[[Tensor], Tensor]]


def within_all(gaps: Tensor, side: int) -> Tensor:
    """The presence of the shape in which all columns are positive."""
    if side > 0:
        return gaps.relu().prod(1)
    # Rvachev's R-function, which is negative where any column is.
    return (
        -reduce(lambda a, b: a + b - (a * a + b * b + 1e-60).sqrt(), (gaps / 2).unbind(1))
    ).relu()


class Shape(ABC):
    name: str | None = None

    @abstractmethod
    def depth(self, x: Tensor) -> Tensor:
        """Positive inside and negative outside, and never larger than the true distance."""

    def sign(self, x: Tensor) -> Tensor:
        """Any number with the sign of `depth`, which may be quicker to find."""
        return self.depth(x)

    @abstractmethod
    def presence(self, x: Tensor, side: int) -> Tensor:
        """Positive and twice differentiable inside (side 1) or outside (-1), and zero elsewhere."""

    @abstractmethod
    def bounds(self) -> tuple[Tensor, Tensor]:
        """The low and high corners of a box around the shape."""

    def children(self) -> list["Shape"]:
        return []

    def clauses(self) -> list[tuple["Shape", int]]:
        """Shapes that a point must be inside (+1) or outside (-1) of, all at once."""
        return [(self, 1)]

    def walk(self) -> list["Shape"]:
        return [self, *(shape for child in self.children() for shape in child.walk())]

    def primitives(self) -> list["Primitive"]:
        return [shape for shape in self.walk() if isinstance(shape, Primitive)]


class Primitive(Shape):
    """A shape with smooth numbered faces, within the box `center` +- `half`."""

    center: Tensor
    half: Tensor
    face_names: list[str]
    log_areas: Tensor | None = None
    """None if it cannot draw points on its faces."""
    bodies = 1
    """The separate ones that it stands for."""
    is_smooth = True
    """Whether it has a `presence`, and `smooth_gaps`."""

    @abstractmethod
    def gaps(self, x: Tensor) -> Tensor:
        """(N, faces): the distance to each face's whole surface, positive on the inner side."""

    def edge_distance(self, x: Tensor) -> Tensor:
        """(N,): about the distance to the nearest place where two of its faces meet."""
        if len(self.face_names) < 2 or self.bodies > 1:
            return torch.full_like(x[:, 0], torch.inf)
        return self.gaps(x).abs().topk(2, largest=False)[0].norm(dim=1)

    def smooth_gaps(self, x: Tensor) -> Tensor:
        """The same up to a factor, in operations that can be differentiated and exported."""
        return self.gaps(x)

    @abstractmethod
    def normal(self, x: Tensor, face: Tensor) -> Tensor:
        """The unit normal that points out of the shape."""

    @abstractmethod
    def project(self, x: Tensor, face: Tensor) -> Tensor:
        """The nearest point on the face's whole surface."""

    def clamp(self, x: Tensor, face: Tensor, margin: float) -> Tensor:
        """Move points of a face's surface onto the face, `margin` from its edges, if convex."""
        return x

    def holds(self, x: Tensor, face: Tensor) -> Tensor:
        """Whether a point of the boundary, and of a face's surface, belongs to that very face."""
        return torch.ones_like(face, dtype=torch.bool)

    def faces_towards(self, x: Tensor, face: Tensor) -> Tensor:
        """Whether each point lies right over the face, and not beside an edge within it."""
        return torch.ones_like(face, dtype=torch.bool)

    def touches(self, x: Tensor, within: float) -> Tensor:
        return self.depth(x).abs() <= within

    def sample_faces(self, face: Tensor, random: Random) -> Tensor:
        """A uniform point on each given face."""
        raise NotImplementedError

    def landmarks(self, random: Random) -> Tensor:
        """Points on parts of a face that are so small that a sample would miss them."""
        return self.center[None][:0]

    def walls(self, faces: list[int], side: int) -> Gaps | None:
        """For a domain on that side of the shape, if it has better ones than its `presence`."""
        return None

    def depth(self, x: Tensor) -> Tensor:
        return self.gaps(x).amin(1)

    def bounds(self) -> tuple[Tensor, Tensor]:
        return self.center - self.half, self.center + self.half


class Flat(Primitive):
    """Each face lies in the plane `normals` @ x = `offsets`."""

    normals: Tensor
    offsets: Tensor

    def gaps(self, x: Tensor) -> Tensor:
        return self.offsets - x @ self.normals.T

    def normal(self, x: Tensor, face: Tensor) -> Tensor:
        return self.normals[face]

    def project(self, x: Tensor, face: Tensor) -> Tensor:
        normal = self.normals[face]
        return x + (self.offsets[face] - (x * normal).sum(1))[:, None] * normal

    def planes(self, faces: list[int], widths: Tensor) -> Gaps:
        return Gaps(
            -2 * self.normals[faces] / widths[:, None], 2 * self.offsets[faces] / widths, []
        )


class Solid(Primitive):
    """A convex shape that is symmetric about its centre, and can be sampled directly."""

    log_volume: float
    log_areas: Tensor

    @abstractmethod
    def facing_gaps(self, before: Tensor, after: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The gaps of a step's two ends to the nearer of each two opposite faces, and its side.

        The ends are offsets from the centre, of any precision. Column i of m stands for face i,
        or for face m + i where the side is positive.
        """

    @abstractmethod
    def gauge(self, offset: Tensor) -> Tensor:
        """The scale about the centre at which the surface passes through `center + offset`."""

    @abstractmethod
    def cone_weights(self) -> Tensor:
        """In proportion to the volume of the cone from the centre to each face."""

    def scale_within(self, other: "Solid") -> float:
        """A scale about the centre, as large as is easily found, that fits inside `other`."""
        offset = (self.center - other.center)[None]
        return float((1 - other.gauge(offset)) / other.gauge(self.half[None]))

    def sample(self, count: int, random: Random, hollow: float = 0.0) -> Tensor:
        """Uniform points, leaving out the copy of the shape at the scale `hollow`."""
        dim = len(self.center)
        surface = self.sample_faces(random.choice(self.cone_weights(), count), random)
        scale = (1 - random.uniform(count, 1) * (1 - hollow**dim)) ** (1 / dim)
        return self.center + scale * (surface - self.center)
