"""The error that a model has at a problem's narrow spots, where the estimate's paths do not go."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.geometry.ball import Ball
from martnet_cli.geometry.space_time import boundary_with_time
from martnet_cli.methods.common.frames import measuring_frame
from martnet_cli.methods.conditional.defect import Defect
from martnet_cli.structure.spots import Spot

RINGS, DIRECTIONS = 256, 8
TIMED_RINGS, TIMED_DIRECTIONS = 64, 4
INNERMOST = 0.03
"""The first ring's radius, over the spot's width."""
MEMBERS = 5
"""Of a family, besides that in which a spot was found."""
EARLIEST, TIME_STEPS = 0.1, 16
"""Steps in time start at this share of the time to cross the spot, and double up to the even ones
of which there would be so many."""


@dataclass(frozen=True)
class SpotError:
    """Its size at the spot, and its RMS over the region. With time both are for the far end, and
    `worst` is the largest RMS at any time, with the time that is left then."""

    local: float
    rms: float
    worst: tuple[float, float] = (0.0, 0.0)


def spot_error(defect: Defect, spot: Spot, random: Random) -> SpotError:
    """In a family, its size in the worst of some members, and its RMS over them."""
    problem, members = defect.problem, [spot]
    if spot.parameters and not spot.moves:
        others = problem.region.over_ranges(spot.x.expand(MEMBERS, -1), random)[:, len(spot.x) :]
        members += [replace(spot, parameters=tuple(own)) for own in others.tolist()]
    found = [_of_member(defect, own, random) for own in members]
    rms = math.hypot(*(own.rms for own in found)) / math.sqrt(len(found))
    worst = math.hypot(*(own.worst[0] for own in found)) / math.sqrt(len(found))
    return SpotError(max(own.local for own in found), rms, (worst, found[0].worst[1]))


def _of_member(defect: Defect, spot: Spot, random: Random) -> SpotError:
    """With time, one that moves or is not round counts as if it stayed as it was found."""
    problem, domain, dim = defect.problem, defect.problem.domain, len(spot.x)
    if spot.face is None and spot.round:
        return _around(defect, spot, random)
    if spot.face is not None:
        points = domain.touch(spot.point, spot.face[None])[0]
        if time := problem.time:
            points = boundary_with_time(points, time.given - time.direction * spot.left)
        met = defect.misfit(points)
        local = float(met.value.abs().nan_to_num(0)) * (1 if met.fixed else spot.width)
        falloff = min(dim - 2 + int(met.fixed), dim / 2) if spot.round else 0.5
        return SpotError(local, local * (spot.width / spot.size) ** falloff)
    # A ridge is a sheet of charge, whose potential reaches across the domain.
    residual = _residual(defect, spot.point, spot.left, random).abs()
    across = float(residual * spot.width * spot.size / _diffusion(defect, spot))
    return SpotError(across, across)


def _around(defect: Defect, spot: Spot, random: Random) -> SpotError:
    """From the residual's mean m over spheres, as if the space around the spot were free.

    The error solves de/dT = a laplace(e)/2 - m, for the time T that is left. It takes implicit
    steps, and a steady error is one step without end.
    """
    problem, diffusion = defect.problem, _diffusion(defect, spot)
    rings, directions = (TIMED_RINGS, TIMED_DIRECTIONS) if problem.time else (RINGS, DIRECTIONS)
    ends = math.log10(INNERMOST * spot.width), math.log10(max(spot.size, spot.reach))
    radii = torch.logspace(*ends, rings, device="cpu").to(spot.x)
    near, laplacian = radii[radii < spot.reach], _radial_laplacian(radii, len(spot.x))
    errors, unit = torch.zeros_like(radii), torch.ones_like(radii).diag()
    worst = (0.0, 0.0)
    for left, dt in _steps(defect, spot, diffusion):
        ways = random.directions(directions // 2, len(spot.x))
        x = (spot.x + near[:, None, None] * torch.cat([ways, -ways])).flatten(0, 1)
        means = _residual(defect, spot.beside(x), left, random).view(len(near), -1).mean(1)
        known = errors / dt
        known[: len(near)] -= means
        errors = torch.linalg.solve(unit / dt - diffusion / 2 * laplacian, known)
        rms = _rms(defect, spot, radii, errors, random)
        worst = max(worst, (rms, left))
    return SpotError(float(errors.abs().max()), rms, worst)


def _steps(defect: Defect, spot: Spot, diffusion: float) -> list[tuple[float, float]]:
    """The time that is left in the middle of each step, and its length."""
    time = defect.problem.time
    if time is None or spot.moves:
        return [(spot.left, math.inf)]
    steps, done, longest = [], 0.0, time.length / TIME_STEPS
    dt = min(longest, EARLIEST * spot.variance / diffusion)
    while done < (1 - 1e-9) * time.length:
        steps.append((done + dt / 2, dt))
        done += dt
        dt = min(done, longest, time.length - done)
    return steps


def _radial_laplacian(radii: Tensor, dim: int) -> Tensor:
    """By finite volumes, on radii that grow by one ratio. The function is 0 beyond the last."""
    ratio = float(radii[1] / radii[0])
    # What passes through a ring's outer face, per volume and per difference to the next ring.
    outward = dim / (radii.square() * ratio**0.5 * (ratio - 1) * (1 - ratio**-dim))
    inward = outward * ratio ** (2 - dim)
    inward[0] = 0
    return outward[:-1].diag(1) + inward[1:].diag(-1) - (outward + inward).diag()


def _rms(defect: Defect, spot: Spot, radii: Tensor, errors: Tensor, random: Random) -> float:
    """By the rings' shares of the domain, or at points of a region that need not hold them."""
    problem, time, dim = defect.problem, defect.problem.time, len(spot.x)
    if time and (time.point is not None or not problem.domain.bounded):
        distances = (time.draw(1024, random)[:, :dim] - spot.x).norm(dim=1)
        rings = torch.searchsorted(radii, distances).clamp_max(len(radii) - 1)
        return float(errors[rings].square().mean().sqrt())
    log_share = Ball(spot.x, 1.0).log_volume - problem.region.member.interior.log_volume
    within = (log_share + dim * radii.log()).exp().clamp_max(1)
    shares = within * dim * (radii[1] / radii[0]).log()
    return float(shares @ errors.square()) ** 0.5


def _residual(defect: Defect, x: Tensor, left: float, random: Random) -> Tensor:
    """In the equation's own clock, and zero outside the domain."""
    time = defect.problem.time
    y = time.at(x, left) if time else x
    frame, parts = measuring_frame(y.shape[1], random), y.split(defect.model.chunk // 4)
    residual = torch.cat(
        [defect.residual(own, frame) / defect.equation.at(own).pace for own in parts]
    )
    return residual.nan_to_num(0, 0, 0) * defect.problem.domain.inside(x)


def _diffusion(defect: Defect, spot: Spot) -> float:
    at = defect.equation.at(spot.beside(spot.x[None] + spot.width))
    return float(at.generator.diffusion.diagonal()[:, : len(spot.x)].mean() / at.pace)
