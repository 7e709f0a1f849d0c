"""Log lines on standard error."""

import logging
import os
import sys


class _Console(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        # On a terminal the progress bar already says what the progress lines say.
        if hasattr(record, "file_only") or (hasattr(record, "progress") and sys.stderr.isatty()):
            return
        clear = "\r\x1b[K" if sys.stderr.isatty() else ""
        prefix = "Warning: " if record.levelno == logging.WARNING else ""
        print(f"{clear}{prefix}{record.getMessage()}", file=sys.stderr)


def show_logs() -> None:
    logger = logging.getLogger("martnet_cli")
    logger.setLevel(logging.INFO if os.environ.get("RANK", "0") == "0" else logging.ERROR)
    logger.propagate = False
    if not any(isinstance(handler, _Console) for handler in logger.handlers):
        logger.addHandler(_Console())
