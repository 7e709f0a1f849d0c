"""Tables of numbers as people and spreadsheets save them.

The first rows of numbers decide the separator and the decimal mark. Lines of words above them are
a title or a header. Every later line has to fit, or the message names it.
"""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from martnet_cli.base.errors import InputError
from martnet_cli.base.text import open_text, plain_symbols

_Line = tuple[int, str]
_NUMBER = re.compile(r"[-+]?((\d+[.,]?\d*|[.,]\d+)([eEdD][-+]?\d+)?|nan|inf|infinity)", re.I)
_INDEX_NAMES = ("", "index", "unnamed: 0", "id")
_SAMPLE = 1000


@dataclass
class _Layout:
    separator: str | None
    decimal_comma: bool

    def cells(self, line: str) -> list[str]:
        if self.separator is None:
            return line.replace('"', "").split()
        if '"' in line:
            cells = next(csv.reader([line], delimiter=self.separator, skipinitialspace=True))
        else:
            cells = line.split(self.separator)
        cells = [cell.strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        return cells

    def number(self, cell: str) -> float:
        if not _NUMBER.fullmatch(cell) or ("." if self.decimal_comma else ",") in cell:
            raise ValueError(cell)
        return float(cell.replace(",", ".").lower().replace("d", "e"))


def read_text_table(file: Path, width: int | None) -> Iterator[NDArray[np.float64]]:
    """Pieces of the table. `width` is the number of columns, where the caller knows it."""
    with open_text(file) as stream:
        lines = _content(stream)
        sample = list(islice(lines, _SAMPLE))
        first = next((i for i, (_, line) in enumerate(sample) if _is_data(line)), None)
        if first is None:
            raise InputError(f"{file} has no row of numbers. Give one row a line.")
        layout = _find_layout(sample[first:], width, file)
        header = layout.cells(sample[first - 1][1]) if first else None
        rows = [layout.cells(line) for _, line in sample[first:]]
        _refuse_broken_first_row(sample[:first], layout, file)
        indexed = _has_index(header, rows, width, f"{file}, line {sample[first][0]}")
        if indexed and header is None and not rows[0][0]:
            first += 1  # pandas numbers its columns when they have no names
        elif not indexed and header is None:
            _refuse_numbered_header(rows, f"{file}, line {sample[first][0]}")
        if indexed and first == len(sample):
            raise InputError(f"{file} has a header and no row of numbers.")
        columns = width or len(layout.cells(sample[first][1])) - indexed
        body = chain(sample[first:], lines)
        while piece := list(islice(body, max(1, (1 << 18) // max(columns, 1)))):
            quick = _read_quickly(piece, layout, columns + indexed)
            if quick is None:
                yield np.array([_row(line, layout, indexed, columns, file) for line in piece])
            else:
                yield quick[:, indexed:]


def _read_quickly(piece: list[_Line], layout: _Layout, columns: int) -> NDArray[np.float64] | None:
    """NumPy reads a regular piece several times faster, but cannot say what is wrong in another."""
    lines = [text for _, text in piece]
    if layout.decimal_comma:
        lines = [text.replace(".", "?").replace(",", ".") for text in lines]
    try:
        values = np.loadtxt(lines, delimiter=layout.separator, ndmin=2)
    except ValueError:
        return None
    return values if values.shape == (len(piece), columns) else None


def _content(stream: Iterator[str]) -> Iterator[_Line]:
    for number, raw in enumerate(stream, 1):
        line = plain_symbols(raw.split("#", 1)[0]).rstrip()
        if line.strip(' \t,;|"') and not line.lstrip().startswith(("%", "//")):
            yield number, line


def _is_data(line: str) -> bool:
    words = [word for word in re.split(r'[\s,;|"]+', line) if word]
    return all(_NUMBER.fullmatch(word) for word in words)


def _find_layout(sample: list[_Line], width: int | None, file: Path) -> _Layout:
    lines = [line.strip() for _, line in sample if _is_data(line)]
    text = "\n".join(lines)
    marked = next((mark for mark in ";|\t" if mark in text), None)
    if marked == "\t" and re.search(r",\s", text):
        marked = None
    if marked or "," not in text:
        spaced = marked == "\t" and re.search(r"\d +[-+\d]", text)
        layout = _Layout(None if spaced else marked, "," in text)
    elif re.search(r'"[^",]*\d,\d[^",]*"', text):
        layout = _Layout(",", True)
    elif re.search(r"\d +[-+\d]", text):
        layout = _Layout(None, True)
    elif "." not in text and all(re.fullmatch(r"[^,]+(,\d+(e[-+]?\d+)?)?", x, re.I) for x in lines):
        layout = _Layout(*_one_comma(lines, width, f"{file}, line {sample[0][0]}"))
    else:
        layout = _Layout(",", False)
    cells = [cell for line in lines for cell in layout.cells(line) if re.search("[.,]", cell)]
    grouped = r"[-+]?[1-9]\d{0,2},\d{3}"
    if layout.separator != ";" and cells and all(re.fullmatch(grouped, cell) for cell in cells):
        raise InputError(
            f"{file}, line {sample[0][0]} on: the comma in '{cells[0]}' may mark decimals or "
            "thousands. Save the file with decimal points and no thousands separators."
        )
    return layout


def _one_comma(lines: list[str], width: int | None, place: str) -> tuple[str, bool]:
    """Lines such as `1,5` are two integers or one number with a decimal comma."""
    if width is not None:
        return (";", True) if width == 1 else (",", False)
    if any("," not in line or re.search(r",0\d|^-0,", line) for line in lines):
        return ";", True
    if any(line.endswith(",0") for line in lines):
        return ",", False
    raise InputError(
        f"{place}: '{lines[0]}' may be two integers or one number with a decimal comma. "
        "Write decimal points, or put a space after a comma that separates."
    )


def _refuse_broken_first_row(above: list[_Line], layout: _Layout, file: Path) -> None:
    """A line that is mostly numbers is data with a slip in it, and must not pass for a title."""
    for number, line in above:
        cells = layout.cells(line)
        words = [cell for cell in cells if not _NUMBER.fullmatch(cell)]
        garbled = all(re.fullmatch(r"[-+]?[.,]?\d\S*", cell) for cell in cells)
        if words and (garbled or (len(words) <= len(cells) / 2 and _NUMBER.fullmatch(cells[-1]))
                      or (_NUMBER.fullmatch(cells[0]) and len(words) == 1)):  # fmt: skip
            raise InputError(
                f"{file}, line {number}: '{words[0]}' is not a number. Correct it, or start the "
                "line with # if it is a title."
            )


def _refuse_numbered_header(rows: list[list[str]], place: str) -> None:
    counts = len(rows[0]) > 1 and rows[0] == [str(i) for i in range(len(rows[0]))]
    later = [cell for row in rows[1:] for cell in row]
    if counts and later and not any(cell.lstrip("-").isdigit() for cell in later):
        raise InputError(
            f"{place}: '0, 1, ...' may be column labels from pandas or a row of data. Delete the "
            "line, or write its numbers as 0.0, 1.0, ..."
        )


def _has_index(
    header: list[str] | None, rows: list[list[str]], width: int | None, place: str
) -> bool:
    if len(rows[0]) < 2:
        return False
    if not rows[0][0]:
        return header is None and rows[0][1:] == [str(i) for i in range(len(rows[0]) - 1)]
    whole = all(row[0].isdigit() for row in rows)
    if header and len(header) == len(rows[0]) and header[0].lower() in _INDEX_NAMES:
        return whole
    counts = whole and all(int(row[0]) == i for i, row in enumerate(rows))
    if width is not None:
        return counts and len(rows[0]) == width + 1 and len(rows) > 1
    if counts and len(rows) > 2 and not all(cell.lstrip("-").isdigit() for cell in chain(*rows)):
        if header and len(header) in (len(rows[0]), len(rows[0]) - 1):
            return len(header) < len(rows[0])
        raise InputError(
            f"{place}: the first column counts 0, 1, 2, ... and may be an index or data. Delete "
            "it, or write its numbers as 0.0, 1.0, ..."
        )
    return False


def _row(line: _Line, layout: _Layout, indexed: bool, columns: int, file: Path) -> list[float]:
    number, text = line
    cells = layout.cells(text)[indexed:]
    try:
        values = [layout.number(cell) for cell in cells]
    except ValueError as error:
        mark = "comma" if layout.decimal_comma else "point"
        fault = f"'{error}' is not a number with a decimal {mark}" if str(error) else "empty cell"
        raise InputError(
            f"{file}, line {number}: {fault}. Correct it, or start the line with #."
        ) from None
    if len(values) != columns:
        raise InputError(
            f"{file}, line {number} has {len(values)} numbers, and {columns} are expected. "
            "Give one row a line, with nothing beside it."
        )
    return values
