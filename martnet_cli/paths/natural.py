"""Steps beside a face that takes no condition, which Euler's would cross.

The new depth keeps its mean m and its variance psi m^2. While psi is small it is the square of a
normal number, as in Andersen's scheme (2008). Otherwise it follows the gamma law, which is exact
for a square-root diffusion that starts on the face. So paths come as near to a face, and rest there
as long, as they should: that is where the equation itself is the condition.
"""

import torch
from torch import Tensor

from martnet_cli.geometry.box import Box
from martnet_cli.geometry.domain import Domain
from martnet_cli.jets.generator import Generator

NEAR = 6.0
"""Deviations of a step, within which it is near a face."""
SWITCH, LARGEST = 1.0, 1e3
"""Of psi."""
ON_FACE = 1e-6
"""The depth that stands for 0, over the domain's width. It outlasts rounding to float32."""


def held_back(domain: Domain, x: Tensor, y: Tensor, generator: Generator, dt: Tensor) -> Tensor:
    """In place of Euler's step from x to y."""
    faces = torch.tensor(domain.natural, device=x.device)
    drifted = x if generator.drift is None else x + dt[:, None] * generator.drift
    gaps = torch.stack([domain.gaps(own)[:, faces] for own in (x, drifted, y)])
    side = torch.ones_like(gaps[0]) if domain.simple else gaps[0].sign()  # holes have the other
    widest = generator.diffusion.diagonal()
    is_box = isinstance(domain.simple, Box)
    widest = widest[:, faces % domain.dim] if is_box else widest.sum(1, keepdim=True)
    rows, which = (
        ((side * gaps[:2]).amin(0) < NEAR * (dt[:, None] * widest).sqrt()).nonzero().unbind(1)
    )
    start, mean, end = (side * gaps)[:, rows, which]
    outward = domain.surface_normal(x[rows], faces[which]) * side[rows, which, None]
    variance = (
        dt.expand(len(x))[rows] * generator.diffusion[rows].along(outward).clamp_min(0) + 1e-300
    )
    z, least = (end - mean) / variance.sqrt(), ON_FACE * (outward.abs() @ domain.half)
    start, mean = start.maximum(least), mean.maximum(least)
    # A variance that grows with the depth is taken half way.
    psi = variance / mean**2 * ((start + mean) / (2 * start)).clamp_min(1)
    depth = (mean * _with_mean_one(psi.clamp(1e-30, LARGEST), z)).maximum(least)
    y = y.index_add(0, rows, (end - depth)[:, None] * outward)
    return torch.where(domain.inside(y)[:, None], y, x) if not domain.bounded else y


def _with_mean_one(psi: Tensor, z: Tensor) -> Tensor:
    """A number of the variance psi that is never negative, from a normal one."""
    inverse = 2 / psi.clamp_max(SWITCH)
    square = inverse - 1 + (inverse * (inverse - 1)).sqrt()
    drawn = (square.sqrt() + z).square() / (1 + square)
    if (wide := psi > SWITCH).any():
        from scipy.special import gammaincinv  # slow to import, and seldom needed

        shape, below = 1 / psi[wide], torch.special.ndtr(z[wide].double()).clamp_max(1 - 1e-15)
        drawn[wide] = z.new_tensor(gammaincinv(shape.cpu().numpy(), below.cpu().numpy())) / shape
    return drawn
