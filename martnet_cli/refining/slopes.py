"""Derivatives of the error, as differences between two paths that share their noise."""

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.paths.scales import exit_time
from martnet_cli.problem.problem import Problem
from martnet_cli.refining.levels import steps_at

WIDTH = 0.4
"""Of a difference on each side, in deviations of a step. Its bias then falls as the steps' does."""
HALVINGS = 30
SOONEST = 1e-4
"""The error's scale falls as the root of the time that is left, down to this share of the whole."""


def inside(problem: Problem, y: Tensor) -> Tensor:
    """The same points, such that paths can start from those on the boundary too."""
    x = problem.domain.wrap(y[:, : problem.dim])
    if problem.domain.has_faces:
        x = problem.region.nudged_inside(x)
    return torch.cat([x, y[:, problem.dim :]], 1)


class Slopes:
    def __init__(self, problem: Problem) -> None:
        self.problem, time, random = problem, problem.time, Random(problem.device, "slopes")
        x = time.draw(128, random) if time else problem.region.uniform(128, random)
        generator, span = problem.equation.generator(x), exit_time(problem)
        lengths = (span * generator.diffusion.diagonal()).sqrt()
        if generator.drift is not None:
            lengths = lengths + span * generator.drift.abs()
        lengths, half = lengths.nanmean(0), problem.domain.half
        if problem.domain.kind != "space":
            lengths = lengths.minimum(half)
        elif (near := problem.domain.near) and not time:
            lengths = lengths.clamp_max(near.radius / 2)
        self.lengths = torch.where(lengths > 1e-6 * lengths.max(), lengths, half)
        """How far paths go along each axis."""

    def __call__(self, y: Tensor, along: Tensor, level: int) -> tuple[Tensor, Tensor]:
        """The starts (N, 2, d) and the weights for `along` . grad(e).

        Beside a wall the difference narrows. It turns one-sided only at the square of its share of
        the lengths, where that bias is no larger.
        """
        problem, domain, share = self.problem, self.problem.domain, WIDTH / steps_at(level) ** 0.5
        widest = share / ((along / self.lengths).norm(dim=1) + 1e-300)
        if time := problem.time:
            widest = widest * (time.left(y) / time.length).clamp_min(SOONEST).sqrt()
        ways, width = torch.stack([along, -along], 1), widest
        for _ in range(HALVINGS):
            x = domain.wrap((y[:, None, : problem.dim] + width[:, None, None] * ways).flatten(0, 1))
            fits = domain.inside(x).view(-1, 2)
            is_wide = ~fits.all(1) & ((width > 2 * share * widest) | ~fits.any(1))
            if not is_wide.any():
                break
            width = torch.where(is_wide, width / 2, width)
        starts = y[:, None].repeat(1, 2, 1)
        starts[..., : problem.dim][fits] = x[fits.flatten()]
        weight = 1 / (width * fits.sum(1).clamp_min(1))
        return starts, torch.stack([weight, -weight], 1)
