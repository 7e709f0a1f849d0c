"""Running a refinement: its progress, its time limit, and Ctrl-C."""

import logging
import math
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Protocol

from tqdm import tqdm

from martnet_cli.base.deadline import OutOfTimeError
from martnet_cli.base.errors import InputError, Interrupted

log = logging.getLogger(__name__)
Check = Callable[[], None]
"""It is called often, and raises to end the work."""
FINEST = 1e-13
"""A tolerance that rounding leaves room for."""
VERY_LONG, LONG, SETTLED = 86_400.0, 3600.0, 15.0
"""Seconds of work that are warned of at once, and after so many. The first batches are small, and
overrate it."""
LINE_EVERY = 20.0
"""Seconds between lines of progress, and after which a first batch is said to be slow."""
UNITS = (("years", 365 * 86_400), ("days", 86_400), ("hours", 3600), ("minutes", 60))


class Job(Protocol):
    """It has `taken` so many samples, and reckons that so many are `missing`."""

    taken: int

    def missing(self) -> float: ...
    def advance(self, check: Check, most: float) -> None: ...


def check_limits(tolerance: float | None, seconds: float | None, keys: Sequence[str]) -> None:
    if tolerance is not None and not FINEST <= tolerance < 1:
        raise InputError(
            f"{keys[0]}: give a share of the solution's size, such as 1e-5, from {FINEST:g} to 1."
        )
    if seconds is not None and not seconds > 0:
        raise InputError(f"{keys[1]}: give a number above 0.")


def duration(seconds: float) -> str:
    word, unit = next((own for own in UNITS if seconds >= 2 * own[1]), ("seconds", 1))
    return f"{float(f'{seconds / unit:.2g}'):,g} {word}"


class Watch:
    def __init__(self, seconds: float | None) -> None:
        self.began, self.seconds = time.monotonic(), seconds or math.inf
        self.stop: BaseException | None = None
        """What ended the work early."""
        self._next_line, self._has_warned = LINE_EVERY, False
        self._first_is_due = LINE_EVERY

    def elapsed(self) -> float:
        return time.monotonic() - self.began

    def check(self) -> None:
        if self.elapsed() > self.seconds:
            raise OutOfTimeError
        if self.elapsed() > self._first_is_due:
            self._first_is_due = math.inf
            log.info("Paths are slow to end in this problem, so a first answer may take minutes.")

    @contextmanager
    def guarding(self) -> Iterator[None]:
        """The time limit or a signal ends the block, and no more."""
        try:
            yield
        except (OutOfTimeError, Interrupted, KeyboardInterrupt) as stop:
            self.stop = stop

    def pass_on_signal(self) -> None:
        """For a command, once it has printed what it has."""
        if isinstance(self.stop, Interrupted):
            raise self.stop

    def finish(self, jobs: Sequence[Job]) -> None:
        """They take turns, so that all have got somewhere if they are stopped."""
        spent, each = [0.0] * len(jobs), [0.0] * len(jobs)
        form = "refining {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
        with tqdm(total=1.0, disable=None, leave=False, bar_format=form) as bar:
            while undone := [index for index, job in enumerate(jobs) if job.missing()]:
                index = min(undone, key=spent.__getitem__)
                before, taken = self.elapsed(), jobs[index].taken
                share = (self.seconds - before) / (1 + len(undone))  # a batch that is cut is lost
                jobs[index].advance(self.check, share / each[index] if each[index] else math.inf)
                self._first_is_due = math.inf
                spent[index] += (seconds := self.elapsed() - before)
                each[index] = seconds / max(1, jobs[index].taken - taken)
                left = sum(own * job.missing() for own, job in zip(each, jobs, strict=True))
                bar.n = sum(spent) / (sum(spent) + left)
                bar.set_postfix_str(f"about {duration(left)} to go")
                self._tell(left, is_settled=sum(spent) > SETTLED)

    def _tell(self, left: float, is_settled: bool) -> None:
        if left > (LONG if is_settled else VERY_LONG) and not self._has_warned:
            self._has_warned = True
            log.warning(
                "This tolerance would take about %s. One ten times as large takes a hundredth of "
                "that, and longer training shortens it too. Ctrl-C or the time limit gives what "
                "has been reached.",
                duration(left),
            )
        if self.elapsed() > self._next_line:
            self._next_line = self.elapsed() + LINE_EVERY
            log.info("Refining, with about %s to go.", duration(left), extra={"progress": True})

    def warn_of_miss(self, reached: float, tolerance: float, what: str) -> None:
        """`reached` is the largest uncertainty, as a share like the tolerance."""
        if reached <= 1.01 * tolerance:
            return
        if self.stop is None:
            cause = f"Paths cannot narrow it further, as it is mostly {what}. Train for longer."
        elif isinstance(self.stop, OutOfTimeError):
            cause = "The time ran out."
        else:
            cause = "The work was interrupted."
        if reached == math.inf:
            log.warning("Too few paths came back to give every value an uncertainty. %s", cause)
        else:
            log.warning(
                "The uncertainty is up to %.1e of the size, not %g. %s", reached, tolerance, cause
            )
