"""How much work a run with exercise dates gets. It follows these figures and not the clock, so that
runs can be repeated."""

import math
from dataclasses import dataclass

from martnet_cli.methods.dated.transition import Transition
from martnet_cli.networks.dated import Dated

BRANCH_SECONDS, PER_COORDINATE, PER_STEP, STEP_SECONDS = 1e-6, 4e-8, 2e-7, 8e-3
"""On two cores: a branch's network, each of its coordinates, each of those in each of Euler's
steps, and what a gradient step takes besides."""
FEW_DIM = 3
TRAINING, SOLVING, BOUNDING, ESTIMATING = (30.0, 90.0), (10.0, 15.0), (10.0, 60.0), (6.0, 5.0)
"""Seconds for each, in few dimensions and in more."""
MIN_SHARE = 0.02
"""Of that time, however short the training was."""
MIN_FOR_BOUNDS = 256
"""Branches. With fewer, their noise would push the dual bound out."""
SOLVE_STATES, BOUND_PATHS, MAX_BRANCHES = 8192, 24_000, 512
"""The noise of Sobol's branches falls about as one over their number, so few hundreds do."""


@dataclass(frozen=True)
class DatedWork:
    branch_seconds: float
    dates: int
    is_large: bool

    @staticmethod
    def of(transition: Transition, model: Dated) -> "DatedWork":
        dim = transition.problem.dim
        seconds = BRANCH_SECONDS + PER_COORDINATE * dim + PER_STEP * transition.cost * (dim + 4)
        return DatedWork(seconds, model.dates, dim > FEW_DIM and model.entry["has_point"])

    def steps(self, branches: int) -> int:
        each = STEP_SECONDS + branches * self.branch_seconds
        return 100 * math.ceil(TRAINING[self.is_large] / each / 100)

    def for_solve(self, share: float) -> tuple[int, int]:
        """States at each date, and branches from each, after this share of the usual training."""
        return self._split(SOLVING, share, SOLVE_STATES, 1024)

    def for_bounds(self, share: float) -> tuple[int, int]:
        return self._split(BOUNDING, share, BOUND_PATHS, 64, MIN_FOR_BOUNDS)

    def for_estimate(self, share: float, paths: int) -> tuple[int, int]:
        return self._split(ESTIMATING, share, paths, paths // 4)

    def _split(
        self, seconds: tuple[float, float], share: float, usual: int, fewest: int, least: int = 16
    ) -> tuple[int, int]:
        """Sobol's points need a power of two."""
        at_each = seconds[self.is_large] * max(MIN_SHARE, min(1.0, share))
        at_each /= self.branch_seconds * self.dates
        branches = min(MAX_BRANCHES, max(least, 2 ** math.floor(math.log2(at_each / usual))))
        return min(4 * usual, max(fewest, int(at_each / branches))), branches
