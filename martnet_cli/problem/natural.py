"""Parts of the boundary that take no condition, and the window of a box with infinite sides.

At the depth z behind a face, let z diffuse with the variance a ~ z^p and the drift b. The face is
*natural* if a vanishes on it and b is not negative there: no path is carried out. Paths still touch
it if p < 2 and 2 b z/a < 1 (Feller's test), and only then can it take a condition.

A steady path may also end by coming ever nearer to a face. If no term in u discounts that, the
value there matters, and the face is not natural.
"""

import math
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.geometry.box import Box
from martnet_cli.geometry.domain import BoundaryPoints, Domain
from martnet_cli.jets.autograd import opaque
from martnet_cli.jets.generator import JITTER, Diffusion
from martnet_cli.jets.noise import jet_of
from martnet_cli.problem.equation import Equation
from martnet_cli.problem.horizon import Horizon

NEAR, RATIO = 1e-8, 100.0
"""The coefficients are taken at this depth over the domain's size, and so many times as deep."""
MIN_POWER, MARGIN = 0.05, 1e-3
"""A coefficient vanishes if it falls as this power of the depth. Feller's test is passed by so
much, as the radius in polar coordinates lies on its edge."""
DEVIATIONS = 3.0
"""A window reaches so far beyond the region."""


@dataclass(frozen=True)
class Naturalness:
    """Whether each point `needs_none`, and whether it `takes_none` even if it is given one."""

    needs_none: Tensor
    takes_none: Tensor


def is_definite(diffusion: Diffusion) -> bool:
    spectrum = diffusion.eigenvalues()
    return bool((spectrum.amin(1) > 1e-13 * spectrum.abs().amax(1)).all())


def naturalness(
    equation: Equation, domain: Domain, points: BoundaryPoints, time: Horizon | None
) -> Naturalness:
    """Under all extreme controls. With a horizon, each point is taken at a time of its own."""
    x, depth = points.x[:, : domain.dim], NEAR * domain.size
    times = Random(domain.device, "natural").uniform(len(x))
    needs_none = takes_none = torch.ones_like(points.face, dtype=torch.bool)
    for own in equation.at_extremes():
        near, deeper = (x - z * points.normal[:, : domain.dim] for z in (depth, RATIO * depth))
        if time:
            near, deeper = (time.at(y, time.length * times) for y in (near, deeper))
        a, deeper_a = (_variance(own, points, y) for y in (near, deeper))
        power = (deeper_a / a).log() / math.log(RATIO)
        vanishes = (a <= 0) | (power > MIN_POWER)
        if not vanishes.any():
            return Naturalness(vanishes, vanishes)
        b, deeper_b = (_drift(own, domain, points, y) for y in (near, deeper))
        fades = b.abs() * RATIO**MIN_POWER <= deeper_b.abs()
        attracts = 2 * b * depth < (1 - MARGIN) * a
        is_touched = attracts & (a > 0) & (power < 2 - MARGIN)
        needs_none = needs_none & vanishes & ((b >= 0) | fades)
        if not equation.is_timed:
            is_discounted = own.rate(near) * RATIO**MIN_POWER > own.rate(deeper).abs()
            needs_none = needs_none & ~(attracts & fades & ~is_discounted)
        takes_none = takes_none & needs_none & ~is_touched
    return Naturalness(needs_none, takes_none)


def _variance(equation: Equation, points: BoundaryPoints, y: Tensor) -> Tensor:
    """What is only rounding, or the jitter of a matrix, counts as 0."""
    diffusion, normal = equation.generator(y).diffusion, _padded(points.normal, y)
    variance = diffusion.along(normal)
    least = JITTER / 10 * diffusion.diagonal().amax(1) * (diffusion.value.ndim == 3)
    return variance * (variance > least)


def _drift(equation: Equation, domain: Domain, points: BoundaryPoints, y: Tensor) -> Tensor:
    """That of the depth. A curved face adds to it."""
    generator = equation.generator(y)
    if isinstance(domain.simple, Box):
        return y.new_zeros(len(y)) - generator.transport(_padded(points.normal, y))

    def depth(z: Tensor) -> Tensor:
        return domain.gaps(z[:, : domain.dim]).gather(1, points.face[:, None])[:, 0].abs()

    return jet_of(partial(opaque, depth), y, generator).Lf


def _padded(normal: Tensor, y: Tensor) -> Tensor:
    return torch.nn.functional.pad(normal, (0, y.shape[1] - normal.shape[1]))


def window_of(equation: Equation, time: Horizon) -> list[list[float]]:
    """The corners of a box that holds most paths from the region."""
    region, random = time.region.domain, Random(time.space.device, "window")
    generator = equation.generator(time.draw(64, random))
    reach = DEVIATIONS * (time.length * generator.diffusion.diagonal().nanmean(0)).sqrt()
    if generator.drift is not None:
        reach = reach + time.length * generator.drift.abs().nanmean(0)
    reach = reach.nan_to_num(0, 0) + region.half
    return [(region.center - reach).tolist(), (region.center + reach).tolist()]
