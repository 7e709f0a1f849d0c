"""Points beside a model's seams, where random ones seldom fall and a solve could go astray."""

from functools import partial

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.formulas.operator import differentiate
from martnet_cli.geometry.domain import BoundaryPoints
from martnet_cli.networks.model import Model

SHARE, NEAREST = 0.3, 1e-3
"""This share of the points is brought to between this much of its clearance and all of it."""
MOVES = 12


def toward_seams(model: Model, x: Tensor, random: Random) -> Tensor:
    """The states, with some of them moved nearer to a seam."""
    if model.network.gates.clearance(x[:1]) is None:
        return x
    moved = _approach(model, x, random)
    return torch.where(model.domain.inside(moved)[:, None], moved, x)


def along_to_seams(model: Model, points: BoundaryPoints, random: Random) -> BoundaryPoints:
    """The same along the boundary."""
    if model.network.gates.clearance(points.x[:1]) is None:
        return points
    moved, valid = model.domain.touch(_approach(model, points.x, random), points.face)
    valid &= _clearance(model, moved.x) > NEAREST**2
    x, normal = (
        torch.where(valid[:, None], new, old)
        for new, old in ((moved.x, points.x), (moved.normal, points.normal))
    )
    return BoundaryPoints(x, normal, points.face)


def _clearance(model: Model, x: Tensor) -> Tensor:
    found = model.network.gates.clearance(x)
    assert found is not None
    return found


def _approach(model: Model, x: Tensor, random: Random) -> Tensor:
    """Newton's steps, of at most half the way, towards a clearance that is uniform in its
    logarithm."""
    clearance = partial(_clearance, model)
    rows = (random.uniform(len(x)) < SHARE).nonzero()[:, 0]
    y = x[rows]
    wanted = clearance(y) * NEAREST ** random.uniform(len(y))
    for _ in range(MOVES):
        value, slope, _ = differentiate(clearance, y)
        step = (value - wanted).minimum(value / 2) / slope.square().sum(1)
        step = (step[:, None] * slope).nan_to_num(0, 0, 0)
        y = y - step
    return x.index_copy(0, rows, y)
