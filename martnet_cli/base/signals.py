"""Ctrl-C and SIGTERM: stop at once, except where a checkpoint has to be saved first."""

import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from martnet_cli.base.errors import Interrupted


def _under_submitit() -> bool:
    return "SUBMITIT_EXECUTOR" in os.environ


@contextmanager
def _handled(handler: Callable[[int], None], *more: int) -> Iterator[None]:
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    # Slurm sends SIGTERM ahead of a preemption, and submitit has to outlive it to requeue the job.
    numbers = [signal.SIGINT, *([] if _under_submitit() else [signal.SIGTERM]), *more]
    previous = [signal.signal(number, lambda got, _: handler(got)) for number in numbers]
    try:
        yield
    finally:
        for number, old in zip(numbers, previous, strict=True):
            signal.signal(number, old)


@contextmanager
def raising() -> Iterator[None]:
    """Inside the block a signal raises `Interrupted`."""

    def stop(number: int) -> None:
        raise Interrupted(number)

    with _handled(stop):
        yield


class Received(list[int]):
    """The signals so far."""

    is_urgent = False

    def note(self, number: int) -> None:
        again = number == signal.SIGINT and number in self
        self.append(number)
        if again or self.is_urgent:
            self.is_urgent = False
            raise Interrupted(number)

    @contextmanager
    def obeyed(self) -> Iterator[None]:
        """Inside the block the first signal raises `Interrupted`, even if it came before."""
        self.is_urgent = True
        try:
            if self:
                raise Interrupted(self[0])
            yield
        finally:
            self.is_urgent = False


@contextmanager
def deferred() -> Iterator[Received]:
    """Inside the block a signal is only noted. A second Ctrl-C raises at once.

    The signal on which submitit requeues a job is passed on to it when the block ends.
    """
    received = Received()
    name = "SIG" + os.environ.get("SUBMITIT_PREEMPT_SIGNAL", "USR2")
    requeue = [getattr(signal, name)] if _under_submitit() else []
    try:
        with _handled(received.note, *requeue):
            yield received
    finally:
        for number in set(requeue).intersection(received):
            signal.raise_signal(number)
