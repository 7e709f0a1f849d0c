"""Smooth stand-ins for the distances to faces, of which the bump, layers and seams are made."""

from collections.abc import Callable, Iterator
from functools import partial, reduce

import torch
from torch import Tensor

from martnet_cli.geometry.ball import Ball
from martnet_cli.geometry.box import Box
from martnet_cli.geometry.domain import Domain
from martnet_cli.geometry.shape import Gaps, Primitive, Shape
from martnet_cli.jets.generator import Generator
from martnet_cli.jets.jet import Jet, as_jet
from martnet_cli.jets.noise import coordinates_jet
from martnet_cli.networks.features.gluing import is_periodic, window

FLOOR = 1e-13
"""A jet takes a point on a wall to be this far inside it, where a logarithm is finite."""

Profile = Callable[[Tensor, slice], Tensor]
"""From m gaps (N, m), and their places among all, to functions of each, (N, ..., m)."""


def raised_to(floor: float, gaps: Tensor) -> Tensor:
    """Gaps of at least the floor. They keep their derivatives, as a point on a wall needs."""
    return gaps + (floor - gaps.detach()).clamp_min(0)


def floored(gaps: Tensor) -> Tensor:
    """Gaps whose logarithm is -inf on a wall, but whose jet is finite there."""
    return raised_to(FLOOR, gaps) if isinstance(gaps, Jet) else gaps.clamp_min(0)


class Walls:
    """A gap for each condition that a point has to meet to be in the domain, if it has such a face.

    Each is positive inside, zero on its faces, and about 1 in the middle of its shape. The walls
    along the axes come first, and then the slanted ones.
    """

    def __init__(self, domain: Domain, faces: list[int], other_faces: list[int]) -> None:
        """`other_faces` are the exposed ones on which the gaps should stay positive."""
        self.domain, self.faces, self.other_faces = domain, faces, other_faces
        self.planes: list[tuple[Box, Tensor]] = []
        self.balls: list[tuple[Ball, int]] = []
        self.others: list[Callable[[Tensor], Tensor]] = []
        self.slopes, self.offsets = domain.center[None][:0], domain.center[:0]
        for shape, sign in domain.shape.clauses():
            all_own = domain.faces_of(shape)
            own = sorted(set(faces).intersection(all_own))
            if not own:
                continue
            if isinstance(shape, Box) and sign > 0:
                self.planes.append((shape, torch.tensor(own, device=domain.device) - all_own[0]))
            elif isinstance(shape, Ball) and not domain.glued:
                self.balls.append((shape, sign))
            elif isinstance(shape, Primitive) and (
                found := shape.walls([face - all_own[0] for face in own], sign)
            ):
                self.add(found)
            elif set(other_faces).isdisjoint(all_own):
                self.others.append(partial(shape.presence, side=sign))
            else:
                self.others.append(partial(self._trimmed, shape, sign, own))
        self.others = [
            own if is_periodic(domain, own) else partial(self._glued, own) for own in self.others
        ]

    def add(self, found: Gaps) -> None:
        self.others += found.curved
        for slope, offset in zip(found.slopes, found.offsets, strict=True):
            if slope[self.domain.glued].any():
                self.others.append(lambda x, slope=slope, offset=offset: x @ slope + offset)  # type: ignore[misc]
            else:
                self.slopes = torch.cat([self.slopes, slope[None]])
                self.offsets = torch.cat([self.offsets, offset[None]])

    def _glued(self, gap: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        """It keeps its zeros, and levels off at 1 towards the ends of the period."""
        value = gap(x)
        return value / (value + window(self.domain, x)[:, 0] + 1e-300)

    def gaps(self, x: Tensor) -> Tensor:
        """All gaps, with shape (N, walls)."""
        return torch.cat(self._groups(x), 1)

    def sum(self, x: Tensor, profile: Profile) -> Tensor:
        """The sum over the walls of a function of each gap."""
        return reduce(torch.add, (values.sum(-1) for values in self._profiles(x, profile)))

    def product(self, x: Tensor, profile: Profile) -> Tensor:
        """The product over the walls of a function of each gap."""
        return reduce(torch.mul, (values.prod(-1) for values in self._profiles(x, profile)))

    def _profiles(self, x: Tensor, profile: Profile) -> Iterator[Tensor]:
        """Walls along the axes are not joined to the others first, so their jets stay sparse."""
        done = 0
        for gaps in self._groups(x):
            yield profile(gaps, slice(done, done + gaps.shape[1]))
            done += gaps.shape[1]

    def _groups(self, x: Tensor) -> list[Tensor]:
        groups = [(box.gaps(x) / box.half.repeat(2))[:, own] for box, own in self.planes]
        groups += [x @ self.slopes.T + self.offsets] if len(self.slopes) else []
        curved = [2 * sign / ball.radius * ball.level(x) for ball, sign in self.balls]
        curved += [other(x) for other in self.others]
        return [*groups, torch.stack(curved, 1)] if curved else groups

    def speeds(self, x: Tensor, generator: Generator) -> Tensor:
        """Each gap's standard deviation per root of time, at those of x that are nearest to it."""
        groups = map(as_jet, self._groups(coordinates_jet(x, generator)))
        variances = torch.cat([gaps.variance() for gaps in groups], 1)
        nearest = self.gaps(x).argsort(0)[: max(1, len(x) // 16)]
        return variances.gather(0, nearest).median(0)[0].sqrt()

    def _trimmed(self, shape: Shape, side: int, faces: list[int], x: Tensor) -> Tensor:
        """Zero only where a face's surface meets the shape's boundary."""
        gaps = torch.cat([own.smooth_gaps(x) for own in self.domain.primitives], 1)
        gaps = gaps[:, faces] / self.domain.size
        squares = gaps.square() + shape.presence(x, side).square()[:, None]
        return (1 / (squares + 1e-36)).sum(1).rsqrt()
