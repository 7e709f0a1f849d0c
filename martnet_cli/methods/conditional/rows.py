"""The residuals that a model is trained on, as functions of its weights."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from martnet_cli.methods.conditional.conditions import Condition
from martnet_cli.methods.conditional.places import Places
from martnet_cli.methods.conditional.surfaces import Surface
from martnet_cli.methods.conditional.timed.relative import FAINTEST
from martnet_cli.methods.conditional.weights import residual_weight
from martnet_cli.networks.ansatz import Ansatz, ansatz_of
from martnet_cli.networks.applied import Applied, values_alone
from martnet_cli.networks.tape import Tape

PRECISION = torch.float32
"""That of the networks in training. Its rounding is far below the residuals that they reach."""


@dataclass(frozen=True)
class TrainingRows:
    """A condition whose points are `prepared` for the ansatz, with the `weight` that puts each
    residual in units of the variation of u. Where u has a `size`, residuals are relative to u."""

    condition: Condition
    ansatz: Ansatz
    prepared: list[Any]
    weight: Tensor
    has_derivatives: bool
    size: float | None = None

    @staticmethod
    def of(places: Places, condition: Condition, weight: Tensor) -> "TrainingRows":
        ansatz, operators = ansatz_of(places.model), condition.operators()
        prepared = [ansatz.prepare(x, generator, PRECISION) for x, generator in operators]
        has_derivatives = operators[0][1] is not None
        return TrainingRows(condition, ansatz, prepared, weight / places.size, has_derivatives)

    @property
    def x(self) -> Tensor:
        return self.condition.x

    def __len__(self) -> int:
        return len(self.weight)

    def __getitem__(self, rows: Tensor | slice) -> "TrainingRows":
        condition, prepared = self.condition[rows], [side[rows] for side in self.prepared]
        return replace(self, condition=condition, prepared=prepared, weight=self.weight[rows])

    def __call__(self, frame: Tensor | None = None, tape: Tape | None = None) -> Tensor:
        return self.residual(*self.applied(frame, tape))

    def applied(self, frame: Tensor | None = None, tape: Tape | None = None) -> list[Applied]:
        if not self.has_derivatives:
            return [values_alone(u) for u in self.ansatz.values(self.prepared, tape)]
        return [self.ansatz.applied(side, frame, tape) for side in self.prepared]

    def residual(self, *applied: Applied) -> Tensor:
        residual = self.weight * self.condition.residual(*applied)
        return residual / (applied[0].u / self.size + FAINTEST) if self.size else residual

    def times(self, factor: Tensor | float) -> "TrainingRows":
        return replace(self, weight=self.weight * factor)

    def in_parts(self, size: int) -> list["TrainingRows"]:
        return [self[first : first + size] for first in range(0, len(self), size)]


def state_rows(places: Places, x: Tensor) -> TrainingRows:
    weight = residual_weight(places.defect, x) * places.time
    rows = TrainingRows.of(places, places.defect.at_states(x), weight)
    return replace(rows, size=places.size) if places.model.is_relative else rows


def surface_rows(places: Places, surface: Surface, points: Any) -> TrainingRows:
    return TrainingRows.of(places, surface.condition(points), surface.reach(points))
