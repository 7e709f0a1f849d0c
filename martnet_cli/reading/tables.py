"""Tables of numbers from `.npy`, `.h5` and text, read in pieces."""

import logging
import shutil
import sys
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from martnet_cli.base.coordinates import CoordinateNames
from martnet_cli.base.errors import InputError
from martnet_cli.reading.columns import Heading, OneColumn, Wanted, left_out, time_column
from martnet_cli.reading.text import existing_file
from martnet_cli.reading.text_table import header_of, read_text_table

log = logging.getLogger(__name__)
Array = NDArray[np.float64]
NUMBERS_PER_PIECE = 1 << 18


def read_array(name: str | Path, what: str) -> Array:
    """A parameter's values. In text, one row or one column is a vector, and one cell a number."""
    with _rereadable(name, what) as file:
        if _kind(file) == "text":
            return np.concatenate(list(read_text_table(file, None, str(name)))).squeeze()
        return np.array(_stored_array(file, str(name), None)[()], dtype=np.float64)


def read_column(name: str | Path, column: str, what: str) -> Array:
    """The numbers under one heading of a text table, whose other columns may hold anything."""
    with _rereadable(name, what) as file:
        if _kind(file) != "text":
            raise InputError(f"{what}.column: it serves text tables. Index the array instead.")
        pieces = read_text_table(file, OneColumn(CoordinateNames(1, {column: 1})), str(name))
        return np.concatenate(list(pieces))[:, 0]


def read_points(
    name: str | Path, coordinates: CoordinateNames | int, valued: bool = False, timed: bool = False
) -> Iterator[Array]:
    """Points as pieces of shape (rows, dim), in the file's order.

    If they are `timed` and the file has times, the next column has those. If they are `valued`, the
    last has u. `-` is the standard input.
    """
    if isinstance(coordinates, int):
        coordinates = CoordinateNames(coordinates)
    return (rows.points for rows in read_rows(name, coordinates, (), (), valued, timed))


@dataclass(frozen=True)
class Rows:
    """`points` are as `read_points` gives them, and `columns` are further ones by name."""

    points: Array
    columns: dict[str, Array]


def read_rows(
    name: str | Path,
    coordinates: CoordinateNames,
    further: Sequence[str],
    unnamed: Sequence[str],
    valued: bool,
    timed: bool,
    key: str | None = None,
    optional: Sequence[str] = (),
    lengths: Sequence[str] = (),
) -> Iterator[Rows]:
    """With those of the `further` columns that the table has. One without any names has the
    `unnamed` ones, right after the coordinates. `Wanted` explains `optional` and `lengths`."""

    def with_columns(columns: Iterable[str]) -> Wanted:
        names = coordinates.with_ranges({own: [[0, 1]] for own in columns})
        return Wanted(names, valued, timed, tuple(optional), tuple(lengths))

    with _rereadable(name, key or ("--against" if valued else "points")) as file:
        headings = _headings(file, str(name), with_columns([])) if further else []
        present = list(with_columns(further).further(headings, str(name)) if headings else unnamed)
        wanted, first = with_columns(present), coordinates.dim
        if _kind(file) == "text":
            pieces = read_text_table(file, wanted, str(name))
        else:
            pieces = _pieces(_stored_array(file, str(name), wanted), wanted, str(name))
        for piece in pieces:
            before, own, after = np.split(piece, [first, first + len(present)], 1)
            yield Rows(np.hstack([before, after]), dict(zip(present, own.T, strict=True)))


def _headings(file: Path, shown: str, wanted: Wanted) -> list[Heading]:
    if _kind(file) == "text":
        return header_of(file, wanted, shown)
    with suppress(OSError), h5py.File(file, "r", locking=False) as handle:
        names = _datasets(handle)
        return [Heading.of(own.rpartition("/")[2]) for own in names] if len(names) > 1 else []
    return []


def _datasets(handle: h5py.File) -> list[str]:
    names: list[str] = []
    handle.visititems(lambda n, item: names.append(n) if isinstance(item, h5py.Dataset) else None)
    return names


@contextmanager
def _rereadable(name: str | Path, what: str) -> Iterator[Path]:
    """A table's start is read more than once, so what comes through a pipe goes to a file first."""
    file = None if str(name) == "-" else existing_file(name, what)
    if file and file.is_file():
        yield file
        return
    with tempfile.TemporaryDirectory() as folder:
        opened = file.open("rb") if file else nullcontext(sys.stdin.buffer)
        with opened as source, (copy := Path(folder, "piped")).open("wb") as target:
            shutil.copyfileobj(source, target)
        yield copy


def _pieces(stored: Any, wanted: Wanted, name: str) -> Iterator[Array]:
    """An array without names has any times in its first column."""
    dim, width = wanted.dim, wanted.dim + wanted.valued
    order = list(range(width))
    if wanted.timed and stored.ndim == 2 and stored.shape[1] == width + 1:
        order, width = [*range(1, dim + 1), 0, *range(dim + 1, width + 1)], width + 1
        if not isinstance(stored, _Joined):
            log.warning(
                "%s has no names, so its first column is taken as t, and x follows. An exported "
                "model takes t last.",
                name,
            )
    if stored.ndim == 1 and width in (1, len(stored)):
        stored = np.asarray(stored).reshape(-1, width)
    if stored.ndim != 2 or stored.shape[1] != width or not stored.shape[0]:
        raise InputError(
            f"{name} holds an array of shape {stored.shape}. The problem has dim {dim}, so "
            f"give one row a point and {width} columns{', the last for u' * wanted.valued}."
        )
    rows = max(1, NUMBERS_PER_PIECE // width)
    for start in range(0, stored.shape[0], rows):
        yield np.array(stored[start : start + rows], dtype=np.float64)[:, order]


def _kind(file: Path) -> str:
    with file.open("rb") as raw:
        head = raw.read(8)
    if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise InputError(f"{file} is a workbook or an archive. Save it as .csv, .npy or .h5.")
    if head.startswith(b"\x93NUMPY") or file.suffix.lower() == ".npy":
        return "npy"
    return "h5" if head.startswith(b"\x89HDF") or file.suffix in (".h5", ".hdf5") else "text"


def _stored_array(file: Path, name: str, wanted: Wanted | None) -> Any:
    """An array that stays on disk until it is sliced."""
    try:
        if _kind(file) == "npy":
            stored = np.load(file, mmap_mode="r", allow_pickle=False)
        else:
            stored = _of_datasets(h5py.File(file, "r", locking=False), name, wanted)
    except InputError:
        raise
    except (OSError, ValueError, EOFError) as error:
        reason = "it is damaged or holds Python objects" if "pickle" in str(error) else error
        raise InputError(f"{name} cannot be read as an array of numbers: {reason}.") from None
    for part in stored.parts if isinstance(stored, _Joined) else [stored]:
        if part.dtype.kind not in "fiub":
            raise InputError(f"{name} holds {part.dtype} values. Save real numbers.")
    return stored


class _Joined:
    """Datasets side by side. One that holds a single number is repeated."""

    ndim = 2

    def __init__(self, parts: list[Any], name: str) -> None:
        self.parts, rows = parts, {len(own) for own in parts if own.size != 1} or {1}
        if len(rows) > 1 or any(own.ndim > 2 for own in parts):
            shapes = ", ".join(f"{own.name} {own.shape}" for own in parts)
            raise InputError(f"{name} has the datasets {shapes}. Give each one row a point.")
        self.shape = rows.pop(), sum(own.shape[1] if own.ndim == 2 else 1 for own in parts)

    def __getitem__(self, rows: slice) -> Array:
        count = len(range(self.shape[0])[rows])
        return np.column_stack(
            [np.full(count, np.ravel(own)) if own.size == 1 else own[rows] for own in self.parts]
        )


def _of_datasets(handle: h5py.File, file: str, wanted: Wanted | None) -> Any:
    """The points are one dataset, or one for each coordinate. Any t goes first, and u last."""
    if len(names := _datasets(handle)) == 1:
        return handle[names[0]]
    headings = [Heading.of(name.rpartition("/")[2]) for name in names]
    each = wanted and (wanted.dim > 1 or wanted.coordinates.sizes) and wanted.named(headings, file)
    others = [i for i, own in enumerate(headings) if own.name != "u" and not own.time_rank]
    whole = [i for word in ("points", "x") for i, own in enumerate(headings) if own.name == word]
    further = list(wanted.further(headings, file).values()) if wanted else []
    others = [i for i in others if i not in further]
    points = whole[:1] or (others if wanted and len(others) == 1 else [])
    points = each or (points and points + further)
    if not points:
        raise InputError(
            f"{file} has the datasets {names}. Keep one, or name the one to read 'points'."
        )
    if wanted is None:
        return handle[names[points[0]]]
    rest = [i for i in range(len(names)) if i not in points]
    time = time_column(headings, rest, True, file) if wanted.timed else []
    value = [i for i in rest if headings[i].name == "u"][:1] * wanted.valued
    if unused := [headings[i] for i in rest if i not in time + value]:
        log.warning("%s: %s.", file, left_out(unused, wanted.timed and not time))
    parts = [handle[names[i]] for i in time + points + value]
    if time or each or further:
        return _Joined(parts, file)
    return _Joined(parts, file)[:] if value else parts[0]
