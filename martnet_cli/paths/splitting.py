"""Paths that reach unusual states are split, and the copies share their weight.

Under a heavy tail, such as that of a random volatility, one path in a thousand goes where the model
has seen no states, and may hold most of its error. Copies go on with their own noise, so such
places are met far more often, each time with less weight. No mean changes.
"""

from torch import Tensor

from martnet_cli.problem.problem import Problem

REACH_QUANTILE, MIN_REACH = 0.8, 1.5
"""A state's reach is its largest coordinate, in deviations. The usual one holds this share of the
states, and is at least so large that Gaussian tails are seldom split."""
POWER, MAX_COPIES = 1.5, 64
"""A path has as many copies as this power of its reach over the usual one. At 2 they cost twice as
much, and took no more noise away."""
CROWDED = 4
"""Splitting pauses while a batch has this multiple of its first paths, which bounds its memory."""


def may_go_far(problem: Problem) -> bool:
    return problem.time is not None and problem.domain.kind == "space"


class Splitting:
    def __init__(self, states: Tensor) -> None:
        """From usual states of space and time."""
        x = states[:, :-1]
        self.center, self.deviation = x.mean(0), x.std(0) + 1e-300
        self.usual = max(MIN_REACH, float(self._reach(states).quantile(REACH_QUANTILE)))

    def _reach(self, states: Tensor) -> Tensor:
        return ((states[:, :-1] - self.center) / self.deviation).abs().amax(1)

    def is_due(self, states: Tensor, share: Tensor, begun: int) -> Tensor:
        """Whether to halve the copies at these states. Each is a `share` of one of the paths that
        were `begun`."""
        wanted = ((self._reach(states) / self.usual) ** POWER).clamp_max(MAX_COPIES)
        return (wanted * share >= 2) & (len(states) < CROWDED * begun)
