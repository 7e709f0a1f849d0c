"""A model's values at a user's points, and writing columns of them a piece at a time."""

import logging
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Literal, TextIO

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from martnet_cli.base.atomic import replacing
from martnet_cli.base.errors import InputError
from martnet_cli.base.hdf5 import created
from martnet_cli.jets.autograd import gradient_of
from martnet_cli.networks.model import Model
from martnet_cli.problem.controls import Controls
from martnet_cli.problem.problem import Problem

log = logging.getLogger(__name__)
Quantity = Literal["value", "log", "gradient", "log_gradient"]
SUFFIXES = (".csv", ".npy", ".h5", ".hdf5")


def column_name(index: int, symbol: str = "u") -> str:
    return f"{symbol}{index + 1}" if index else symbol


def predict(model: Model, x: Tensor, quantity: Quantity) -> Tensor:
    """(N, outputs), or (N, outputs, d) for a gradient. Points outside the domain give nan."""
    if not len(x):
        return predict(model, model.domain.center[None], quantity)[:0]
    inside = model.domain.contains(x.detach())
    x = torch.where(inside[:, None], x, model.domain.center)
    function = model.log_magnitude if quantity.startswith("log") else model
    parts = []
    for part in x.split(model.chunk):
        if quantity.endswith("gradient"):
            with torch.inference_mode(False), torch.enable_grad():
                tracked = part if part.requires_grad else part.detach().clone().requires_grad_()
                columns = function(tracked).unbind(1)
                parts.append(
                    torch.stack([gradient_of(u, tracked, x.requires_grad) for u in columns], 1)
                )
        else:
            parts.append(function(part))
    result = torch.cat(parts)
    return torch.where(inside.view(-1, *[1] * (result.ndim - 1)), result, torch.nan)


def controls_of(problem: Problem, asked_by: str) -> Controls:
    if problem.equation.controls is None:
        raise InputError(f"{asked_by}: this run's problem has no `controls`.")
    return problem.equation.controls


def best_controls(controls: Controls, model: Model, x: Tensor) -> Tensor:
    """(N, m). Points outside the domain give nan, and so do those where the model has no best."""
    found = x.new_full([len(x), controls.names.dim], torch.nan)
    inside, lost = model.domain.contains(x).nonzero()[:, 0], 0
    for rows in inside.split(model.chunk) if len(inside) else ():
        choice = controls.best(lambda y: model(y)[:, 0], x[rows])
        has_none = choice.unbounded.any(1, keepdim=True)
        found[rows] = choice.values.masked_fill(has_none, torch.nan)
        lost += int(has_none.sum())
    if lost:
        log.warning("At %d points the %s is infinite, and the controls nan.", lost, controls.word)
    return found


def check_output(file: Path | None) -> None:
    if file is not None and file.suffix.lower() not in SUFFIXES:
        raise InputError(f"-o: cannot tell the format of {file}. End it in .csv, .npy or .h5.")


def write_columns(
    names: list[str], pieces: Iterable[NDArray[np.float64]], file: Path | None
) -> None:
    """To standard output as CSV, or to a file that appears only when it is whole."""
    if file is None:
        _write_csv(names, pieces, sys.stdout)
        return
    with replacing(file) as scratch:
        if file.suffix.lower() == ".csv":
            with scratch.open("w", encoding="utf-8") as stream:
                _write_csv(names, pieces, stream)
        elif file.suffix.lower() == ".npy":
            _write_npy(len(names), pieces, scratch)
        else:
            _write_h5(names, pieces, scratch)


def _write_csv(names: list[str], pieces: Iterable[NDArray[np.float64]], stream: TextIO) -> None:
    header = ",".join(names) + "\n"
    for piece in pieces:
        stream.write(header + "".join(",".join(map(repr, row)) + "\n" for row in piece.tolist()))
        header = ""


def _write_npy(columns: int, pieces: Iterable[NDArray[np.float64]], file: Path) -> None:
    """NumPy pads its header so that the number of rows can be filled in afterwards."""
    rows, header = 0, {"descr": "<f8", "fortran_order": False}
    with file.open("wb") as stream:
        np.lib.format.write_array_header_1_0(stream, header | {"shape": (rows, columns)})
        for piece in pieces:
            stream.write(piece.astype("<f8").tobytes())
            rows += len(piece)
        stream.seek(0)
        np.lib.format.write_array_header_1_0(stream, header | {"shape": (rows, columns)})


def _write_h5(names: list[str], pieces: Iterable[NDArray[np.float64]], file: Path) -> None:
    with created(file, track_order=True) as handle:
        columns = [
            handle.create_dataset(n, (0,), "f8", maxshape=(None,), chunks=(4096,)) for n in names
        ]
        for piece in pieces:
            for column, values in zip(columns, piece.T, strict=True):
                column.resize((len(column) + len(values),))
                column[len(column) - len(values) :] = values
