"""The two bounds on u at a point, from the model's exercise rule and from its martingale."""

import math

import torch
from torch import Tensor

from martnet_cli.base.deadline import Deadline
from martnet_cli.base.random import Random
from martnet_cli.methods.common.bounds import PriceBounds
from martnet_cli.methods.dated.defects import Defects

ROUNDS = 16
"""The paths go in so many groups, between which a deadline may end them."""


def bounds_at(
    defects: Defects, y: Tensor, paths: int, branches: int, random: Random, deadline: Deadline
) -> PriceBounds:
    """Training took half as many steps, so the rule's mean gain holds the bias that is left."""
    found, size = [], max(2, math.ceil(paths / ROUNDS))
    for _ in range(math.ceil(paths / size)):
        before = deadline.left()
        found.append(defects.along_paths(y.repeat(size, 1), branches, random, dual=True))
        if deadline.left() < before - deadline.left():
            break
    u = float(defects.model(y[None]).detach())
    rule, dual = torch.cat([own.rule for own in found]), torch.cat([own.dual for own in found])
    bias = 0.0 if defects.transition.constant else abs(float(rule.mean()))
    return PriceBounds.of(u + rule, u + dual, defects.model.side, bias)
