"""Writing results into the README and the manual, with their commit and their machine."""

import os
import platform
import re
import subprocess
import zlib
from collections.abc import Sequence
from functools import cache
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from martnet_cli.base.atomic import write_text

ROOT = Path(__file__).parents[1]
README, BENCHMARKS = ROOT / "README.md", ROOT / "docs/benchmarks.md"
PRODUCT = ("martnet_cli", "conf")
Rows = list[dict[str, Any]]


@cache
def commit() -> str:
    """The last one that changed the product, so that a commit of the results does not outdate them.
    If the product has been edited since, a `+` and a digest of the edits follow. For a copy
    that lacks the history, the environment variable MARTNET_COMMIT gives the name."""
    if "MARTNET_COMMIT" in os.environ:
        return os.environ["MARTNET_COMMIT"]

    def git(*words: str) -> str:
        command = ["git", "-C", str(ROOT), *words, "--", *PRODUCT]
        return subprocess.run(command, capture_output=True, text=True, check=False).stdout.strip()

    last, edits = git("log", "-1", "--format=%h"), git("status", "-s") + git("diff", "HEAD")
    return (last or "unknown") + (f"+{zlib.crc32(edits.encode()):08x}" if edits else "")


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    return named[1].replace("(R)", "") if named else platform.processor() or platform.machine()


def stamp(seeds: Sequence[int], card: str | None = None) -> str:
    """The commit and the machine. Only the GPU check uses a `card`."""
    gigabytes = psutil.virtual_memory().total / 1e9
    return (
        f"Commit `{commit()}`, seed{'s' * (len(seeds) > 1)} {', '.join(map(str, seeds))}. "
        f"{_processor()}, {os.cpu_count()} cores and {gigabytes:.0f} GB"
        f"{f', with an {card}' if card else ''}. "
        f"Python {platform.python_version()}, torch {version('torch')}."
    )


def span(numbers: Sequence[float], style: str) -> str:
    """The least to the largest, or one number if they look alike. Any nan is shown."""
    return " to ".join(dict.fromkeys(format(end(numbers), style) for end in (np.min, np.max)))


def table(rows: Rows) -> str:
    columns = list(dict.fromkeys(name for row in rows for name in row))
    lines = [columns, ["---"] * len(columns)]
    lines += [[str(row.get(name, "")) for name in columns] for row in rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def write_into(page: Path, name: str, *paragraphs: str) -> None:
    """In place of what stands between the comments NAME and /NAME."""
    opening, closing = f"<!-- {name} -->", f"<!-- /{name} -->"
    before, opened, rest = page.read_text(encoding="utf-8").partition(opening)
    _, closed, after = rest.partition(closing)
    if not (opened and closed):
        raise SystemExit(f"{page} lacks {opening} or {closing}.")
    write_text(page, "\n\n".join([before + opening, *paragraphs, closing + after]))
