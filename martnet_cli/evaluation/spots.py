"""The error that a model has at a problem's narrow spots, where the estimate's paths do not go."""

import math

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.geometry.ball import Ball
from martnet_cli.methods.common.frames import measuring_frame
from martnet_cli.methods.conditional.defect import Defect
from martnet_cli.structure.spots import Spot

RINGS, DIRECTIONS = 256, 8
INNERMOST = 0.03
"""The first ring's radius, over the spot's width."""


def spot_error(defect: Defect, spot: Spot, random: Random) -> tuple[float, float]:
    """The size of the error at the spot, and its RMS over the domain."""
    domain = defect.problem.domain
    if spot.face is None and spot.round:
        return _around(defect, spot, random)
    share = spot.width / domain.size
    if spot.face is not None:
        met = defect.misfit(domain.touch(spot.x[None], spot.face[None])[0])
        local = float(met.value.abs().nan_to_num(0)) * (1 if met.fixed else spot.width)
        falloff = min(domain.dim - 2 + int(met.fixed), domain.dim / 2) if spot.round else 0.5
        return local, local * share**falloff
    # A ridge is a sheet of charge, whose potential reaches across the domain.
    residual = _residual(defect, spot.x[None], random).abs()
    across = float(residual * spot.width * domain.size / _diffusion(defect, spot))
    return across, across


def _around(defect: Defect, spot: Spot, random: Random) -> tuple[float, float]:
    """From the residual's mean m(r) over spheres, as if the space around the spot were free.

    The error's slope at r is 2/a times the integral of m(s) (s/r)^(d - 1) ds up to r.
    """
    problem, dim = defect.problem, defect.problem.dim
    reach = spot.reach
    size = max(spot.size, reach)
    logs = torch.linspace(math.log(INNERMOST * spot.width), math.log(size), RINGS, device="cpu")
    step, radii = float(logs[-1] - logs[0]) / (RINGS - 1), logs.to(spot.x).exp()
    ways = random.directions(DIRECTIONS // 2, dim)
    near = radii[radii < reach]
    x = spot.x + near[:, None, None] * torch.cat([ways, -ways])
    means = _residual(defect, x.flatten(0, 1), random).view(len(near), -1).mean(1)
    ratios = (near / radii[:, None]).clamp_max(2)
    inside = (ratios < 1) + (ratios == 1) / 2  # the trapezoid rule
    slopes = 2 / _diffusion(defect, spot) * step * (inside * ratios ** (dim - 1)) @ (means * near)
    errors = step * (slopes * radii).flip(0).cumsum(0).flip(0)
    log_share = Ball(spot.x, 1.0).log_volume - problem.region.interior.log_volume
    shares = (log_share + dim * radii.log()).exp().clamp_max(1) * dim * step
    return float(errors.abs().max()), float(shares @ errors.square()) ** 0.5


def _residual(defect: Defect, x: Tensor, random: Random) -> Tensor:
    """In the equation's own clock, and zero outside the domain."""
    frame, parts = measuring_frame(x.shape[1], random), x.split(defect.model.chunk // 4)
    residual = torch.cat(
        [defect.residual(own, frame) / defect.equation.at(own).pace for own in parts]
    )
    return residual.nan_to_num(0, 0, 0) * defect.problem.domain.inside(x)


def _diffusion(defect: Defect, spot: Spot) -> float:
    at = defect.equation.at(spot.x[None] + spot.width)
    return float(at.generator.diffusion.diagonal().mean() / at.pace)
