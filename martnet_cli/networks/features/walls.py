"""Smooth stand-ins for the distances to faces, of which the bump, layers and seams are made."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from martnet_cli.formulas.jet import FeatureJet
from martnet_cli.formulas.operator import Diffusion, Generator, differentiate
from martnet_cli.geometry.ball import Ball
from martnet_cli.geometry.box import Box
from martnet_cli.geometry.domain import Domain
from martnet_cli.geometry.shape import Gaps, Primitive, Shape
from martnet_cli.networks.features.gluing import is_periodic, window

FLOOR = 1e-13
"""A jet takes a point on a wall to be this far inside it, where a logarithm is finite."""

Profile = Callable[[Tensor], tuple[Tensor, Tensor, Tensor]]
"""From gaps (N, 1, walls) to K functions of each and their two derivatives, (N, K, walls)."""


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
        parts = [(box.gaps(x) / box.half.repeat(2))[:, own] for box, own in self.planes]
        parts += [x @ self.slopes.T + self.offsets] if len(self.slopes) else []
        parts += [(2 * sign / ball.radius * ball.level(x))[:, None] for ball, sign in self.balls]
        return torch.cat([*parts, *(other(x)[:, None] for other in self.others)], 1)

    def jet(self, x: Tensor, generator: Generator) -> FeatureJet:
        """That of each gap. Its cost is d times the walls, which `summed` avoids."""
        unit = x.new_ones(x.shape[1]).diag()
        flat = [torch.cat([unit / box.half, -unit / box.half])[own] for box, own in self.planes]
        slopes = torch.cat([*flat, self.slopes]).expand(len(x), -1, -1)
        curved = self._curved(x, generator)
        gradient = torch.cat([slopes, *(slope[:, None] for slope, _ in curved)], 1)
        image = torch.cat(
            [0 * slopes[..., 0], *(bend.expand(len(x))[:, None] for _, bend in curved)], 1
        )
        if generator.drift is not None:
            image += (gradient * generator.drift[:, None]).sum(2)
        return FeatureJet(self.gaps(x), gradient, image)

    def summed(self, x: Tensor, generator: Generator, profile: Profile) -> FeatureJet:
        """The jet of the sum over walls of f(g), by L f(g) = f'(g) L g + f''(g) grad g.A grad g/2.

        A flat wall's gradient has one entry, so the cost is linear in d.
        """
        value, first, second = profile(self.gaps(x).clamp_min(FLOOR)[:, None])
        gradient, image = x.new_zeros(*value.shape[:2], x.shape[1]), x.new_zeros(value.shape[:2])
        diffusion, done = generator.diffusion, 0
        for box, own in self.planes:
            axis, columns = own % box.dim, slice(done, done + len(own))
            slope = torch.where(own < box.dim, 1, -1) / box.half[axis]
            gradient.index_add_(2, axis, first[..., columns] * slope)
            variation = diffusion.diagonal()[:, None, axis] * (slope * slope / 2)
            image += (second[..., columns] * variation).sum(2)
            done += len(own)
        if len(self.slopes):
            columns = slice(done, done := done + len(self.slopes))
            gradient += first[..., columns] @ self.slopes
            image += (second[..., columns] * self._slanted(diffusion)[:, None]).sum(2) / 2
        for column, (slope, bend) in enumerate(self._curved(x, generator), done):
            gradient += first[..., column, None] * slope[:, None]
            image += first[..., column] * bend[:, None]
            image += second[..., column] * diffusion.along(slope)[:, None] / 2
        if generator.drift is not None:
            image += (gradient * generator.drift[:, None]).sum(2)
        return FeatureJet(value.sum(2), gradient, image)

    def speeds(self, x: Tensor, generator: Generator) -> Tensor:
        """Each gap's standard deviation per root of time, at those of x that are nearest to it."""
        diffusion = generator.diffusion
        variances = [
            diffusion.diagonal().expand_as(x)[:, own % box.dim] / box.half[own % box.dim] ** 2
            for box, own in self.planes
        ]
        variances.append(self._slanted(diffusion).expand(len(x), -1))
        variances += [diffusion.along(slope)[:, None] for slope, _ in self._curved(x, generator)]
        nearest = self.gaps(x).argsort(0)[: max(1, len(x) // 16)]
        return torch.cat(variances, 1).gather(0, nearest).median(0)[0].sqrt()

    def _slanted(self, diffusion: Diffusion) -> Tensor:
        """(N or 1, walls): the variance of each slanted gap per unit time."""
        return diffusion.along(self.slopes[None])

    def _curved(self, x: Tensor, generator: Generator) -> list[tuple[Tensor, Tensor]]:
        """The gradient of each gap that is not flat, and its image without the drift."""
        diffusion, found = generator.diffusion, []
        for ball, sign in self.balls:
            bend = -sign / ball.radius**2
            found.append((2 * bend * (x - ball.center), bend * diffusion.diagonal().sum(1)))
        return found + [differentiate(f, x, Generator(diffusion))[1:] for f in self.others]

    def _trimmed(self, shape: Shape, side: int, faces: list[int], x: Tensor) -> Tensor:
        """Zero only where a face's surface meets the shape's boundary."""
        gaps = torch.cat([own.smooth_gaps(x) for own in self.domain.primitives], 1)
        gaps = gaps[:, faces] / self.domain.size
        squares = gaps.square() + shape.presence(x, side).square()[:, None]
        return (1 / (squares + 1e-36)).sum(1).rsqrt()
