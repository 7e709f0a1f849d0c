"""The Gauss-Newton method on all the weights, with a memory of earlier rows.

With the residuals r of fresh rows and their Jacobian J, an update is

    H <- memory H + J^T J,        weights <- weights - (H + damping)^-1 J^T r,

as in an extended Kalman filter. Without the memory, each update would fit its own rows and undo
the others'. The damping follows Levenberg, Marquardt and Nielsen.

Where H would be too large, the step is found in the space of the rows, and it is the last step s
that is remembered, as in SPRING (Goldshlager, Abrahamsen and Lin, arXiv:2401.10190):

    s <- memory s - J^T (J J^T + damping)^-1 (r + memory J s).
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector

from martnet_cli.base.team import Team
from martnet_cli.methods.common.least_squares import NormalEquations, Rows
from martnet_cli.networks.tape import Tape

MAX_GRAM_WEIGHTS = 4000
"""With more weights than these, steps are found in the space of the rows."""
FIRST_DAMPING, MIN_DAMPING, MAX_DAMPING = 1e-2, 1e-13, 1e6
"""The damping is relative to the mean of H's diagonal."""
TRIES, STIFFER, SOFTER = 6, 4.0, 0.5
"""A step that does not help is tried again with this much more damping. One that does as well as
predicted leaves this share of it."""
UNCLEAR = 1e-3
"""A change of the loss under this share of it may be rounding, and is taken to be as predicted.
Otherwise short steps would fail by chance, and the damping would grow for ever."""

Solver = Callable[[float], Iterator[Tensor]]
"""From a damping to its step, or to nothing if the damped matrix has no Cholesky factor."""


class Residuals(Protocol):
    def __call__(self, *, tape: Tape | None = None) -> Tensor:
        """The residuals at the present weights, which pass through any tape."""


class GaussNewton:
    def __init__(self, layers: list[Tensor], team: Team) -> None:
        self.layers, self.team, self.damping = layers, team, FIRST_DAMPING
        self.has_gram = sum(layer.numel() for layer in layers) <= MAX_GRAM_WEIGHTS
        self.remembered = layers[0].new_zeros((), dtype=torch.float64)
        """H, or else the last step."""

    def update(self, groups: Sequence[Residuals], memory: float) -> None:
        blocks = []
        for residuals in groups:
            tape = Tape()
            residual = residuals(tape=tape)
            blocks.append((tape.jacobian(residual, self.layers).double(), residual.detach()))
        with torch.no_grad():
            solver = (self._by_weights if self.has_gram else self._by_rows)(blocks, memory)
            step = self._descend(groups, blocks, solver)
        if not self.has_gram:
            self.remembered = step

    def _by_weights(self, blocks: list[Rows], memory: float) -> Solver:
        equations = NormalEquations(blocks)
        equations.gram = self.team.mean(equations.gram).add_(self.remembered, alpha=memory)
        equations.pull = self.team.mean(equations.pull)
        unit = equations.gram.diagonal().mean()
        if not unit.isfinite():
            return lambda damping: iter(())
        self.remembered = equations.gram
        return lambda damping: equations.solutions([0.0], damping * unit)

    def _by_rows(self, blocks: list[Rows], memory: float) -> Solver:
        """Each rank solves for its own rows, and the steps are averaged."""
        matrix, residual = (torch.cat(parts) for parts in zip(*blocks, strict=True))
        prior = (memory * self.remembered).expand(matrix.shape[1])
        kernel, left = matrix @ matrix.T, (residual + matrix @ prior)[:, None]
        unit = kernel.trace() / matrix.shape[1] * torch.ones_like(residual).diag()

        def solve(damping: float) -> Iterator[Tensor]:
            root, failed = torch.linalg.cholesky_ex(kernel + damping * unit)
            if not self.team.mean(failed.double()):
                yield self.team.mean(prior - torch.cholesky_solve(left, root)[:, 0] @ matrix)

        return solve

    def _descend(self, groups: Sequence[Residuals], blocks: list[Rows], solver: Solver) -> Tensor:
        """Take the first step that lowers the sum of squares, and return it."""
        start = parameters_to_vector(self.layers).double()
        before = self._squares([residual for _, residual in blocks])
        for _ in range(TRIES):
            for step in solver(self.damping):
                self._place(start + step)
                gained = before - self._squares([residuals() for residuals in groups])
                hoped = before - self._squares([r + matrix @ step for matrix, r in blocks])
                if abs(gained) < UNCLEAR * before and hoped < UNCLEAR * before:
                    gained = hoped
                if gained > 0:
                    factor = max(SOFTER, 1 - (2 * min(1.0, gained / (hoped + 1e-300)) - 1) ** 3)
                    self.damping = max(MIN_DAMPING, factor * self.damping)
                    return step
            self.damping = min(MAX_DAMPING, STIFFER * self.damping)
        self._place(start)
        return 0 * start

    def _squares(self, residuals: list[Tensor]) -> float:
        return float(self.team.mean(torch.cat(residuals).square().sum()))

    def _place(self, weights: Tensor) -> None:
        parts = weights.split([layer.numel() for layer in self.layers])
        for layer, part in zip(self.layers, parts, strict=True):
            layer.copy_(part.view_as(layer))

    def state(self) -> dict[str, Any]:
        return {"damping": self.damping, "remembered": self.remembered}

    def load_state(self, state: dict[str, Any]) -> None:
        self.damping, self.remembered = state["damping"], state["remembered"]
