"""The corner of a family's ranges at which its model is worst."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.estimate.equation import NoEstimateError
from martnet_cli.estimate.measurement import Measurement, Starts
from martnet_cli.networks.model import Model
from martnet_cli.problem.problem import Problem

POINTS, REPEATS = 256, 4
"""To find the corner. It is then measured from an eighth of the points, with half as many paths."""


def worst_corner(
    problem: Problem,
    model: Model,
    samples: Callable[[Tensor, int], Tensor],
    random: Random,
) -> dict[str, Any]:
    """Entries for summary.json, from `samples` (points, repeats) of the error.

    There are too many corners to try each. So points are put at random ones, and each parameter
    takes the end at which their squared error is larger.
    """
    domain, moving = problem.domain, problem.domain.moving
    if moving == domain.dim:
        return {}

    def at(sides: Tensor, count: int) -> Tensor:
        y = problem.anywhere(count, random)
        y[:, moving : domain.dim] = torch.where(
            sides > 0, domain.high[moving:], domain.low[moving:]
        )
        return y

    with suppress(NoEstimateError):
        sides = random.signs(POINTS, domain.dim - moving)
        found = samples(at(sides, POINTS), REPEATS)
        squares = found.mean(1).square() - found.var(1) / found.shape[1]
        sides, count = (squares - squares.mean()) @ sides, POINTS // 8
        y, size = at(sides, count), model.evaluate(problem.anywhere(1024, random)).square().mean()
        error = Measurement.of(Starts(y, y.new_ones(count)), samples(y, 4 * REPEATS)).rms
        ends = zip(problem.coordinates.ranged.items(), (sides > 0).tolist(), strict=True)
        return {
            "worst_corner": {column: own[is_high] for (column, own), is_high in ends},
            "worst_corner_error": error / (float(size.sqrt()) + 1e-300),
        }
    return {}
