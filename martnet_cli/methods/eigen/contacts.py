"""Where walkers meet a reflecting boundary or an interface, and the local time that they gain."""

from dataclasses import replace

import torch

from martnet_cli.base.random import Random
from martnet_cli.methods.eigen.local_energy import Sample
from martnet_cli.problem.interfaces import Crossings, find_interfaces
from martnet_cli.problem.problem import Problem

BAND = 0.05
"""The share of the walkers that stand for each interface, as the nearest to it."""


def with_contacts(problem: Problem, sample: Sample, random: Random) -> Sample:
    return _with_crossings(problem, _with_reflections(problem, sample, random))


def _with_crossings(problem: Problem, sample: Sample) -> Sample:
    """The mean over a band of half-width w is 2w times that over the interface. The flux's jump
    there counts with the sum of the conductances, which `local_jump` has divided by."""
    parts = []
    sources = [] if sample.source is None else [sample.source]
    local_times = [] if sample.local_time is None else [sample.local_time]
    for interface in find_interfaces(problem):
        gap = interface.gap(sample.x)[0].abs()
        width = gap.quantile(BAND)
        rows = (gap < width).nonzero()[:, 0]
        crossings, valid = interface.nearest(problem, sample.x[rows])
        if valid.any():
            parts.append(crossings[valid])
            sources.append(rows[valid])
            local_times.append(crossings[valid].conductance.sum(0) / (2 * width))
    if not parts:
        return sample
    source, local_time = torch.cat(sources), torch.cat(local_times)
    return replace(sample, crossings=Crossings.join(parts), source=source, local_time=local_time)


def _with_reflections(problem: Problem, sample: Sample, random: Random) -> Sample:
    """Take one short Brownian step from each walker, and note where it would be reflected."""
    if not problem.boundary.reflects:
        return sample
    x, domain = sample.x, problem.domain
    diffusion = problem.equation.generator(x).diffusion
    dt = 0.1 * float(domain.shape.depth(x).mean()) ** 2 / float(diffusion.diagonal().mean())
    dt = max(dt, float(x.var(0).min()) / 30 / problem.dim**0.5 / float(diffusion.diagonal().mean()))
    move = dt**0.5 * diffusion.noise(random.normal(*x.shape))
    y = torch.cat([x + move, x - move])
    before, after = domain.gaps(x).repeat(2, 1), domain.gaps(y)
    rows, face = (before * after < 0).nonzero().unbind(1)
    start, end = before[rows, face].abs(), after[rows, face].abs()
    between = x[rows % len(x)].lerp(y[rows], (start / (start + end))[:, None])
    edge, valid = domain.touch(between, face)
    valid[valid.clone()] = ~problem.boundary.absorbs(edge[valid])
    if not valid.any():
        return sample
    # Mirroring gains twice the overshoot, and each walker has taken two steps.
    return Sample(x, sample.log_density, edge[valid], rows[valid] % len(x), end[valid] / dt)
