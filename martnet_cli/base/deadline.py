"""Fitting the work that follows training into a fifth more than `trainer.max_seconds`."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import TypeVar

T = TypeVar("T")
FOR_REVIEWS, FOR_ESTIMATES = (0.1, 0.5), (0.17, 1.0)
"""How long each may go on past the limit: a share of it, and seconds. The last head solve begins
when the time is up, and may gain more than all the steps before. Figures come after both."""


class OutOfTimeError(Exception):
    """The work is given up, and what it would have replaced stays."""


@dataclass(frozen=True)
class Deadline:
    clock: Callable[[], float] = float
    seconds: float = math.inf
    latest: float = math.inf
    grace: tuple[float, float] = FOR_REVIEWS

    def left(self) -> float:
        share, more = self.grace
        return min(self.seconds * (1 + share) + more, self.latest) - self.clock()

    def check(self, needed: float = 0.0) -> None:
        if self.left() < needed:
            raise OutOfTimeError

    def for_estimates(self) -> "Deadline":
        return replace(self, grace=FOR_ESTIMATES)

    def for_share(self, share: float) -> "Deadline":
        """For work that begins now, and may take this share of all the seconds."""
        return replace(self, latest=self.clock() + share * self.seconds)

    def watch(self, items: Iterable[T]) -> Iterator[T]:
        """The items, with a check before each is made."""
        self.check()
        for item in items:
            yield item
            self.check()
