"""Telling the user that a long stage of the work goes on."""

import logging
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

log = logging.getLogger(__name__)
QUIET_SECONDS = 20.0


@contextmanager
def stage(doing: str) -> Iterator[None]:
    """While the block lasts, log "Still `doing`" whenever `QUIET_SECONDS` have passed."""
    began, is_over = time.monotonic(), threading.Event()

    def tell() -> None:
        while not is_over.wait(QUIET_SECONDS):
            log.info("Still %s, after %.0f s.", doing, time.monotonic() - began)

    threading.Thread(target=tell, daemon=True).start()
    try:
        yield
    finally:
        is_over.set()
