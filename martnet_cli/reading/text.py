"""Opening text files however they were saved, and undoing what word processors do to maths."""

import re
from pathlib import Path
from typing import TextIO

import chardet

from martnet_cli.base.errors import InputError, suggest

_ENCODINGS = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
_SYMBOLS = str.maketrans(
    dict.fromkeys("\u2212\u2010\u2011\u2012\u2013\u2014", "-")
    | dict.fromkeys("\u00d7\u00b7\u22c5\u2217", "*")
    | dict.fromkeys("\u00a0\u2009\u202f", " ")
    | dict.fromkeys("\u200b\ufeff\x1a", "")
    | {"\u00f7": "/", "\u2264": "<=", "\u2265": ">=", "\u2260": "!="}
)
FENCE = re.compile(r"(?m)^[ \t]*(`{3,}|~{3,})[\w \t\r]*$")
"""A line of Markdown around pasted text."""
_RAISED = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻", "0123456789-")


def existing_file(name: str | Path, what: str) -> Path:
    file = Path(name).expanduser()
    if file.is_dir():
        raise InputError(f"{what}: {file} is a folder. Give the path of a file.")
    if not file.exists():
        near = [p.name for p in file.parent.glob(f"*{file.suffix}")] if file.parent.is_dir() else []
        hint = suggest(file.name, near)
        remedy = hint if hint.startswith("Did") else "Check the path."
        raise InputError(f"{what}: there is no file {file}. {remedy}")
    return file


def open_text(file: Path) -> TextIO:
    """Bytes of another code page can only be words. They become U+FFFD, which no number or formula
    accepts."""
    with file.open("rb") as raw:
        found = chardet.detect(raw.read(1 << 20), max_bytes=1 << 20, include_encodings=_ENCODINGS)
    return file.open(encoding=found["encoding"] or "utf-8", errors="replace")


def plain_symbols(text: str) -> str:
    """Typographic minus signs, products, spaces and raised digits as ASCII."""
    if text.isascii():
        return text.replace("\x1a", "")
    text = re.sub("⁻?[⁰¹²³⁴⁵⁶⁷⁸⁹]+", lambda m: f"^({m[0].translate(_RAISED)})", text)
    return text.translate(_SYMBOLS)


def infinity_of(given: object) -> int:
    """1 or -1 if it is one of the ways to write an infinity, and otherwise 0."""
    word = plain_symbols(str(given)).strip().lower()
    if word.lstrip("+-") not in ("inf", ".inf", "infinity", "∞"):
        return 0
    return -1 if word.startswith("-") else 1
