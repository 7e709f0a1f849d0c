"""Paths in any absorbing domain, with many steps tested against the boundary at once.

A step's test against the boundary is hundreds of small operations. On a GPU they take as long for
a few paths as for a million, and the last few paths take most of the steps. So each path is first
carried several steps ahead as if there were no boundary, and `Stepper` then takes all those steps
in one call. A path keeps its steps up to the first that did not end where the next one began.
Each step that is kept is a whole step of `Stepper` with noise of its own, so the law is the same.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from martnet_cli.jets.generator import Generator
from martnet_cli.paths.paths import Paths, Visits, gathered
from martnet_cli.paths.step import WORTHWHILE, Stepper, free_end

MAX_SPAN = 32
"""The most steps that are tested at once."""


def gains_by_looking_ahead(stepper: Stepper) -> bool:
    """Reflections and interfaces would spoil most of the guesses."""
    domain = stepper.domain
    is_disturbed = stepper.reflects or stepper.interfaces or domain.natural
    return stepper.random.source.type == "cuda" and domain.bounded and not is_disturbed


def simulate_ahead(
    x: Tensor, stepper: Stepper, motion: Callable[[Tensor], Generator], steps: int, start: Tensor
) -> Paths:
    domain, alive = stepper.domain, torch.arange(len(x), device=x.device)
    taken, fraction = torch.zeros_like(alive), x.new_ones(len(x))
    exited, trail = torch.zeros_like(alive, dtype=torch.bool), [Visits.at_start(x, domain)]
    width = max(domain.face_count, domain.dim)
    while count := len(alive):
        span = min(MAX_SPAN, steps, 1 + WORTHWHILE[stepper.random.source.type] // (count * width))
        normals = stepper.random.normal(span, count, domain.dim)
        guesses = _guessed(x, stepper, motion, normals)
        origins = guesses.flatten(0, 1)
        step = stepper(origins, motion(origins), normals.flatten(0, 1))

        ahead = torch.arange(span, device=x.device)[:, None]
        times = taken[alive] + ahead + 1
        is_last = step.exited.view(span, count) | (times == steps) | (ahead == span - 1)
        is_last[:-1] |= (step.x.view_as(guesses)[:-1] - guesses[1:]).abs().amax(2) > domain.probe
        last = is_last.max(0).indices
        kept = (ahead <= last).flatten().nonzero()[:, 0]
        offsets = (step.x[kept] - domain.center).float()
        contacts = step.face[kept], step.local_time[kept]
        trail.append(Visits(alive[kept % count], times.flatten()[kept], offsets, *contacts))

        rows = last * count + torch.arange(count, device=x.device)
        taken[alive] += last + 1
        exited[alive], fraction[alive] = step.exited[rows], step.fraction[rows]
        going = (~exited[alive] & (taken[alive] < steps)).nonzero()[:, 0]
        alive, x = alive[going], step.x[rows[going]]
    length = taken + 1
    return Paths(domain, stepper.dt, *gathered(trail, length), length, exited, fraction, start)


def _guessed(
    x: Tensor, stepper: Stepper, motion: Callable[[Tensor], Generator], normals: Tensor
) -> Tensor:
    """Where each step would begin, (steps, paths, d). A guess that would leave the domain stays
    where it was, since the coefficients may have no value outside."""
    domain, dt, guesses = stepper.domain, x.new_full([1], stepper.dt), [x]
    for noise in normals[:-1]:
        y = domain.wrap(free_end(dt, x, motion(x), noise))
        x = torch.where(domain.inside(y)[:, None], y, x)
        guesses.append(x)
    return torch.stack(guesses)
