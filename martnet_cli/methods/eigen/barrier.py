"""A potential that falls away beyond a barrier, as most force fields do.

Strictly it has no ground state, only resonances in its well. Their width, which is as far as their
energy is defined, is about frequency/(2 pi) times the WKB chance of crossing the barrier. That is
taken along the straight ray from the well that is easiest to cross.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.methods.eigen.mean_field import at_zero, potential
from martnet_cli.problem.problem import Problem

HARDLY = 1e-6
"""The largest chance of crossing with which a state is solved in its well."""
RAYS, KEPT, ROUNDS = 64, 6, 16
"""Each round tries so many rays around the best few so far."""
RADII, NEAREST, FURTHEST = 80, 0.5, 1e4
"""The points of a ray, in widths of the state."""


@dataclass(frozen=True)
class Barrier:
    """Along a ray: the `heights` above the well's bottom, and the `spans` of ray that they stand
    for, scaled so that the action is the sum of span * sqrt(height)."""

    heights: Tensor
    spans: Tensor
    frequency: float
    height: float
    """The least top that any ray had."""

    def leak(self, excitation: float) -> float:
        left = (self.heights - self.frequency / 2 - excitation).clamp_min(0)
        return math.exp(-2 * float(self.spans @ left.sqrt()))

    def width(self, excitation: float) -> float:
        return self.frequency / (2 * math.pi) * self.leak(excitation)

    def note(self) -> str:
        return (
            f"The potential falls away beyond a barrier about {self.height:.3g} above its "
            "well's bottom, so these are the states in the well. Their width from tunnelling is in "
            f"the uncertainty, and is about {self.width(0.0) + 1e-300:.0e} for the lowest."
        )


def find_barrier(
    problem: Problem, center: Tensor, precision: Tensor, beyond: Tensor, random: Random
) -> Barrier | None:
    """`center` and `precision` are the state's Gaussian, and `beyond` are points below the well."""
    if not len(beyond):
        return None
    whitening, at = torch.linalg.cholesky(2 * precision), at_zero(problem, center[None])
    root, bottom = torch.linalg.inv(whitening), float(at.rate / at.weight)
    inertia = at.weight * torch.linalg.inv(at.generator.diffusion.matrix()[0])
    radii = NEAREST * (FURTHEST / NEAREST) ** torch.linspace(0, 1, RADII, device="cpu").to(center)
    steps, height = torch.gradient(radii)[0], math.inf
    directions = ((beyond - center) @ whitening)[:RAYS]
    for index in range(ROUNDS):
        directions = directions / directions.norm(dim=1, keepdim=True)
        rays = directions @ root
        x = (center + radii[:, None] * rays[:, None]).flatten(0, 1)
        heights = potential(problem, x).view(len(rays), -1) - bottom
        out = ((heights < 0) & (radii > 2)).cumsum(1) > 0
        heights, masses = torch.where(out, 0, heights.clamp_min(0)), (rays @ inertia * rays).sum(1)
        spans = (2 * masses[:, None]).sqrt() * steps
        actions = torch.where(out[:, -1], (spans * heights.sqrt()).sum(1), math.inf)
        best = actions.argsort()[:KEPT]
        height = min(height, float(torch.where(out[:, -1], heights.amax(1), math.inf).min()))
        parents = directions[best].repeat(RAYS // len(best), 1)
        moves = 0.6 * 0.88**index * random.directions(*parents.shape)
        directions = torch.cat([directions[best], parents + moves * (problem.dim > 1)])
    if math.isinf(height):
        return None
    return Barrier(heights[best[0]], spans[best[0]], 0.5 / float(masses[best[0]]), height)
