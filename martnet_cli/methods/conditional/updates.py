"""Gauss-Newton updates: where their rows come from, and which of them each one takes."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.methods.common.gauss_newton import GaussNewton
from martnet_cli.methods.conditional.places import Places
from martnet_cli.methods.conditional.rows import (
    TrainingRows,
    state_rows,
    surface_rows,
)
from martnet_cli.methods.conditional.sizes import STEPS_PER_UPDATE, Work
from martnet_cli.methods.conditional.weights import square_weights
from martnet_cli.methods.method import Method, Term
from martnet_cli.networks.ansatz import ansatz_of
from martnet_cli.paths.paths import Paths

BLOCK, USES = 8, 4
"""Points are prepared for this many updates at once, and each is a candidate in so many."""
BOUNDARY_SHARE = 0.09
"""Dirichlet rows get this share of `loss.boundary`. With all of it, equations with fronts were
solved five times less well."""
FIRST_MEMORY, LAST_MEMORY = 0.5, 0.95
"""The memory grows as the run goes on, which averages as a falling learning rate would."""
AT_FRONTS, STEADY, SMOOTHED = 0.5, 1.25, 2.0
"""Rows are picked by their size, and their squares are divided by this power of their chance. At 1
the loss is the mean square, and at 2 about the mean of |r|. A nonlinear front is moved by its own
large residuals, so they count for more. In a linear equation with time they lie where diffusion
soon cancels them, and at an edge paths soon leave, so there they count for less."""


class Updates:
    period = 3 * BLOCK * STEPS_PER_UPDATE
    """The steps for which paths that follow the model are kept."""

    def __init__(self, method: Method, places: Places, paths: Callable[[int], Paths]) -> None:
        """`paths` gives those of a step."""
        self.method, self.places, self.problem, self.paths = method, places, places.problem, paths
        ansatz = ansatz_of(places.model)
        self.work = Work.of(ansatz, self.problem, method.settings)
        self.optimizer = GaussNewton(ansatz.trained_layers(), method.team)
        self.weights = square_weights(method.settings.loss)
        self.weights["boundary"] *= BOUNDARY_SHARE
        equation = self.problem.equation
        has_fronts = equation.nonlinear_in_value or equation.nonlinear_in_gradient
        with_time = AT_FRONTS if has_fronts else SMOOTHED
        self.emphasis = with_time if self.problem.time else STEADY
        self.latest = dict.fromkeys(places.terms, 0.0)
        """The latest RMS of each kind of row."""
        self._block: tuple[int, dict[str, TrainingRows]] | None = None

    def step(self, step: int) -> dict[str, Term]:
        """Every tenth step moves the weights, and the others only repeat its terms."""
        update, waiting = divmod(step, STEPS_PER_UPDATE)
        if waiting:
            like = self.problem.domain.center
            return {name: Term(like.new_tensor(rms)) for name, rms in self.latest.items()}
        random, groups, terms = self.method.random("update", update), [], {}
        size = self.work.at_once
        for name, pool in self._pools(update // BLOCK).items():
            candidates = pool[random.permutation(len(pool))[: len(pool) * USES // BLOCK]]
            with torch.no_grad():
                residual = torch.cat([rows() for rows in candidates.in_parts(size)])
            terms[name] = Term.rms(residual, candidates.x)
            picked = self._picked(candidates, residual, random)
            groups += picked.times(math.sqrt(self.weights[name])).in_parts(size)
        fall = (1 - LAST_MEMORY) / (1 - FIRST_MEMORY)
        self.optimizer.update(groups, 1 - (1 - FIRST_MEMORY) * fall**self.method.progress**2)
        self.latest = {name: float(term.value) for name, term in terms.items()}
        return terms

    def _picked(self, candidates: TrainingRows, residual: Tensor, random: Random) -> TrainingRows:
        """With chances in proportion to 1 + |r|/mean |r|, by systematic sampling."""
        size, every = residual.abs().nan_to_num(0, 0, 0), self.work.candidates
        chance = 1 + size / (size.mean() + 1e-300)
        chance /= chance.mean()
        count = len(chance) // every
        marks = every * (torch.arange(count, device=chance.device) + random.uniform(1))
        rows = torch.searchsorted(chance.cumsum(0), marks).clamp_max(len(chance) - 1)
        return candidates[rows].times((count * chance[rows] ** self.emphasis).rsqrt())

    def _pools(self, index: int) -> dict[str, TrainingRows]:
        if self._block is None or self._block[0] != index:
            self._block = None
            self._block = index, self._draw(index)
        return self._block[1]

    def _draw(self, index: int) -> dict[str, TrainingRows]:
        places, random, work = self.places, self.method.random("rows", index), self.work
        count, on_surface = (
            max(1, rows // self.method.team.size) * work.candidates * BLOCK // USES
            for rows in (work.rows, work.surface_rows)
        )
        x = places.training_states(self.paths(index * BLOCK * STEPS_PER_UPDATE), count, random)
        pools = {"residual": state_rows(places, x)}
        for surface in places.trained_surfaces:
            pools[surface.name] = surface_rows(places, surface, surface.draw(on_surface, random))
        return pools

    def state(self) -> dict[str, Any]:
        return self.optimizer.state() | {"terms": self.latest}

    def load_state(self, state: dict[str, Any]) -> None:
        self.optimizer.load_state(state)
        self.latest, self._block = state["terms"], None
