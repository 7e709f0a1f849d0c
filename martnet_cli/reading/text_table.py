"""Tables of numbers as people and spreadsheets save them.

The first rows of numbers decide the separator and the decimal mark. Lines of words above them are
a title or a header. Every later line has to fit, or the message names it.
"""

import csv
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import chain, islice
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from martnet_cli.base.errors import InputError
from martnet_cli.reading.text import FENCE, open_text, plain_symbols

_Line = tuple[int, str]
_NUMBER = re.compile(r"[-+]?((\d+[.,]?\d*|[.,]\d+)([eEdD][-+]?\d+)?|nan|inf|infinity)", re.I)
_INDEX_NAMES = ("", "index", "unnamed: 0", "id")
_SHEET_ERROR = re.compile(r"#(N/A|NAME\?|[A-Z/0]{3,}!)")
_MISSING = ("n/a", "na", "null", "none", "-", "?")
_SAMPLE = 1000


@dataclass
class _Layout:
    """Each row has `width` cells, of which the `chosen` ones are read."""

    separator: str | None
    decimal_comma: bool
    width: int = 0
    chosen: list[int] = field(default_factory=list)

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


def read_text_table(
    file: Path, dim: int | None, valued: bool = False, timed: bool = False
) -> Iterator[NDArray[np.float64]]:
    """Pieces of the table. If the rows are points, `dim` is their number of coordinates, and if
    they are `valued` a last column has u. If `timed`, a column named t follows the coordinates."""
    with open_text(file) as stream:
        lines = _content(stream, file)
        sample = list(islice(lines, _SAMPLE))
        named = dim and _by_names(sample, dim, valued, timed, file)
        layout, first = named or _by_shape(sample, dim and dim + valued, valued, timed, file)
        if first == len(sample):
            raise InputError(f"{file} has a header and no row of numbers.")
        body = chain(sample[first:], lines)
        while piece := list(islice(body, max(1, (1 << 18) // max(layout.width, 1)))):
            quick = _read_quickly(piece, layout)
            yield np.array([_row(line, layout, file) for line in piece]) if quick is None else quick


def _by_names(
    sample: list[_Line], dim: int, valued: bool, timed: bool, file: Path
) -> tuple[_Layout, int] | None:
    """A header that names every coordinate gives their order, and other columns are left out."""
    spellings = [[f"x{i + base}" for i in range(dim)] for base in (0, 1)] + [list("xyz")[:dim]]
    for index, (number, line) in enumerate(sample[:20]):
        layout = _Layout(next((mark for mark in ";|\t," if mark in line), None), False)
        names = _names(layout.cells(line))
        wanted = next((s for s in spellings if len(s) == dim and set(s) <= set(names)), None)
        rows, first = [layout.cells(text) for _, text in sample[index + 1 :]], index + 1
        if rows and _is_units(rows[0]):
            rows, first = rows[1:], first + 1
        if wanted is None or not rows or len(rows[0]) != len(names) or len(set(names)) < len(names):
            continue
        if any(
            name in names for name in (f"x{dim}" if "x0" in wanted else f"x{dim + 1}", *"xyz"[dim:])
        ):
            raise InputError(f"{file} names more coordinates than the problem's dim of {dim}.")
        layout.width, layout.chosen = len(names), [names.index(name) for name in wanted]
        layout.chosen += _time_column(names) if timed else []
        if valued:
            layout.chosen.append(_value_column(names, layout.chosen, f"{file}, line {number}"))
        cells = [row[i] for row in rows if len(row) == len(names) for i in layout.chosen]
        layout.decimal_comma = any("," in cell for cell in cells)
        _refuse_thousands(layout, cells, f"{file}, line {sample[first][0]}")
        return layout, first
    return None


def _is_units(cells: list[str]) -> bool:
    """Such as `m`, `[1/s]` and `-`. A row of `n/a`, or one with a number and a slip, is not."""
    units = [cell for cell in cells if cell not in ("", "-", "1")]
    data = [
        c for c in units if re.fullmatch(r"[-+]?[.,]?\d[^/]*|nan|inf", c) or c.lower() in _MISSING
    ]
    return len(cells) > 2 * cells.count("1") and not data


def _names(cells: list[str]) -> list[str]:
    """As they are compared: `X[0]` is x0, and `u (K)` is u."""
    bare = (re.sub(r"\(.*\)|\[.*[^\d\s].*\]", "", cell) for cell in cells)
    return [re.sub(r"[\s_\[\]]", "", cell).lower() for cell in bare]


def _time_column(names: list[str]) -> list[int]:
    return [index for index, name in enumerate(names) if name in ("t", "time")][:1]


def _value_column(names: list[str], coordinates: list[int], place: str) -> int:
    """The one named u, or else the only one that is left."""
    others = [
        i for i, name in enumerate(names) if i not in coordinates and name not in _INDEX_NAMES
    ]
    if "u" in names:
        return names.index("u")
    if len(others) != 1:
        raise InputError(f"{place}: the header names no column u. Give the values that name.")
    return others[0]


def _by_shape(
    sample: list[_Line], width: int | None, valued: bool, timed: bool, file: Path
) -> tuple[_Layout, int]:
    """The layout, and the place of the first row."""
    first = next((i for i, (_, line) in enumerate(sample) if _is_data(line)), None)
    if first is None:
        raise InputError(
            f"{file} has no row of numbers alone. Give one row a line, and if other columns stand "
            "beside points, name the coordinates x0, x1, ... in a header."
        )
    layout, place = _find_layout(sample[first:], width, file), f"{file}, line {sample[first][0]}"
    header = layout.cells(sample[first - 1][1]) if first else None
    rows = [layout.cells(line) for _, line in sample[first:]]
    _refuse_broken_first_row(sample[:first], layout, file)
    times = _time_column(_names(header)) if timed and header else []
    width = width and width + len(times)
    indexed = _has_index(header, rows, width, place)
    if not indexed and header is None:
        _refuse_numbered_header(rows, place)
    layout.width = width + indexed if width else len(rows[0])
    layout.chosen = list(range(indexed, layout.width))
    layout.chosen.sort(key=lambda column: column in times)
    if valued and header and len(header) == layout.width and "u" in _names(header):
        layout.chosen.sort(key=lambda column: column == _names(header).index("u"))
    elif valued and times:
        layout.chosen[-2:] = layout.chosen[:-3:-1]
    return layout, first + (indexed and not rows[0][0])  # pandas numbers columns without names


def _read_quickly(piece: list[_Line], layout: _Layout) -> NDArray[np.float64] | None:
    """NumPy reads a regular piece several times faster, but cannot say what is wrong in another."""
    lines = [text for _, text in piece]
    if layout.decimal_comma:
        lines = [text.replace(".", "?").replace(",", ".") for text in lines]
    try:
        values = np.loadtxt(lines, delimiter=layout.separator, ndmin=2)
    except ValueError:
        return None
    return values[:, layout.chosen] if values.shape == (len(piece), layout.width) else None


def _content(stream: Iterator[str], file: Path) -> Iterator[_Line]:
    for number, raw in enumerate(stream, 1):
        if "#" in raw and (fault := _SHEET_ERROR.search(raw)):
            raise InputError(
                f"{file}, line {number}: {fault[0]} is a spreadsheet's error. Correct it."
            )
        line = plain_symbols(FENCE.sub("", raw).split("#", 1)[0]).rstrip()
        if line.lstrip().startswith("|") and line.endswith("|"):  # a row of a Markdown table
            line = "" if re.fullmatch(r"[\s|:]*---[\s|:-]*", line) else line.strip()[1:-1]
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
    cells = [cell for line in lines for cell in layout.cells(line)]
    _refuse_thousands(layout, cells, f"{file}, line {sample[0][0]}")
    return layout


def _refuse_thousands(layout: _Layout, cells: list[str], place: str) -> None:
    marked = [cell for cell in cells if re.search("[.,]", cell)]
    grouped = r"[-+]?[1-9]\d{0,2},\d{3}"
    if layout.separator != ";" and marked and all(re.fullmatch(grouped, cell) for cell in marked):
        raise InputError(
            f"{place} on: the comma in '{marked[0]}' may mark decimals or thousands. Save the "
            "file with decimal points and no thousands separators."
        )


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
        garbled = all(re.fullmatch(r"[-+]?[.,]?\d\S*", c) or c.lower() in _MISSING for c in cells)
        mostly_numbers = len(words) <= len(cells) / 2 and _NUMBER.fullmatch(cells[-1])
        one_slip = len(words) == 1 and _NUMBER.fullmatch(cells[0])
        if words and (garbled or mostly_numbers or one_slip):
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


def _row(line: _Line, layout: _Layout, file: Path) -> list[float]:
    number, text = line
    cells = layout.cells(text)
    try:
        values = [layout.number(cells[i]) for i in layout.chosen if i < len(cells)]
    except ValueError as error:
        mark = "comma" if layout.decimal_comma else "point"
        fault = f"'{error}' is not a number with a decimal {mark}" if str(error) else "empty cell"
        raise InputError(
            f"{file}, line {number}: {fault}. Correct it, or start the line with #."
        ) from None
    if len(values) < len(layout.chosen) or len(cells) > layout.width:
        raise InputError(
            f"{file}, line {number} has {len(cells)} cells, and {layout.width} are expected. "
            "Give one row a line, with a number for each coordinate, and for u if it is asked for."
        )
    return values
