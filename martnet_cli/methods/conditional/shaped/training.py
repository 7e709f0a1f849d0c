"""The steps of a shaped model: where its rows come from, and which of them an update takes."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.base.team import Team
from martnet_cli.methods.conditional.places import Places
from martnet_cli.methods.conditional.shaped.gauss_newton import GaussNewton
from martnet_cli.methods.conditional.shaped.rows import Inside, OnWalls, Rows, in_parts, weighed
from martnet_cli.methods.conditional.shaped.sizes import STEPS_PER_UPDATE, Work
from martnet_cli.methods.conditional.weights import (
    JUMP_REACH,
    flux_length,
    near_jumps,
    residual_weight,
)
from martnet_cli.methods.method import Term
from martnet_cli.paths.paths import Paths
from martnet_cli.paths.scales import exit_time

BLOCK, USES = 8, 4
"""Points are prepared for this many updates at once, and each is a candidate in so many."""
WALL_SHARE, WALL_WEIGHT = 0.1, 3.0
"""Each kind of boundary condition gets this share of the rows of the states, and counts so much
more, since its misfit passes into the solution whole."""
FIRST_MEMORY, LAST_MEMORY = 0.5, 0.95
"""The memory grows as the run goes on, which averages as a falling learning rate would."""
OFFERED, AT_JUMPS = 8, 0.75
"""A steady model's states are drawn from this many times as many, this share of them by how near a
jump they are."""
DEEP = 0.15
"""This share is spread evenly over the depth. In high dimension, paths spend no time far inside."""
MOVES, STRIDE = 8, 1.0
"""The moves that part copies of a state, and their length over the inradius times the clearance."""
AT_FRONTS, STEADY, SMOOTHED = 0.5, 1.25, 2.0
"""Rows are picked by their size, and their squares are divided by this power of their chance. At 1
the loss is the mean square, and at 2 about the mean of |r|. A nonlinear front is moved by its own
large residuals, so they count for more. In a linear equation with time they lie where diffusion
soon cancels them, and at an edge paths soon leave, so there they count for less."""


class ShapedTraining:
    period = 3 * BLOCK * STEPS_PER_UPDATE
    """The steps for which paths that follow the model are kept."""

    def __init__(
        self,
        places: Places,
        team: Team,
        random: Callable[..., Random],
        paths: Callable[[int], Paths],
    ) -> None:
        """`random` gives the stream of a key, and `paths` those of a step."""
        assert places.model.shaped is not None
        self.places, self.problem, self.model = places, places.problem, places.model.shaped
        self.team, self.random, self.paths = team, random, paths
        self.work = Work.of(self.model.spec, self.problem)
        self.optimizer = GaussNewton(self.model, team)
        equation = self.problem.equation
        has_fronts = equation.nonlinear_in_value or equation.nonlinear_in_gradient
        with_time = AT_FRONTS if has_fronts else SMOOTHED
        self.emphasis = with_time if self.problem.time else STEADY
        walls = {"boundary": not self.model.spec["holds_walls"], "flux": places.has_free}
        self.terms = dict.fromkeys(["residual", *(name for name in walls if walls[name])], 0.0)
        """The latest RMS of each kind of row."""
        self._block: tuple[int, dict[str, Rows]] | None = None

    def step(self, step: int, progress: float) -> dict[str, Term]:
        self.model.begin()
        update, waiting = divmod(step, STEPS_PER_UPDATE)
        if waiting:
            return {
                name: Term(self.model.offset.new_tensor(own)) for name, own in self.terms.items()
            }
        random, groups, terms = self.random("update", update), [], {}
        size = self.work.at_once
        for name, pool in self._pools(update // BLOCK).items():
            candidates = pool[random.permutation(len(pool.x))[: len(pool.x) * USES // BLOCK]]
            with torch.no_grad():
                residual = torch.cat([own(self.model) for own in in_parts(candidates, size)])
            terms[name] = Term.rms(residual, candidates.x)
            groups += in_parts(self._picked(candidates, residual, random), size)
        forgetting = (1 - FIRST_MEMORY) * ((1 - LAST_MEMORY) / (1 - FIRST_MEMORY)) ** progress**2
        self.optimizer.update(groups, 1 - forgetting)
        self.terms = {name: float(term.value) for name, term in terms.items()}
        return terms

    def _picked(self, candidates: Rows, residual: Tensor, random: Random) -> Rows:
        """With chances in proportion to 1 + |r|/mean |r|, by systematic sampling."""
        size, every = residual.abs().nan_to_num(0, 0, 0), self.work.candidates
        chance = 1 + size / (size.mean() + 1e-300)
        chance /= chance.mean()
        count = len(chance) // every
        marks = every * (torch.arange(count, device=chance.device) + random.uniform(1))
        rows = torch.searchsorted(chance.cumsum(0), marks).clamp_max(len(chance) - 1)
        return weighed(candidates[rows], (count * chance[rows] ** self.emphasis).rsqrt())

    def _pools(self, index: int) -> dict[str, Rows]:
        if self._block is None or self._block[0] != index:
            self._block = None
            self._block = index, self._draw(index)
        return self._block[1]

    def _draw(self, index: int) -> dict[str, Rows]:
        places, problem, model = self.places, self.problem, self.model
        random, size = self.random("rows", index), model.spec["size"]
        count = self.work.rows * self.work.candidates * BLOCK // USES // self.team.size
        x = self._states(self.paths(index * BLOCK * STEPS_PER_UPDATE), count, random)
        weight = residual_weight(places.defect, x) * exit_time(problem)
        pools: dict[str, Rows] = {
            "residual": Inside.build(places.defect.equation, model, x, weight / size)
        }
        for name in list(self.terms)[1:]:
            points = places.boundary(int(WALL_SHARE * count), name == "boundary", random)
            weight = WALL_WEIGHT * flux_length(places.defect, places.scales, points)
            pools[name] = OnWalls.build(problem, model, points, weight / size)
        return pools

    def _states(self, paths: Paths, count: int, random: Random) -> Tensor:
        places, offered = self.places, count if self.problem.time else OFFERED * count
        x = places.sharpened(places.on_paths(paths, offered, random), random)
        if self.problem.time:
            return x
        chance = near_jumps(places.model, x, AT_JUMPS)
        deep = self.problem.region.radial(int(DEEP * count), random)
        x = self._scattered(x[random.choice(chance, count - len(deep))], random)
        return torch.cat([x, deep])

    def _scattered(self, x: Tensor, random: Random) -> Tensor:
        """Few of the offered states are near a jump, and each is drawn many times. Left so, they
        would be fitted one by one. These moves part the copies, and keep them about as near."""
        domain, clearance = self.problem.domain, self.places.model.clearance
        before = clearance(x) + JUMP_REACH
        for _ in range(MOVES):
            stride = STRIDE * self.problem.region.inradius * before.clamp_max(1)
            y = x + stride[:, None] * random.directions(*x.shape)
            y = torch.where(domain.inside(y)[:, None], y, x)
            after = clearance(y) + JUMP_REACH
            taken = random.uniform(len(x)) < (before / after) ** 2
            x, before = torch.where(taken[:, None], y, x), torch.where(taken, after, before)
        return x

    def state(self) -> dict[str, Any]:
        return self.optimizer.state() | {"terms": self.terms}

    def load_state(self, state: dict[str, Any]) -> None:
        self.optimizer.load_state(state)
        self.terms, self._block = state["terms"], None
