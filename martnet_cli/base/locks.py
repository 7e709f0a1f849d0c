"""Locks between processes, on file systems that may have none."""

import errno
import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import filelock

_UNSUPPORTED = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)


@contextmanager
def locked(file: Path, wait: bool) -> Iterator[bool]:
    """Yields whether the lock is held. Without `wait`, one that is taken raises `filelock.Timeout`.

    Some cluster file systems are mounted without locks. Work goes on there, since every file is
    written whole under a name of its own.
    """
    with ExitStack() as stack:
        try:
            stack.enter_context(filelock.FileLock(file).acquire(timeout=-1 if wait else 0))
            held = True
        except (NotImplementedError, OSError) as error:
            if isinstance(error, OSError) and error.errno not in _UNSUPPORTED:
                raise
            logging.getLogger(__name__).warning(
                "%s has no file locks, so a second process there would not be noticed.", file.parent
            )
            held = False
        yield held
