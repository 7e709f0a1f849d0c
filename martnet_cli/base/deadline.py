"""Cutting long pieces of work short once `trainer.max_seconds` is well past."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import TypeVar

T = TypeVar("T")
GRACE_SHARE, GRACE_SECONDS = 0.1, 2.0
"""The last head solve begins when the time is up, and may gain more than all the steps before."""


class OutOfTimeError(Exception):
    """The work is given up, and what it would have replaced stays."""


@dataclass(frozen=True)
class Deadline:
    clock: Callable[[], float] = float
    seconds: float = math.inf
    latest: float = math.inf

    def check(self) -> None:
        if self.clock() > min(self.seconds * (1 + GRACE_SHARE) + GRACE_SECONDS, self.latest):
            raise OutOfTimeError

    def for_share(self, share: float) -> "Deadline":
        """For work that begins now, and may take this share of all the seconds."""
        return replace(self, latest=self.clock() + share * self.seconds)

    def watch(self, items: Iterable[T]) -> Iterator[T]:
        """The items, with a check before each is made."""
        self.check()
        for item in items:
            yield item
            self.check()
