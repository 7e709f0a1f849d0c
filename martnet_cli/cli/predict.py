"""`martnet predict`."""

import logging
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray

from martnet_cli.base.device import choose_device
from martnet_cli.base.errors import InputError
from martnet_cli.cli.usage import parser
from martnet_cli.geometry.domain import Domain
from martnet_cli.reading.tables import read_points
from martnet_cli.reporting.grid import Grid, write_vtu
from martnet_cli.reporting.predictions import check_output, column_name, predict, write_columns
from martnet_cli.training.folder import RunFolder


def points_in(file: str, domain: Domain, output: Path | None) -> Iterator[torch.Tensor]:
    """The file's points in pieces, with one warning at the end for those outside the domain."""
    if output and output.resolve() == Path(file).expanduser().resolve():
        raise InputError(f"-o: {output} is the file of points. Choose another name.")
    outside = total = 0
    for piece in read_points(file, domain.dim):
        x = torch.from_numpy(piece).to(domain.device)
        outside, total = outside + int((~domain.contains(x)).sum()), total + len(x)
        yield x
    if outside:
        logging.getLogger(__name__).warning(
            "%d of %d points are outside the domain or not finite, and give nan.", outside, total
        )


def run(words: list[str]) -> int:
    arguments = parser("predict").parse_intermixed_args(words)
    output, on_grid = arguments.output, arguments.grid is not None
    if on_grid == (arguments.points is not None):
        raise InputError("POINTS: give either a file of points or --grid N.")
    as_vtu = output is not None and output.suffix.lower() == ".vtu"
    if not on_grid and (as_vtu or arguments.axes or arguments.at):
        raise InputError("--grid: a .vtu file, --axes and --at need it, in place of POINTS.")
    if not as_vtu:
        check_output(output)
    model, _ = RunFolder.open(arguments.run).model(choose_device(arguments.device))
    names = ["log_" * arguments.log + column_name(index) for index in range(model.spec["outputs"])]
    if arguments.gradient:
        names += [f"d{name}_dx{axis}" for name in names for axis in range(model.domain.dim)]

    def columns(x: torch.Tensor) -> NDArray[np.float64]:
        found = [predict(model, x, "log" if arguments.log else "value")]
        if arguments.gradient:
            found.append(
                predict(model, x, "log_gradient" if arguments.log else "gradient").flatten(1)
            )
        return torch.cat(found, 1).cpu().numpy()

    if not on_grid:
        write_columns(
            names, map(columns, points_in(arguments.points, model.domain, output)), output
        )
        return 0
    grid = Grid.over(model, arguments.grid, arguments.axes, arguments.at)
    if as_vtu:
        write_vtu(grid, names, columns(grid.x), output)
    else:
        table = np.hstack([grid.x.cpu().numpy(), columns(grid.x)])
        write_columns([*(f"x{axis}" for axis in range(model.domain.dim)), *names], [table], output)
    return 0
