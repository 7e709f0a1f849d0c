"""The reviews of a model with time. With a control, each solve moves the paths for the next."""

import math
from contextlib import suppress
from dataclasses import replace

from torch import Tensor

from martnet_cli.base.deadline import Deadline
from martnet_cli.base.random import Random
from martnet_cli.geometry.domain import BoundaryPoints
from martnet_cli.methods.common.least_squares import row_count
from martnet_cli.methods.common.samples import draw_boundary
from martnet_cli.methods.conditional.error_field import NoEstimateError
from martnet_cli.methods.conditional.head_solve import Collocation, solve_head
from martnet_cli.methods.conditional.review import Kept, Reviewer
from martnet_cli.methods.conditional.timed.error_field import TimedErrorField, timed_effort
from martnet_cli.methods.conditional.timed.states import at_times, fresh_paths, timed_states
from martnet_cli.networks.network import Span
from martnet_cli.paths.source import Source

LEAST_ROWS = 8000
"""With fewer, the corners of space and time that few states reach are left loose."""
RIVAL_REPEATS = 12
WORTH_PATHS, MARGIN = 3000, 2.0
"""Paths judge a defect within this factor of the tolerance, and their error counts so much more."""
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
        rows, least = max(LEAST_ROWS, row_count(self.model.network.counts[which])), math.inf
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

    def _assessed(self, kept: Kept, fresh: Collocation) -> float:
        """A solve's defect is mostly at a few states that it did not reach. So if it is small, the
        error along paths stands in for it: over the region's variation, or over a point's value."""
        if not self.tolerance < kept["defect"] < WORTH_PATHS * self.tolerance:
            return float(kept["defect"])
        time = self.problem.horizon
        u = self.model.evaluate(time.at(time.draw(256, Random(self.problem.device)), time.length))
        size = float(u.std() if time.point is None else u.abs().mean()) + 1e-300
        with suppress(NoEstimateError):
            return float(min(kept["defect"], MARGIN * self._error(0) / size))
        return float(kept["defect"])

    def _boundary(self, count: int, fixed: bool, random: Random) -> BoundaryPoints:
        return at_times(self.problem, draw_boundary(self.problem, count, fixed, random), random)

    def _sharpened(self, states: Tensor, random: Random) -> Tensor:
        return states

    def _error(self, step: int) -> float:
        effort = replace(timed_effort(0, self.problem), points=32, repeats=RIVAL_REPEATS, rounds=1)
        field = TimedErrorField(
            self.problem, self.model, effort, Random(self.problem.device, "rivals", self.seed)
        )
        return (
            field.measure().rms
            if self.problem.horizon.point is None
            else field.at_point().uncertainty
        )
