"""The error of a reduced model, against members that are solved on a finer grid.

Its residual is rough and nearly all of it cancels, so paths would lose the error in their noise.
"""

import math
from dataclasses import dataclass
from itertools import product
from typing import Any

import torch
from torch import Tensor

from martnet_cli.base.deadline import Deadline
from martnet_cli.base.random import Random
from martnet_cli.methods.reduced.axis import finer
from martnet_cli.methods.reduced.form import on_grid
from martnet_cli.methods.reduced.grid import Grid
from martnet_cli.methods.reduced.places import crowded
from martnet_cli.networks.build import build_model
from martnet_cli.networks.model import Model
from martnet_cli.networks.reduced import ReducedBasis
from martnet_cli.problem.problem import Problem
from martnet_cli.structure.spots import find_spots

MEMBERS, DEFAULT_SPLINES, MIN_MEMBERS, MAX_MEMBERS = 40, 9000, 4, 128
"""On a finer grid of this size, so many members are solved within the ranges, and at most as many
in their corners."""
INSIDE = 1 - 1e-6
"""A corner is tried just within the ranges, since a formula may have no value at their ends."""
SAFETY = 1.5
"""Times a difference from the finer grid, a bound that leaves room for that grid's own error."""
MAYBE_LOST, ABOVE_USUAL, LOST = 1e-3, 10.0, 0.1
"""A peak is lost if its member's error is the last share of u, or is the first and so many times
the others' too."""


@dataclass(frozen=True)
class Compared:
    """RMS values over members: of the `error`, of u, and of u less its mean."""

    error: float
    size: float
    spread: float
    members: int


class Finer:
    def __init__(
        self, problem: Problem, basis: ReducedBasis, deadline: Deadline, random: Random
    ) -> None:
        self.problem, self.basis, self.deadline, self.random = problem, basis, deadline, random
        knots = basis.entry["knots"]
        self.knots = [finer(own) for own in knots]
        self.grid = Grid(problem, self.knots)
        self.splines = [a.of(own, 0)[0] for a, own in zip(self.grid.axes, knots, strict=True)]
        size = math.prod(axis.count for axis in self.grid.axes) / DEFAULT_SPLINES
        self.count = min(max(MIN_MEMBERS, round(MEMBERS / size)), MAX_MEMBERS)
        self.low, self.high = (
            own[len(knots) :] for own in (problem.domain.low, problem.domain.high)
        )

    def member(self, parameters: Tensor) -> Model:
        """A model of that one alone, which ignores the parameters in its points."""
        found = build_model(self.basis.domain, on_grid(self.problem, self.knots), self.random)
        found.the(ReducedBasis).table[..., 0] = self.grid.solve(parameters)
        return found

    def over_ranges(self) -> Compared:
        """The members come from a Latin hypercube."""
        count, ranges = self.count if len(self.low) else 1, len(self.low)
        cells = self.random.uniform(count, ranges).argsort(0) + self.random.uniform(count, ranges)
        places, weights = crowded(2 * cells / count - 1)
        errors, sizes, means = self._compared(self.low.lerp(self.high, (places + 1) / 2))
        weights = weights[: len(errors)] / weights[: len(errors)].sum()
        error, size = (float(weights @ own.square()) ** 0.5 for own in (errors, sizes))
        spread = math.sqrt(max(0.0, size**2 - float(weights @ means) ** 2))
        return Compared(error, size + 1e-300, spread, len(errors))

    def lost_peaks(self, usual: Compared) -> list[str]:
        """The grid has knots for a narrow peak where that was found. If it moves with the
        parameters, other members miss it on both grids, and only that one shows the error."""
        for spot in find_spots(self.problem) if len(self.low) else []:
            error, size, _ = self._compared(spot.point[:, self.grid.moving :])[:, 0].tolist()
            if error > min(max(MAYBE_LOST * size, ABOVE_USUAL * usual.error), LOST * size):
                return [
                    f"T{str(spot)[1:]}, which the answer does not follow: it is off by "
                    f"{error / size:.1%} there. A narrow peak cannot move with the parameters."
                ]
        return []

    def worst_corner(self, size: float) -> dict[str, Any]:
        """Entries for summary.json. Of many corners, some are tried at random."""
        if not (ranges := len(self.low)):
            return {}
        sides = self.random.signs(self.count, ranges)
        if 2**ranges <= self.count:
            sides = sides.new_tensor(list(product((-1, 1), repeat=ranges)))
        errors = self._compared(self.low.lerp(self.high, (1 + INSIDE * sides) / 2))[0]
        ends = zip(self.problem.coordinates.ranged.items(), sides[errors.argmax()] > 0, strict=True)
        return {
            "worst_corner": {column: own[bool(is_high)] for (column, own), is_high in ends},
            "worst_corner_error": float(errors.max()) / size,
        }

    @torch.no_grad()
    def _compared(self, members: Tensor) -> Tensor:
        """The RMS error, the RMS of u and its mean, for as many as there is time for."""
        grid, basis, found = self.grid, self.basis, []
        for parameters in members:
            u = grid.values(grid.solve(parameters))
            own = grid.values(basis.table @ basis.weights(parameters[None])[0], self.splines)
            found.append(torch.stack([grid.norm(own - u), grid.norm(u), (u * grid.volume).sum()]))
            if self.deadline.left() < 0 and len(found) >= MIN_MEMBERS:
                break
        return torch.stack(found, 1)
