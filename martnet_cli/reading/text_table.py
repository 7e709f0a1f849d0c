"""Tables of numbers as people and spreadsheets save them.

The first rows of numbers decide the separator and the decimal mark. Lines of words above them are
a title or a header. Every later line has to fit, or the message names it.

The sniffers of csv, CleverCSV and DuckDB are not used, since they lose tables that have a title, a
row of units or a `sep=` line.
"""

import csv
import logging
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import chain, islice, repeat
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from martnet_cli.base.errors import InputError
from martnet_cli.reading.columns import INDEX_NAMES, Heading, OneColumn, Wanted
from martnet_cli.reading.text import FENCE, open_text, plain_symbols

log = logging.getLogger(__name__)
_Line = tuple[int, str]
_NUMBER = re.compile(r"[-+]?((\d+[.,]?\d*|[.,]\d+)([eEdD][-+]?\d+)?|nan|inf|infinity)", re.I)
_SHEET_ERROR = re.compile(r"#(N/A|NAME\?|[A-Z/0]{3,}!)")
_MISSING = ("n/a", "na", "null", "none", "-", "?")
_SUMMARY = re.compile(r"\W*((?:grand )?totals?|sum|mean|average)\b", re.I)
_SAMPLE, _MAX_LINES_ABOVE = 1000, 20
_UNIT_APART = re.compile(r"\s+(?=[\[(][^\s\d][^\])]*[\])])")
"""Between columns that spaces separate, `x [m]` is still one name."""


@dataclass
class _Layout:
    """Each row has `width` cells, of which the `chosen` ones are read. One with under `filled`
    cells has lost a number, and those after it have shifted."""

    separator: str | None
    decimal_comma: bool
    width: int = 0
    chosen: list[int] = field(default_factory=list)
    filled: int = 0

    def cells(self, line: str) -> list[str]:
        if self.separator is None:
            cells = re.findall(r'"[^"]*"|[^\s"]+', _UNIT_APART.sub("", line))
            return [cell.strip('"') for cell in cells]
        if '"' in line:
            cells = next(csv.reader([line], delimiter=self.separator, skipinitialspace=True))
        else:
            cells = line.split(self.separator)
        cells = [cell.strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        return cells

    def is_short(self, line: str) -> bool:
        """An empty cell counts if it has its separator. Tabs at a line's end are not kept."""
        if self.separator is None:
            return len(self.cells(line)) < self.filled
        return self.separator != "\t" and line.count(self.separator) + 1 < self.filled

    def number(self, cell: str) -> float:
        if not _NUMBER.fullmatch(cell) or ("." if self.decimal_comma else ",") in cell:
            raise ValueError(cell)
        return float(cell.replace(",", ".").lower().replace("d", "e"))


def read_text_table(file: Path, wanted: Wanted | None, shown: str) -> Iterator[NDArray[np.float64]]:
    """Pieces of the table: the columns that are `wanted`, or all. Messages call it `shown`."""
    with open_text(file) as stream:
        comments: list[_Line] = []
        lines = _content(stream, shown, comments)
        sample = list(islice(lines, _SAMPLE))
        sample = _with_header(sample, comments, wanted) if wanted else sample
        named = wanted and _by_names(sample, wanted, shown)
        layout, first = named or _by_shape(sample, wanted, shown)
        if first == len(sample):
            raise InputError(f"{shown} has a header and no row of numbers.")
        body: Iterator[_Line] = chain(sample[first:], lines)
        if isinstance(wanted, OneColumn):
            body = (line for line in body if not _is_summary(line, shown))
        while piece := list(islice(body, max(1, (1 << 18) // max(layout.width, 1)))):
            quick = _read_quickly(piece, layout)
            yield (
                np.array([_row(line, layout, shown) for line in piece]) if quick is None else quick
            )


def header_of(file: Path, wanted: Wanted, shown: str) -> list[Heading]:
    """The line that names the coordinates, or else the words just above the rows, or none."""
    with open_text(file) as stream:
        comments: list[_Line] = []
        sample = list(islice(_content(stream, shown, comments), _MAX_LINES_ABOVE))
    headings: list[Heading] = []
    for number, line in _with_header(sample, comments, wanted):
        if _is_data(line):
            break
        headings = [Heading.of(cell) for cell in _plain_layout(line).cells(line)]
        if wanted.named(headings, f"{shown}, line {number}"):
            break
    return headings


def _is_summary(line: _Line, file: str) -> bool:
    if found := _SUMMARY.match(line[1]):
        log.warning("%s, line %d: skipped as a row of '%s'.", file, line[0], found[1])
    return bool(found)


def _with_header(sample: list[_Line], comments: list[_Line], wanted: Wanted) -> list[_Line]:
    """NumPy and COMSOL write the header as the last comment above the rows."""
    above = [line for line in comments if sample and line[0] < sample[0][0]]
    if above and _is_data(sample[0][1]):
        layout = _plain_layout(above[-1][1])
        names = [Heading.of(cell) for cell in layout.cells(above[-1][1])]
        if len(names) == len(_plain_layout(sample[0][1]).cells(sample[0][1])):
            with suppress(InputError):
                return [above[-1], *sample] if wanted.named(names, "") else sample
    return sample


def _plain_layout(line: str) -> _Layout:
    outside = re.sub(r'"[^"]*"|\([^)]*\)', "", line)
    return _Layout(next((mark for mark in ";|\t," if mark in outside), None), False)


def _by_names(sample: list[_Line], wanted: Wanted, file: str) -> tuple[_Layout, int] | None:
    """A header that names every coordinate gives their order, and other columns may hold words."""
    for index, (number, line) in enumerate(sample[:_MAX_LINES_ABOVE]):
        layout, place = _plain_layout(line), f"{file}, line {number}"
        headings, first = [Heading.of(cell) for cell in layout.cells(line)], index + 1
        if _is_data(line):
            return None
        if first == len(sample) or not (coordinates := wanted.named(headings, place)):
            continue
        if _is_units(cells := layout.cells(sample[first][1]), coordinates):
            log.info("%s, line %d: skipped as a row of units.", file, sample[first][0])
            units = chain(cells, repeat(""))
            headings = [own.with_unit(unit) for own, unit in zip(headings, units, strict=False)]
            first += 1
        if first < len(sample) and len(layout.cells(sample[first][1])) == 1 < wanted.dim:
            layout = _Layout(_plain_layout(sample[first][1]).separator, False)
        rows = [layout.cells(text) for _, text in sample[first:]]
        if rows and all(len(row) == len(headings) + 1 for row in rows) and _counts(rows):
            headings.insert(0, Heading.of(""))  # R and pandas give their index no name
        layout.width, layout.chosen = len(headings), _chosen(headings, wanted, place)
        numbers = (i + 1 for row in rows for i, cell in enumerate(row) if _NUMBER.fullmatch(cell))
        layout.filled = min(max(numbers, default=0), layout.width)
        cells = [row[i] for row in rows for i in layout.chosen if i < len(row)]
        layout.decimal_comma = any("," in cell for cell in cells)
        _refuse_thousands(layout, cells, f"{file}, line {number + 1}")
        return layout, first
    return None


def _chosen(headings: list[Heading], wanted: Wanted, place: str) -> list[int]:
    chosen, notes = wanted.choose(headings, place)
    if notes:
        log.warning("%s: %s.", place, "; ".join(notes))
    return chosen


def _counts(rows: list[list[str]]) -> bool:
    return all(row[0].isdecimal() for row in rows)


def _is_units(cells: list[str], coordinates: list[int]) -> bool:
    """Such as `m`, `[1/s]` and `-`, under every coordinate. A row with a slip in it is not."""
    own = [cells[i] if i < len(cells) else "" for i in coordinates]
    words = [cell for cell in own if cell not in ("", "-", "1")]
    is_data = (
        re.fullmatch(r"[-+]?([.,]?\d[^a-z]*|[.,]?\d[^/]*|nan|inf|infinity)", word, re.I)
        or word.lower() in _MISSING
        for word in words
    )
    has_number = any(_NUMBER.fullmatch(cell) and cell != "1" for cell in cells)
    mostly_words = 2 * own.count("1") < len(own) or "1" not in own
    return any(own) and mostly_words and not (has_number or any(is_data))


def _by_shape(sample: list[_Line], wanted: Wanted | None, file: str) -> tuple[_Layout, int]:
    """The layout, and the place of the first row."""
    first = next((i for i, (_, line) in enumerate(sample) if _is_data(line)), None)
    if first is None:
        if isinstance(wanted, OneColumn):
            raise InputError(f"{file} has no column named '{wanted.coordinates.columns()[0]}'.")
        raise InputError(
            f"{file} has no row of numbers alone. Give one row a line, and if other columns stand "
            "beside points, name the coordinates x0, x1, ... in a header."
        )
    width = wanted.dim + wanted.valued if wanted else None
    place = f"{file}, line {sample[first][0]}"
    layout = _find_layout(sample[first:], width, file)
    rows = [layout.cells(line) for _, line in sample[first:]]
    _refuse_broken_first_row(sample[:first], layout, file)
    above = [(number, layout.cells(line)) for number, line in sample[max(0, first - 2) : first]]
    headers = [own for own in above if len(own[1]) == len(rows[0])]
    for number, _ in sample[:first] if wanted else ():
        if not headers or number != headers[0][0]:
            log.info("%s, line %d: skipped as words above the table.", file, number)
    if wanted and headers:
        (number, cells), layout.width = headers[0], len(rows[0])
        headings = [Heading.of(cell) for cell in cells]
        if not headings[0].time_rank and _has_index(cells, rows, width, place):
            headings[0] = replace(headings[0], name="index")
        layout.chosen = _chosen(headings, wanted, f"{file}, line {number}")
        return layout, first
    header = above[-1][1] if above else None
    indexed = _has_index(header, rows, width, place)
    if not indexed and header is None:
        _refuse_numbered_header(rows, place)
    if indexed and wanted:
        log.warning("%s: the first column counts the rows, and is left out.", file)
    layout.width = width + indexed if width else len(rows[0])
    layout.chosen = list(range(indexed, layout.width))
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


def _content(stream: Iterator[str], file: str, comments: list[_Line]) -> Iterator[_Line]:
    """The first `comments` are added to that list."""
    for number, raw in enumerate(stream, 1):
        if "#" in raw and (fault := _SHEET_ERROR.search(raw)):
            raise InputError(
                f"{file}, line {number}: {fault[0]} is a spreadsheet's error. Correct it."
            )
        if number <= _SAMPLE and raw.lstrip().startswith(("#", "%")):
            comments.append((number, plain_symbols(raw).strip().lstrip("#% ")))
        line = plain_symbols(FENCE.sub("", raw).split("#", 1)[0]).rstrip()
        if line.lstrip().startswith("|") and line.endswith("|"):  # a row of a Markdown table
            line = "" if re.fullmatch(r"[\s|:]*---[\s|:-]*", line) else line.strip()[1:-1]
        if line.strip(' \t,;|"') and not line.lstrip().startswith(("%", "//")):
            yield number, line


def _is_data(line: str) -> bool:
    words = [word for word in re.split(r'[\s,;|"]+', line) if word]
    return all(_NUMBER.fullmatch(word) for word in words)


def _find_layout(sample: list[_Line], width: int | None, file: str) -> _Layout:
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
    grouped, dotted = r"[-+]?[1-9]\d{0,2},\d{3}", r"[-+]?[1-9]\d{0,2}\.\d{3}"
    if layout.separator != ";" and marked and all(re.fullmatch(grouped, cell) for cell in marked):
        raise InputError(
            f"{place} on: the comma in '{marked[0]}' may mark decimals or thousands. Save the "
            "file with decimal points and no thousands separators."
        )
    # Between semicolons, points often group thousands. Small numbers then have none.
    is_dotted = all(re.fullmatch(dotted, cell) for cell in marked)
    if layout.separator == ";" and 0 < len(marked) < len(cells) and is_dotted:
        raise InputError(
            f"{place} on: the point in '{marked[0]}' may mark decimals or thousands. Save the file "
            "with no thousands separators, and with commas between the cells."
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


def _refuse_broken_first_row(above: list[_Line], layout: _Layout, file: str) -> None:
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
    whole = _counts(rows)
    if header and len(header) == len(rows[0]) and Heading.of(header[0]).name in INDEX_NAMES:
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


def _row(line: _Line, layout: _Layout, file: str) -> list[float]:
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
    if len(values) < len(layout.chosen) or len(cells) > layout.width or layout.is_short(text):
        raise InputError(
            f"{file}, line {number} has {len(cells)} cells, and {layout.width} are expected. "
            "Give one row a line, and write nan where a column that is not read has no number."
        )
    return values
