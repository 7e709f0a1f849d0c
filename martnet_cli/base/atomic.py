"""Writing files so that a kill or a full disk never leaves half of one."""

import json
import math
import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from martnet_cli.base.errors import InputError, check_version


@contextmanager
def replacing(target: Path) -> Iterator[Path]:
    """Yield a scratch name, which becomes `target` once the block has ended well."""
    target.parent.mkdir(parents=True, exist_ok=True)
    scratch = target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        yield scratch
        with scratch.open("rb+") as written:
            os.fsync(written.fileno())
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


def write_text(target: Path, text: str) -> None:
    with replacing(target) as scratch:
        scratch.write_text(text, encoding="utf-8")


def write_json(target: Path, content: Any) -> None:
    """Numbers that are not finite become null, since JSON has no word for them."""
    write_text(target, json.dumps(_finite(content), indent=2, ensure_ascii=False) + "\n")


def read_json(file: Path, newest_version: int) -> dict[str, Any]:
    try:
        content = json.loads(file.read_bytes())
    except (OSError, ValueError, RecursionError) as error:
        raise InputError(f"{file} cannot be read: {error}.") from None
    version = content.get("format_version") if isinstance(content, dict) else None
    check_version(version, newest_version, file)
    return dict(content)


def _finite(content: Any) -> Any:
    if isinstance(content, dict):
        return {key: _finite(value) for key, value in content.items()}
    if isinstance(content, list | tuple):
        return [_finite(value) for value in content]
    return None if isinstance(content, float) and not math.isfinite(content) else content
