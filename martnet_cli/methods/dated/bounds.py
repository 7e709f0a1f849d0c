"""The two bounds on u at a point, from the model's exercise rule and from its martingale."""

import math
from dataclasses import asdict, dataclass
from typing import Any

import torch
from torch import Tensor

from martnet_cli.base.deadline import Deadline
from martnet_cli.base.random import Random
from martnet_cli.methods.dated.defects import Defects

MARGIN = 2
"""The bracket is widened by this many standard errors."""
ROUNDS = 16
"""The paths go in so many groups, between which a deadline may end them."""


@dataclass(frozen=True)
class Bounds:
    """With their standard errors, and an allowance for the `bias` of any time steps."""

    lower: float
    lower_error: float
    upper: float
    upper_error: float
    bias: float

    @staticmethod
    def of(rule: Tensor, dual: Tensor, side: int, bias: float = 0.0) -> "Bounds":
        """From each path's worth under the rule and in the dual."""
        lower, upper = ((float(own.mean()), standard_error(own)) for own in (rule, dual)[::side])
        return Bounds(*lower, *upper, bias)

    @property
    def bracket(self) -> tuple[float, float]:
        return (
            self.lower - MARGIN * self.lower_error - self.bias,
            self.upper + MARGIN * self.upper_error + self.bias,
        )

    def entries(self) -> dict[str, Any]:
        """For summary.json. The value is the bracket's middle."""
        low, high = self.bracket
        middle = {"value": (low + high) / 2, "value_uncertainty": (high - low) / 2}
        return middle | {"bounds": asdict(self)}


def bounds_at(
    defects: Defects, y: Tensor, paths: int, branches: int, random: Random, deadline: Deadline
) -> Bounds:
    """Training took half as many steps, so the rule's mean gain holds the bias that is left."""
    found, size = [], max(2, math.ceil(paths / ROUNDS))
    for _ in range(math.ceil(paths / size)):
        before = deadline.left()
        found.append(defects.along_paths(y.repeat(size, 1), branches, random, dual=True))
        if deadline.left() < before - deadline.left():
            break
    u = float(defects.model.evaluate(y[None]))
    rule, dual = torch.cat([own.rule for own in found]), torch.cat([own.dual for own in found])
    bias = 0.0 if defects.transition.constant else abs(float(rule.mean()))
    return Bounds.of(u + rule, u + dual, defects.model.side, bias)


def standard_error(values: Tensor) -> float:
    return float(values.std()) / len(values) ** 0.5
