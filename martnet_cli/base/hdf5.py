"""Creating HDF5 files."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py


@contextmanager
def created(file: Path, **options: Any) -> Iterator[Any]:
    """Through a Python file object, a full disk is an ordinary OSError. Under Python 3.13, h5py
    buries it under a SystemError as it closes the file. Chunks are not cached, since HDF5 crashes
    if it fails to flush them while closing."""
    try:
        with file.open("wb+") as raw, h5py.File(raw, "w", rdcc_nbytes=0, **options) as handle:
            yield handle
    except SystemError as error:
        cause: BaseException | None = error
        while cause and not isinstance(cause, OSError):
            cause = cause.__cause__ or cause.__context__
        raise cause or error from None
