"""Gauss and Newton's method on all the weights of a shaped model, with a memory of earlier rows.

With the residuals r of fresh rows and their Jacobian J, an update is

    H <- memory H + J^T J,        weights <- weights - (H + damping)^-1 J^T r,

as in an extended Kalman filter. Without the memory, each update would fit its own rows and undo
the others'. The damping follows Levenberg, Marquardt and Nielsen.
"""

from typing import Any

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector

from martnet_cli.base.team import Team
from martnet_cli.methods.common.least_squares import NormalEquations
from martnet_cli.methods.conditional.shaped.rows import Rows
from martnet_cli.networks.shaped.model import Shaped
from martnet_cli.networks.shaped.perceptron import Tape, jacobian

FIRST_DAMPING, LEAST_DAMPING, MOST_DAMPING = 1e-2, 1e-13, 1e6
"""Over the mean of H's diagonal."""
TRIES, STIFFER, SOFTER = 6, 4.0, 0.5
"""A step that does not help is tried again with this much more damping. One that does as well as
predicted leaves this share of it."""
UNCLEAR = 1e-3
"""A change of the loss under this share of it may be rounding, and is taken to be as predicted.
Otherwise short steps would fail by chance, and the damping would grow for ever."""


class GaussNewton:
    def __init__(self, model: Shaped, team: Team) -> None:
        self.model, self.team, self.parameters = model, team, list(model.parameters())
        self.damping, self.gram = FIRST_DAMPING, self.parameters[0].new_zeros(())

    def update(self, groups: list[Rows], memory: float) -> None:
        blocks = []
        for rows in groups:
            tape: Tape = []
            residual = rows(self.model, tape)
            blocks.append((jacobian(residual, tape).double(), residual.detach()))
        equations = NormalEquations(blocks)
        equations.gram = self.team.mean(equations.gram).add_(self.gram, alpha=memory)
        equations.pull = self.team.mean(equations.pull)
        if equations.gram.diagonal().sum().isfinite():
            self.gram = equations.gram
            self._descend(groups, blocks, equations)

    @torch.no_grad()
    def _descend(
        self, groups: list[Rows], blocks: list[tuple[Tensor, Tensor]], equations: NormalEquations
    ) -> None:
        start, unit = parameters_to_vector(self.parameters), self.gram.diagonal().mean()
        before = self._squares([residual for _, residual in blocks])
        for _ in range(TRIES):
            for step in equations.solutions([0.0], self.damping * unit):
                self._place(start + step)
                gained = before - self._squares([rows(self.model) for rows in groups])
                hoped = before - self._squares([r + matrix @ step for matrix, r in blocks])
                if abs(gained) < UNCLEAR * before and hoped < UNCLEAR * before:
                    gained = hoped
                if gained > 0:
                    factor = max(SOFTER, 1 - (2 * min(1.0, gained / (hoped + 1e-300)) - 1) ** 3)
                    self.damping = max(LEAST_DAMPING, factor * self.damping)
                    return
            self.damping = min(MOST_DAMPING, STIFFER * self.damping)
        self._place(start)

    def _squares(self, residuals: list[Tensor]) -> float:
        return float(self.team.mean(torch.cat(residuals).square().sum()))

    def _place(self, weights: Tensor) -> None:
        parts = weights.split([own.numel() for own in self.parameters])
        for own, part in zip(self.parameters, parts, strict=True):
            own.copy_(part.view_as(own))

    def state(self) -> dict[str, Any]:
        return {"damping": self.damping, "gram": self.gram}

    def load_state(self, state: dict[str, Any]) -> None:
        self.damping, self.gram = state["damping"], state["gram"]
