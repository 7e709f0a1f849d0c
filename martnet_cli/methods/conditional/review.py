"""What is done between gradient steps: measuring the model, solving for its head, and choosing."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from martnet_cli.base.deadline import Deadline, OutOfTimeError
from martnet_cli.base.random import Random
from martnet_cli.base.settings import ConditionalSettings, Settings
from martnet_cli.geometry.domain import BoundaryPoints
from martnet_cli.methods.common.frames import measuring_frame
from martnet_cli.methods.common.least_squares import MOST_FEATURES, row_count
from martnet_cli.methods.common.samples import (
    cycle,
    draw_boundary,
    draw_states,
    pinning_states,
    toward_walls,
)
from martnet_cli.methods.common.scaling import Scales
from martnet_cli.methods.conditional.defect import Defect
from martnet_cli.methods.conditional.error_field import ErrorField, NoEstimateError, effort_after
from martnet_cli.methods.conditional.head_solve import Collocation, solve_head
from martnet_cli.methods.conditional.near_seams import along_to_seams, toward_seams
from martnet_cli.methods.conditional.pairs import add_pairs
from martnet_cli.methods.conditional.separation.solve import separate
from martnet_cli.networks.features.ridges import Ridges
from martnet_cli.networks.features.separated import Separated
from martnet_cli.networks.network import Span
from martnet_cli.paths.source import Source
from martnet_cli.problem.interfaces import draw_crossings
from martnet_cli.problem.spots import inner_spots
from martnet_cli.problem.traits import faces_by_condition

PAIR_STEP = 200
"""The review that tries products of coupled pairs. Runs that end sooner are spared their cost. With
ridges it solves again too, since a body that has only begun to learn is often enough for them."""
WITHIN_REACH = 5
"""A head solve is tried during a run if the defect is within this factor of the tolerance."""
DEFECT_OVER_ERROR = 10
"""What a model's defect usually is, over its error."""
HOPELESS = 100
"""A model whose defect is this many times another's is not compared with it along paths."""

Kept = dict[str, Any]
"""A copy of the `model`'s state, with its `defect`."""


class Reviewer:
    """It keeps the `first` model and the `best` since, and a run ends with the best of all."""

    def __init__(self, defect: Defect, scales: Scales, settings: Settings) -> None:
        assert isinstance(settings.method, ConditionalSettings)
        self.defect, self.scales, self.solves = defect, scales, settings.method.head_solve
        self.problem, self.model, self.seed = defect.problem, defect.model, settings.seed
        self.tolerance = settings.trainer.tolerance or 0.0
        self.pair_budget = settings.network.pair_features
        faces = faces_by_condition(self.problem)
        self.present = {
            True: bool(faces.fixed) and not self.model.holds_walls,
            False: bool(faces.free),
        }
        self.count = max(128, min(1024, 300_000 // self.problem.dim))
        self.ridges = self.model.network.inputs.of_kind(Ridges)
        self.kept: dict[str, Kept] = {}

    def __call__(
        self, step: int, last: bool, source: Source | None, random: Random, deadline: Deadline
    ) -> float:
        """Returns the relative defect of the model that it leaves."""
        fresh = self._fresh(step, source, random)
        which: Span = "all" if step else "polynomial"
        network = self.model.network
        solvable = self.solves and 1 < network.counts[which] <= MOST_FEATURES
        due = not step or last
        if solvable and step == PAIR_STEP:
            due |= bool(self.ridges) or add_pairs(self.problem, network, self.pair_budget)
        rivals = [self._copy(fresh)] if step else []
        if solvable and (due or rivals[0]["defect"] <= WITHIN_REACH * self.tolerance):
            with suppress(OutOfTimeError):
                fresh = self._solve(step, source, which, fresh, random, deadline)
        if network.corrected or not rivals:
            rivals.append(self._copy(fresh))
        # Polynomials cannot solve a problem that has gates. For any other, pairs are tried first.
        separable = self.solves and step == (0 if network.gates else PAIR_STEP)
        if separable and all(kept["defect"] >= self.tolerance for kept in rivals):
            with suppress(OutOfTimeError):
                rivals += self._separated(fresh, self.kept.get("first", rivals[0]), deadline)
        own = min(rivals, key=lambda kept: kept["defect"])
        name = "best" if step else "first"
        if last and own["defect"] >= self.tolerance:
            # An earlier stage of the training is a rival only if it was better than the last.
            earlier = [
                kept for key, kept in self.kept.items()
                if key == "first" or kept["defect"] < rivals[0]["defect"]
            ]  # fmt: skip
            own = self._best_along_paths([*rivals, *earlier], step)
        elif own["defect"] < self.kept.get(name, {}).get("defect", math.inf):
            self.kept[name] = own
        self.model.load_state_dict(own["model"])
        return float(own["defect"]) if last or not network.corrected else self._assessed(own, fresh)

    def _assessed(self, kept: Kept, fresh: Collocation) -> float:
        """The defect that decides whether a solve ends the run."""
        return float(kept["defect"])

    def _fresh(self, step: int, source: Source | None, random: Random) -> Collocation:
        assert source is not None
        paths = source.plan.generate(self.problem, self.count // 2, "fresh", self.seed, step)
        return self._collocation(draw_states(paths, self.count, random), random)

    def _solve(
        self,
        step: int,
        source: Source | None,
        which: Span,
        fresh: Collocation,
        random: Random,
        deadline: Deadline,
    ) -> Collocation:
        """Returns the states on which to judge the result."""
        assert source is not None
        network = self.model.network
        states = draw_states(source.pool(step), row_count(network.counts[which]), random)
        pinning = pinning_states(self.problem, network.polynomials.degree, random)
        solve_head(self._collocation(states, random, pinning), fresh, which, deadline)
        return fresh

    def _separated(self, fresh: Collocation, untrained: Kept, deadline: Deadline) -> list[Kept]:
        """It stands alone, beside a network whose output is still zero."""
        if (term := self.model.terms.of_kind(Separated)) is None:
            return []
        self.model.load_state_dict(untrained["model"])
        if not separate(self.problem, self.scales, term, deadline):
            return []
        self.model.network.correct(None)
        kept = self._copy(fresh)
        if kept["defect"] >= self.tolerance:
            # Its defect lies within a millionth of the seams, where some fresh points always fall.
            with suppress(NoEstimateError):
                error = DEFECT_OVER_ERROR * self._error(0) / self._spread(fresh)
                kept["defect"] = min(kept["defect"], error)
        return [kept]

    def _best_along_paths(self, rivals: list[Kept], step: int) -> Kept:
        """Defects rank models only roughly, since a residual may cancel or may act for long."""
        least = min(rivals, key=lambda kept: kept["defect"])
        rivals = [kept for kept in rivals if kept["defect"] <= HOPELESS * least["defect"]]

        def error(kept: Kept) -> float:
            self.model.load_state_dict(kept["model"])
            return self._error(step)

        try:
            return min(rivals, key=error) if len(rivals) > 1 else least
        except NoEstimateError:
            return least

    def _error(self, step: int) -> float:
        """The RMS error, from a quarter of the effort that the run's own estimate takes."""
        effort = replace(effort_after(step // 4, self.problem), rounds=1)
        random = Random(self.problem.device, "rivals", self.seed)
        return ErrorField(self.problem, self.model, effort, random).measure().rms

    def _spread(self, fresh: Collocation) -> float:
        u = self.model.evaluate(fresh.states[: self.count])  # not those at a peak, which follow
        return max(float(u.std()), 1e-6 * float(u.abs().mean()), 1e-300)

    def _copy(self, fresh: Collocation) -> Kept:
        """The defects on fresh states, in units of u and over its spread, bound the error."""
        defect = fresh.measure()[1] * self.scales.scale / self._spread(fresh)
        weights = {name: value.clone() for name, value in self.model.state_dict().items()}
        return {"model": weights, "defect": math.inf if math.isnan(defect) else defect}

    def _boundary(self, count: int, fixed: bool, random: Random) -> BoundaryPoints:
        points = draw_boundary(self.problem, count, fixed, random)
        if self.ridges:
            x = self.ridges.spread_out(points.x, random, inside=False)
            turned = self.problem.domain.touch(x, points.face)[0]
            same = (self.problem.boundary.absorbs(turned) == fixed).nonzero()[:, 0]
            points = turned[cycle(same, count)] if len(same) else points
        return along_to_seams(self.model, points, random)

    def _sharpened(self, states: Tensor, random: Random) -> Tensor:
        if self.ridges:
            states = self.ridges.spread_out(states, random, inside=True)
        if not self.model.network.gates:
            return states
        return toward_seams(self.model, toward_walls(self.problem, states, random), random)

    def _collocation(self, states: Tensor, random: Random, *more: Tensor) -> Collocation:
        """As many boundary points of each kind as `states`, to which `more` are then added."""
        fixed, free = (
            self._boundary(len(states), kind, random) if self.present[kind] else None
            for kind in (True, False)
        )
        states = torch.cat([self._sharpened(states, random), *more])
        shares = states.new_ones(len(states))
        for spot in inner_spots(self.problem):
            near, own = spot.around(len(states) // 4, self.problem.domain.size, random)
            inside = self.problem.domain.inside(near)
            states, shares = torch.cat([states, near[inside]]), torch.cat([shares, own[inside]])
        frame = measuring_frame(states.shape[1], random)
        crossings = draw_crossings(self.problem, len(states) // 4, random)
        return Collocation(
            self.defect, self.scales, frame, states, (fixed, free), crossings, shares
        )
