"""Tables of numbers from `.npy`, `.h5` and text, read in pieces."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from martnet_cli.base.errors import InputError
from martnet_cli.reading.text import existing_file
from martnet_cli.reading.text_table import read_text_table

Array = NDArray[np.float64]
NUMBERS_PER_PIECE = 1 << 18


def read_array(name: str | Path, what: str) -> Array:
    """A parameter's values. In text, one row or one column is a vector, and one cell a number."""
    file = existing_file(name, what)
    if _kind(file) == "text":
        return np.concatenate(list(read_text_table(file, None))).squeeze()
    return np.array(_stored_array(file)[()], dtype=np.float64)


def read_points(
    name: str | Path, dim: int, valued: bool = False, timed: bool = False
) -> Iterator[Array]:
    """Points as pieces of shape (rows, dim), in the file's order.

    If they are `timed` and the file has times, the next column has those. If they are `valued`, the
    last has u. An array has its times in a first column.
    """
    file, width = existing_file(name, "--against" if valued else "points"), dim + valued
    if _kind(file) == "text":
        yield from read_text_table(file, dim, valued, timed)
        return
    stored = _stored_array(file, valued)
    order = list(range(width))
    if timed and stored.ndim == 2 and stored.shape[1] == width + 1:
        order, width = [*range(1, dim + 1), 0, *range(dim + 1, width + 1)], width + 1
    if stored.ndim == 1 and width in (1, len(stored)):
        stored = np.asarray(stored).reshape(-1, width)
    if stored.ndim != 2 or stored.shape[1] != width or not len(stored):
        raise InputError(
            f"{file} holds an array of shape {stored.shape}. The problem has dim {dim}, so "
            f"give one row a point and {width} columns{', the last for u' * valued}."
        )
    rows = max(1, NUMBERS_PER_PIECE // width)
    for start in range(0, len(stored), rows):
        yield np.array(stored[start : start + rows], dtype=np.float64)[:, order]


def _kind(file: Path) -> str:
    with file.open("rb") as raw:
        head = raw.read(8)
    if head.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")):
        raise InputError(f"{file} is a workbook or an archive. Save it as .csv, .npy or .h5.")
    if head.startswith(b"\x93NUMPY") or file.suffix.lower() == ".npy":
        return "npy"
    return "h5" if head.startswith(b"\x89HDF") or file.suffix in (".h5", ".hdf5") else "text"


def _stored_array(file: Path, valued: bool = False) -> Any:
    """An array that stays on disk until it is sliced."""
    try:
        if _kind(file) == "npy":
            stored = np.load(file, mmap_mode="r", allow_pickle=False)
        else:
            stored = _only_dataset(h5py.File(file, "r", locking=False), file, valued)
    except InputError:
        raise
    except (OSError, ValueError, EOFError) as error:
        reason = "it is damaged or holds Python objects" if "pickle" in str(error) else error
        raise InputError(f"{file} cannot be read as an array of numbers: {reason}.") from None
    if stored.dtype.kind not in "fiub":
        raise InputError(f"{file} holds {stored.dtype} values. Save real numbers.")
    return stored


def _only_dataset(handle: h5py.File, file: Path, valued: bool) -> Any:
    """The points' dataset. If they are `valued` and one is named u, that joins it."""
    names: list[str] = []
    handle.visititems(lambda n, item: names.append(n) if isinstance(item, h5py.Dataset) else None)
    apart = valued and "u" in names and len(names) > 1
    names = [name for name in names if not (apart and name == "u")]
    chosen = names if len(names) == 1 else [name for name in ("points", "x") if name in names]
    if not chosen:
        raise InputError(
            f"{file} has the datasets {names}. Keep one, or name the one to read 'points'."
        )
    return np.column_stack([handle[chosen[0]], handle["u"]]) if apart else handle[chosen[0]]
