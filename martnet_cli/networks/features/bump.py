"""B(x): positive in the domain, and zero on the faces where the solution is fixed."""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from martnet_cli.geometry.ball import Ball
from martnet_cli.geometry.box import Box
from martnet_cli.geometry.shape import Shape
from martnet_cli.networks.chart import Chart
from martnet_cli.networks.features.feature import Entry, Factor
from martnet_cli.problem.operator import Generator, differentiate

_FLOOR = 1e-13


class Bump(Factor):
    """A product with one factor for each condition that a point has to meet to be in the domain."""

    kind = "bump"

    @classmethod
    def of(cls, fixed: list[int], free: list[int]) -> Entry:
        """`fixed` and `free` are the exposed faces with and without a Dirichlet condition."""
        return {"kind": cls.kind, "fixed": fixed, "free": free}

    def __init__(self, chart: Chart, entry: Entry) -> None:
        super().__init__(chart, entry)
        domain, fixed, free = self.domain, entry["fixed"], entry["free"]
        self.planes: list[tuple[Box, Tensor]] = []
        self.balls: list[tuple[Ball, int]] = []
        self.others: list[Callable[[Tensor], Tensor]] = []
        for shape, sign in domain.shape.clauses():
            faces = domain.faces_of(shape)
            own = sorted(set(fixed).intersection(faces))
            if not own:
                continue
            if isinstance(shape, Box) and sign > 0:
                self.planes.append((shape, torch.tensor(own, device=domain.device) - faces[0]))
            elif isinstance(shape, Ball):
                self.balls.append((shape, sign))
            elif set(free).isdisjoint(faces):
                self.others.append(partial(shape.presence, side=sign))
            else:
                self.others.append(partial(self._trimmed, shape, sign, own))

    def factors(self, x: Tensor) -> Tensor:
        parts = [x.new_ones(x.shape[0], 1)]
        parts += [(box.gaps(x) / box.half.repeat(2))[:, own] for box, own in self.planes]
        parts += [(2 * sign / ball.radius * ball.level(x))[:, None] for ball, sign in self.balls]
        return torch.cat([*parts, *(other(x)[:, None] for other in self.others)], 1)

    def forward(self, x: Tensor) -> Tensor:
        return self.factors(x).prod(1, keepdim=True)

    def log(self, x: Tensor) -> Tensor:
        return self.factors(x).clamp_min(0).log().sum(1)

    def log_derivatives(self, x: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        gradient, curvature = torch.zeros_like(x), x.new_zeros(len(x))
        diffusion = generator.diffusion
        for box, own in self.planes:
            inverse = 1 / box.gaps(x)[:, own].clamp_min(_FLOOR * self.domain.size)
            gradient.index_add_(1, own % box.dim, torch.where(own < box.dim, inverse, -inverse))
            curvature -= (diffusion.diagonal()[:, own % box.dim] * inverse * inverse).sum(1) / 2
        for ball, sign in self.balls:
            level = sign * (sign * ball.level(x)).clamp_min(_FLOOR * ball.radius) * ball.radius
            slope = (ball.center - x) / level[:, None]
            gradient += slope
            curvature -= (diffusion.diagonal().sum(1) / level + diffusion.along(slope)) / 2
        for other in self.others:
            value, slope, image = differentiate(other, x, Generator(diffusion))
            value = value.clamp_min(_FLOOR)
            gradient += slope / value[:, None]
            curvature += image / value - diffusion.along(slope / value[:, None]) / 2
        return gradient, curvature + generator.transport(gradient)

    def _trimmed(self, shape: Shape, side: int, faces: list[int], x: Tensor) -> Tensor:
        """Zero only where a face's surface meets the shape's boundary."""
        gaps = self.domain.gaps(x)[:, faces] / self.domain.size
        squares = gaps.square() + shape.presence(x, side).square()[:, None]
        return (1 / (squares + 1e-36)).sum(1).rsqrt()
