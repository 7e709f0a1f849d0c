"""Ctrl-C and SIGTERM: stop at once, except where a checkpoint has to be saved first."""

import _thread
import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager

from martnet_cli.base.errors import Interrupted

PATIENCE = 0.5
"""Seconds. Most steps end within it, and then no work is lost."""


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


class Received:
    """The `numbers` of the signals so far."""

    def __init__(self) -> None:
        self.numbers: list[int] = []
        self._may_abandon = self._is_overdue = False
        self._timer = threading.Timer(PATIENCE, self._remind)

    def note(self, number: int) -> None:
        if self._is_overdue:
            self._is_overdue = False
            if self._may_abandon:
                raise Interrupted(self.numbers[0])
        elif number == signal.SIGINT and number in self.numbers:
            raise Interrupted(number)
        else:
            self.numbers.append(number)
            if len(self.numbers) == 1:
                self._timer.start()

    def _remind(self) -> None:
        self._is_overdue = True
        _thread.interrupt_main(signal.Signals(self.numbers[0]))

    @contextmanager
    def impatient(self) -> Iterator[None]:
        """A block that outlasts a signal by `PATIENCE` is ended by `Interrupted`."""
        self._may_abandon = True
        try:
            yield
        finally:
            self._may_abandon = False

    def close(self) -> None:
        self._timer.cancel()
        if self._timer.is_alive():
            self._timer.join()


@contextmanager
def deferred() -> Iterator[Received]:
    """Inside the block a signal is only noted. A second Ctrl-C raises at once.

    The signal on which submitit requeues a job is passed on to it when the block ends.
    """
    received = Received()
    name = "SIG" + os.environ.get("SUBMITIT_PREEMPT_SIGNAL", "USR2")
    requeue = [getattr(signal, name)] if _under_submitit() else []
    try:
        with _handled(received.note, *requeue), closing(received):
            yield received
    finally:
        for number in set(requeue).intersection(received.numbers):
            signal.raise_signal(number)
