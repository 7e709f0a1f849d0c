"""The reviews of a model with time. With a control, each solve moves the paths for the next."""

import math
from dataclasses import replace

from torch import Tensor

from martnet_cli.base.deadline import Deadline
from martnet_cli.base.random import Random
from martnet_cli.geometry.domain import BoundaryPoints
from martnet_cli.methods.common.least_squares import row_count
from martnet_cli.methods.common.samples import draw_boundary
from martnet_cli.methods.conditional.head_solve import Collocation, solve_head
from martnet_cli.methods.conditional.review import Reviewer
from martnet_cli.methods.conditional.timed.error_field import TimedErrorField, timed_effort
from martnet_cli.methods.conditional.timed.states import at_times, fresh_paths, timed_states
from martnet_cli.networks.network import Span
from martnet_cli.paths.source import Source

POLICIES, GAIN = 6, 0.5
"""Rounds of policy iteration, which end when one leaves this share of the defect."""


class TimedReviewer(Reviewer):
    def _states(self, count: int, random: Random) -> Tensor:
        paths = fresh_paths(self.problem, self.defect, min(512, count // 4), random)
        return timed_states(self.problem, paths, count, random)

    def _fresh(self, step: int, source: Source | None, random: Random) -> Collocation:
        return self._collocation(self._states(self.count, random), random)

    def _solve(
        self,
        step: int,
        source: Source | None,
        which: Span,
        fresh: Collocation,
        random: Random,
        deadline: Deadline,
    ) -> Collocation:
        rows, least = row_count(self.model.network.counts[which]), math.inf
        for _ in range(POLICIES):
            fit = self._collocation(
                self._states(min(rows, 20_000_000 // self.problem.dim), random), random
            )
            solve_head(fit, fresh, which, deadline)
            if step or not self.problem.equation.nonlinear_in_gradient:
                break
            fresh = self._fresh(step, source, random)
            defect = self._copy(fresh)["defect"]
            if not self.tolerance / 10 < defect < GAIN * least:
                break
            least = defect
        return fresh

    def _boundary(self, count: int, fixed: bool, random: Random) -> BoundaryPoints:
        return at_times(self.problem, draw_boundary(self.problem, count, fixed, random), random)

    def _sharpened(self, states: Tensor, random: Random) -> Tensor:
        return states

    def _error(self, step: int) -> float:
        effort = replace(timed_effort(step // 4, self.problem), rounds=1)
        field = TimedErrorField(
            self.problem, self.model, effort, Random(self.problem.device, "rivals", self.seed)
        )
        return (
            field.measure().rms
            if self.problem.horizon.point is None
            else field.at_point().uncertainty
        )
