"""Steps across an interface, as a skew diffusion.

In units of each side's own deviation s across the interface, the distance from it is a reflected
Brownian motion. Each excursion goes to a side with odds c/s, for that side's conductance c
(Lejay and Pichot, 2012). So a step that touches the interface keeps its distance, and draws its
side.
"""

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.jets.generator import Diffusion
from martnet_cli.problem.interfaces import Crossings, Interface
from martnet_cli.problem.problem import Problem


def deviations(problem: Problem, crossings: Crossings) -> Tensor:
    """(2, N): each side's s, per root of time."""
    diffusion = problem.equation.generator(crossings.x.flatten(0, 1)).diffusion
    return diffusion.along(crossings.normal.repeat(2, 1)).sqrt().view(2, -1)


def skewed(
    problem: Problem,
    interface: Interface,
    x: Tensor,
    y: Tensor,
    a: Diffusion,
    dt: Tensor,
    random: Random,
) -> Tensor:
    """The ends of free steps from x to y, whose covariance is a dt."""
    gaps, normals = interface.gap(torch.cat([x, y]))
    start, end = gaps.chunk(2)
    chance = (-2 * start * end / (dt * a.along(normals[: len(x)]))).exp()
    rows = (random.uniform(len(x)) < chance).nonzero()[:, 0]
    if not len(rows):
        return y
    crossings, valid = interface.nearest(problem, y[rows])
    if not valid.all():  # ends beyond a wall that the interface meets
        near = torch.where(valid[:, None], y[rows], x[rows])
        crossings, valid = interface.nearest(problem, near)
    crossings, rows = crossings[valid], rows[valid]
    deviation, conductance = deviations(problem, crossings), crossings.conductance
    odds, each = conductance / deviation, torch.arange(len(rows), device=x.device)
    old, new = (start[rows] > 0).long(), (random.uniform(len(rows)) * odds.sum(0) < odds[1]).long()
    # The move across is along each side's conormal, which is what makes the flux continuous.
    across = crossings.flux / conductance[..., None]
    gap = ((y[rows] - crossings.x.mean(0)) * crossings.normal).sum(1)
    kept = (2 * new - 1) * gap.abs() * deviation[new, each] / deviation[old, each]
    return y.index_add(
        0, rows, kept[:, None] * across[new, each] - gap[:, None] * across[old, each]
    )
