"""The commonest paths, made quickly: Brownian motion with any drift, in a simple shape that either
absorbs or reflects all over. One that absorbs may have round holes.

They have the law that `Stepper` gives them, but the loops stay in float32. One that absorbs only
decides whether a step touched the boundary. Where and when it did is drawn afterwards, once for all
paths. Without a drift, it takes several steps at once when few paths are left.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.geometry.ball import Ball
from martnet_cli.geometry.box import Box
from martnet_cli.geometry.domain import Domain
from martnet_cli.geometry.shape import Solid
from martnet_cli.jets.generator import Generator
from martnet_cli.paths.paths import Paths
from martnet_cli.paths.step import NEGLIGIBLE, WORTHWHILE, Step, Stepper, Touches
from martnet_cli.problem.problem import Problem


def is_brownian(problem: Problem, dt: float) -> bool:
    """Steps also have to be too short to touch two opposite faces."""
    domain, generator = problem.domain, problem.equation.constant_principal
    if generator is None or problem.equation.pace or problem.time:
        return False
    mirrors = isinstance(domain.simple, Ball | Box) and not problem.boundary.may_absorb.any()
    return (
        domain.bounded
        and domain.is_whole
        and (mirrors or not problem.boundary.reflects)
        and generator.diffusion.is_scalar
        and NEGLIGIBLE * dt * float(generator.diffusion.value) < domain.size**2
    )


def simulate_brownian(
    x: Tensor, stepper: Stepper, motion: Callable[[Tensor], Generator], steps: int, start: Tensor
) -> Paths:
    loop = _reflected if stepper.reflects else _absorbed
    return loop(x, stepper, motion, steps, start)


def _reflected(
    x: Tensor, stepper: Stepper, motion: Callable[[Tensor], Generator], steps: int, start: Tensor
) -> Paths:
    domain, random, (count, dim) = stepper.domain, stepper.random, x.shape
    assert isinstance(domain.simple, Ball | Box)
    first, here = motion(x[:1]), (x - domain.center).float()
    deviation = (stepper.dt * float(first.diffusion.value)) ** 0.5
    offsets, local_time = here.new_empty(count, steps + 1, dim), here.new_zeros(count, steps + 1)
    offsets[:, 0], face = here, torch.full_like(local_time, -1, dtype=torch.int32)
    for time in range(1, steps + 1):
        after = random.normal32(count, dim, deviation=deviation).add_(here)
        if first.drift is not None and (drift := motion(here + domain.center).drift) is not None:
            after.add_(drift.float(), alpha=stepper.dt)
        beyond = domain.simple.mirror(after)
        # One of the faces crossed is recorded, drawn by its local time.
        running = beyond.abs().cumsum_(1)
        total, columns = running[:, -1:], running.shape[1]
        drawn = torch.searchsorted(running, (1 - random.uniform32(count, 1)) * total)
        met = drawn + columns * (beyond.gather(1, drawn.clamp_max(columns - 1)) > 0)
        face[:, time], local_time[:, time] = torch.where(total > 0, met, -1)[:, 0], 2 * total[:, 0]
        offsets[:, time] = here = after
    length = start.new_full([count], steps + 1)
    states = offsets.flatten(0, 1), face.flatten(), local_time.flatten()
    return Paths(domain, stepper.dt, *states, length, length == 0, x.new_ones(count), start)


def _absorbed(
    x: Tensor, stepper: Stepper, motion: Callable[[Tensor], Generator], steps: int, start: Tensor
) -> Paths:
    domain, random, count = stepper.domain, stepper.random, len(x)
    diffusion, drifts = (first := motion(x[:1])).diffusion, first.drift is not None
    variance, here = stepper.dt * float(diffusion.value), (x - domain.center).float()
    alive, time = torch.arange(count, device=x.device), 0
    length, exited = torch.full_like(alive, steps + 1), torch.zeros_like(alive, dtype=torch.bool)
    trail, stretches = [here], [(alive, alive.new_zeros(1, 1))]
    clearance, worthwhile = _hole_gaps(domain, here), WORTHWHILE[random.source.type]
    while len(alive) and time < steps:
        span = 1 if drifts else min(steps - time, 16, 1 + worthwhile // here.numel())
        after = random.normal32(span, *here.shape, deviation=variance**0.5)
        if drifts and (drift := motion(here + domain.center).drift) is not None:
            after.add_(drift.float(), alpha=stepper.dt)
        for previous, following in zip([here, *after], after, strict=False):
            following += previous
        near, far, _ = _solid(domain).facing_gaps(_earlier(here, after), after)
        missed = _miss_chance(near.mul_(far), variance).prod(2)
        gaps = _hole_gaps(domain, after)
        if domain.holes:
            missed *= _miss_chance(_earlier(clearance, gaps) * gaps, variance).prod(2)
        ended, which = (random.uniform32(span, len(alive)) >= missed).max(0)
        gone, going = ended.nonzero()[:, 0], (~ended).nonzero()[:, 0]
        length[alive[gone]], exited[alive[gone]] = which[gone] + (time + 2), True
        trail.append(after.flatten(0, 1))
        stretches.append((alive, torch.arange(time + 1, time + span + 1, device=x.device)[:, None]))
        alive, here, time = alive[going], after[-1].index_select(0, going), time + span
        clearance = gaps[-1].index_select(0, going)

    by_time = torch.cat(trail)
    del trail
    offsets = by_time.index_select(0, _by_path(stretches, length))
    face = length.new_full([len(offsets)], -1, dtype=torch.int32)
    last, fraction = (length.cumsum(0) - 1)[exited], x.new_ones(count)
    before, after = offsets.index_select(0, last - 1), offsets.index_select(0, last)
    step = Step.free(after + domain.center)
    touches = _touches(domain, before, after, variance, stepper.dt, random)
    stepper.stop(step, before + domain.center, step.x, touches, diffusion)
    offsets.index_copy_(0, last, (step.x - domain.center).float())
    face[last], fraction[exited] = step.face.int(), step.fraction
    local_time = offsets.new_zeros(len(offsets))
    return Paths(domain, stepper.dt, offsets, face, local_time, length, exited, fraction, start)


def _earlier(first: Tensor, later: Tensor) -> Tensor:
    """What came a step before each of `later`."""
    return torch.cat([first[None], later[:-1]]) if len(later) > 1 else first[None]


def _solid(domain: Domain) -> Solid:
    solid = domain.primitives[0]
    assert isinstance(solid, Solid)
    return solid


def _hole_gaps(domain: Domain, offsets: Tensor) -> Tensor:
    """A column for each hole, by |x - c|^2 = |x|^2 - 2 x.c + |c|^2, which `cdist` does slower."""
    if not (holes := domain.holes):
        return offsets[..., :0]
    centers = (holes.centers - domain.center).to(offsets)
    squares = (offsets @ (-2 * centers.T)).add_(centers.square().sum(1))
    squares += torch.linalg.vector_norm(offsets, dim=-1, keepdim=True).square_()
    return squares.clamp_min_(0).sqrt_().sub_(holes.radii.to(offsets))


def _miss_chance(product: Tensor, variance: float) -> Tensor:
    """1 - exp(-2ab/v), in place. The lower limit keeps clear of slow subnormal numbers."""
    return product.mul_(-2 / variance).clamp_(-30, 0).exp_().neg_().add_(1)


def _by_path(stretches: list[tuple[Tensor, Tensor]], length: Tensor) -> Tensor:
    """The order that sorts states by path. It leaves out those that came after an exit."""
    first, total = length.cumsum(0) - length, int(length.sum())
    places = torch.cat(
        [torch.where(times < length[ids], first[ids] + times, total).flatten()
         for ids, times in stretches]
    )  # fmt: skip
    order = length.new_empty(total + 1)
    return order.scatter_(0, places, torch.arange(len(places), device=length.device))[:total]


def _touches(
    domain: Domain, before: Tensor, after: Tensor, variance: float, dt: float, random: Random
) -> Touches:
    """The faces that steps touched, given that each touched one at least."""
    near, far, side = _solid(domain).facing_gaps(before, after)
    near = torch.cat([near, _hole_gaps(domain, before)], 1)
    far = torch.cat([far, _hole_gaps(domain, after)], 1)
    missed, columns = _miss_chance(near * far, variance), near.shape[1]
    # The first in the order of the columns is drawn by inversion, and the later ones freely.
    reached = 1 - missed.cumprod(1)
    first = (reached <= random.uniform32(len(near), 1) * reached[:, -1:]).sum(1, keepdim=True)
    touched = random.uniform32(*near.shape) >= missed
    touched &= torch.arange(columns, device=near.device) > first
    rows, column = touched.scatter_(1, first.clamp_max(columns - 1), True).nonzero().unbind(1)
    start, end = near[rows, column].double(), far[rows, column].double()
    own, faces = side.shape[1], len(domain.primitives[0].face_names)
    is_high = side[rows, column.clamp_max(own - 1)] > 0
    face = column + torch.where(column < own, own * is_high, faces - own)
    return Touches(rows, face, start, end, *(torch.full_like(start, own) for own in (variance, dt)))
