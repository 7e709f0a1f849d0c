"""Ctrl-C and SIGTERM: stop at once, except where a checkpoint has to be saved first."""

import _thread
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, suppress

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


_postponed: list[int] = []


def postpone() -> None:
    """For a worker: a signal that comes between its jobs stops all the later ones."""
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda got, _: _postponed.append(got))


@contextmanager
def raising() -> Iterator[None]:
    """Inside the block a signal raises `Interrupted`."""

    def stop(number: int) -> None:
        raise Interrupted(number)

    with _handled(stop):
        yield


@contextmanager
def in_worker() -> Iterator[None]:
    """A job of a worker that `postpone`s. Ctrl-C reaches it both from the terminal and from the
    sweep, so only the first signal counts."""

    def stop(number: int) -> None:
        _postponed.append(number)
        if len(_postponed) == 1:
            raise Interrupted(number)

    try:
        with _handled(stop):
            if _postponed:
                raise Interrupted(_postponed[0])
            yield
    except Interrupted as interrupted:
        _postponed.append(interrupted.signal_number)
        raise


@contextmanager
def forwarded() -> Iterator[None]:
    """A signal is passed on to any workers, and raises `Interrupted` once they have saved their
    runs and the block has ended. Without workers, or the second time, it raises at once."""
    received: list[int] = []

    def forward(number: int) -> None:
        received.append(number)
        workers = [own.pid for own in multiprocessing.active_children() if own.pid]
        if len(received) > 1 or not workers:
            raise Interrupted(number)
        for worker in workers:
            with suppress(ProcessLookupError):
                os.kill(worker, signal.SIGTERM)

    with _handled(forward):
        yield
    if received:
        raise Interrupted(received[0])


class Received:
    """The `numbers` of the signals so far."""

    def __init__(self) -> None:
        self.numbers: list[int] = []
        self.warned = False
        """Whether the job has been told that it may soon be killed, and has not saved since."""
        self._may_abandon = self._is_overdue = False
        self._timer = threading.Timer(PATIENCE, self._remind)

    def note(self, number: int) -> None:
        if number == signal.SIGTERM and _under_submitit():
            self.warned = True
        elif self._is_overdue:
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

    The signal on which submitit requeues a job is passed on to it when the block ends. The
    SIGTERM that comes before it is only a warning.
    """
    received = Received()
    name = "SIG" + os.environ.get("SUBMITIT_PREEMPT_SIGNAL", "USR2")
    requeue = [getattr(signal, name)] if _under_submitit() else []
    more = [signal.SIGTERM, *requeue] if requeue else []
    try:
        with _handled(received.note, *more), closing(received):
            yield received
    finally:
        for number in set(requeue).intersection(received.numbers):
            signal.raise_signal(number)
