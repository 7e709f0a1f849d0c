"""The mean length of each step of a refining path."""

import math

from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.methods.conditional.scheme import STIFF, mixing_time, seam_reach
from martnet_cli.methods.conditional.sources.scheme import local_pace
from martnet_cli.methods.conditional.weights import seam_weight
from martnet_cli.networks.features.sources import Sources
from martnet_cli.networks.field import Field
from martnet_cli.paths.scales import drift_time, exit_time
from martnet_cli.paths.tempo import tempo_of
from martnet_cli.paths.timed import step_count
from martnet_cli.problem.problem import Problem
from martnet_cli.problem.traits import is_floating
from martnet_cli.structure.scaling import find_scales

STEPS, FINER = 32, 8
"""Of a usual path at level 1. Each level has this many times those of the one before."""
SLOWEST = 1e-8
"""The least pace, at a seam."""
SUDDEN = 16.0
"""A step counts for at most so many of those that would start where it ends."""
AGEING, OLDEST = 3.0, 4.0
"""A steady path's span grows to its age over the first number, since one that has lasted will last.
It grows to the second times the time to a wall."""
AMONG_SOURCES = 4.0
"""Their error is tiny and their steps are dear, so those are this much longer than an
estimate's."""
MIXINGS = 1.5
"""For each level. In so many mixing times a path forgets all but a tenth of its start."""


def steps_at(level: int) -> float:
    return STEPS * float(FINER) ** (level - 1)


class StepClock:
    """A step's mean is `span` * `pace` / the level's steps."""

    def __init__(self, problem: Problem, model: Field) -> None:
        x = problem.region.uniform(256, Random(problem.device, "clock"))
        self.problem, self.model, self.reach = problem, model, seam_reach(model, x)
        self.mixing = mixing_time(problem, x) if is_floating(problem) else math.inf
        if problem.time:
            self.span = self.longest = problem.time.length * STEPS / step_count(problem, STEPS)
        else:
            self.longest = min(OLDEST * exit_time(problem), STIFF * drift_time(problem))
            usual = math.inf if model.has(Sources) else find_scales(problem).time
            self.span = min(usual, self.longest)

    def pace(self, y: Tensor, age: Tensor) -> Tensor:
        """It falls beside seams, near events, and as the root of the time that is left."""
        pace = self._beside_seams(y)
        if self.model.has(Sources):
            return pace
        if (time := self.problem.time) is None:
            return pace * (age / AGEING).clamp(self.span, self.longest) / self.span
        tempo, left = tempo_of(self.problem), time.left(y)
        ending = (tempo.reading(left) / time.length + STEPS**-2).sqrt()
        return 2 * pace * ending / tempo.rate(left)

    def counted(self, start: Tensor, end: Tensor) -> Tensor:
        """The share of a step's mean for which the residual at its end counts.

        At the distance z from a seam the residual grows as 1/z^2, so the rare long step that lands
        there would leave the sums without a variance. What this cuts off is a bias, which the
        levels measure. Each makes such steps thousands of times rarer.
        """
        return (SUDDEN * self._beside_seams(end) / self._beside_seams(start)).clamp_max(1)

    def _beside_seams(self, y: Tensor) -> Tensor:
        if self.model.has(Sources):
            return local_pace(self.problem, self.model, y, self.span / AMONG_SOURCES)
        return seam_weight(self.model, y, self.reach).clamp_min(SLOWEST)

    def left(self, y: Tensor, age: Tensor, level: int) -> Tensor:
        """Where u is fixed only up to a constant, paths end once they have mixed."""
        if time := self.problem.time:
            return time.left(y).clamp_min(1e-12 * time.length)
        return MIXINGS * (1 + level) * self.mixing - age
