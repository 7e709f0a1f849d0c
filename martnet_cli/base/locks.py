"""Locks between processes, on file systems that may have none."""

import errno
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import filelock

_UNSUPPORTED = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)
LEASE = 10.0
"""Seconds. A job that follows a killed one waits so long."""


@contextmanager
def locked(file: Path, wait: bool) -> Iterator[bool]:
    """Yields whether the lock is sure. Without `wait`, one that is taken raises `filelock.Timeout`.

    Some cluster file systems are mounted without locks. There a lease stands in, which its holder
    keeps renewing, so that it runs out if a job is killed on whatever host.
    """
    with ExitStack() as stack:
        try:
            lock = filelock.FileLock(file, fallback_to_soft=False)
            stack.enter_context(lock.acquire(timeout=-1 if wait else 0))
            sure = True
        except (NotImplementedError, OSError) as error:
            if isinstance(error, OSError) and error.errno not in _UNSUPPORTED:
                raise
            lease = filelock.SoftFileLease(
                file.with_name(f"{file.name}.lease"), lease_duration=LEASE
            )
            stack.enter_context(lease.acquire(timeout=-1 if wait else 1.5 * LEASE))
            sure = False
        yield sure
