"""Steady paths that are cut short, for an estimate, which may be some per cent off."""

from torch import Tensor

from martnet_cli.estimate.clock import SourcesClock
from martnet_cli.estimate.equation import NoEstimateError
from martnet_cli.estimate.walk import Walk

STRETCH = 1.6
"""Paths that have mixed go on to this multiple of their age, which shows what is still to come."""
TOO_LONG = "paths take too many steps to cross the domain (`martnet verify` allows more)"


class ShortenedWalk(Walk):
    """Old paths are looked at less often. Once they have forgotten their start, the rest of every
    sum is in proportion to the weight that is left, and is extrapolated."""

    grows = (
        "the term in u makes errors grow along paths about as fast as paths leave, so the "
        "Feynman-Kac formula has no finite variance here"
    )
    _mixed: tuple[float, float] | None = None
    """The total of all sums and the weight that was left, when the paths had mixed."""

    def _share(self) -> Tensor:
        return self.resolution.share / (self.live.age / self.clock.lifetime).clamp_min(1)

    def _has_gone_far_enough(self) -> bool:
        weight, is_late = float(self.live.weight.sum()), self.taken >= self.resolution.most_steps
        if weight < self.resolution.cutoff * len(self.total):
            return True
        if isinstance(self.clock, SourcesClock):  # these paths only check, and may be left anywhere
            return is_late
        if is_late:
            raise NoEstimateError(TOO_LONG)
        age = float(self.live.age.median()) / (self.resolution.mixings * self.clock.mixing)
        if age < (STRETCH if self._mixed else 1):
            return False
        self.settle()
        if self._mixed is None:
            self._mixed = float(self.total.sum()), weight
            return False
        gained, lost = float(self.total.sum()) - self._mixed[0], self._mixed[1] - weight
        if lost <= 0:
            raise NoEstimateError(self.grows if lost else TOO_LONG)
        self.total.index_add_(0, self.live.rows, self.live.weight * gained / lost)
        return True
