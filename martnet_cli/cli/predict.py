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
from martnet_cli.geometry.space_time import SpaceTime, with_time
from martnet_cli.networks.coverage import uncovered, warn_uncovered
from martnet_cli.networks.model import Model
from martnet_cli.reading.tables import read_points
from martnet_cli.reporting.grid import Grid, write_vtu
from martnet_cli.reporting.predictions import (
    best_controls,
    check_output,
    column_name,
    controls_of,
    predict,
    write_columns,
)
from martnet_cli.training.folder import RunFolder

log = logging.getLogger(__name__)


def timed(x: torch.Tensor, domain: Domain, time: float | None) -> torch.Tensor:
    """Points of the model's domain. Those that lack a time get this one, or the far end."""
    if not isinstance(domain, SpaceTime):
        if time is not None:
            raise InputError("--time: this run's problem has no time. Leave it out.")
        return x
    if x.shape[1] < domain.dim:
        return with_time(x, domain.far if time is None else time)
    if time is not None:
        raise InputError("--time: the points have a column t. Leave out one of the two.")
    return x


def points_in(
    file: str, model: Model, output: Path | None, time: float | None = None
) -> Iterator[torch.Tensor]:
    """The file's points in pieces, with warnings at the end for those where u is not known."""
    if output and output.resolve() == Path(file).expanduser().resolve():
        raise InputError(f"-o: {output} is the file of points. Choose another name.")
    domain, outside, far, total = model.domain, 0, 0, 0
    for piece in read_points(file, domain.coordinates, timed=domain.space is not domain):
        if not total and time is None and piece.shape[1] < domain.dim:
            log.info("The points have no column t, so they are taken at the far end of time.")
        x = timed(torch.from_numpy(piece).to(domain.device), domain, time)
        inside = domain.contains(x)
        outside, far = outside + int((~inside).sum()), far + int(uncovered(model, x)[inside].sum())
        total += len(x)
        yield x
    if outside:
        times = ", outside its times" * (domain.space is not domain)
        log.warning(
            "%d of %d points are outside the domain%s or not finite, and give nan.",
            outside,
            total,
            times,
        )
    warn_uncovered(model, far, total)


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
    folder, device = RunFolder.open(arguments.run), choose_device(arguments.device)
    model, _ = folder.model(device)
    dim, places = model.domain.space.dim, model.domain.coordinates.columns()
    names = ["log_" * arguments.log + column_name(index) for index in range(model.spec["outputs"])]
    if arguments.gradient:
        names += [f"d{name}_d{place}" for name in names for place in places]
    controls = controls_of(folder.problem(device), "--control") if arguments.control else None
    names += controls.names.columns() if controls else []

    def columns(x: torch.Tensor) -> NDArray[np.float64]:
        found = [predict(model, x, "log" if arguments.log else "value")]
        if arguments.gradient:
            found.append(
                predict(model, x, "log_gradient" if arguments.log else "gradient")[
                    ..., :dim
                ].flatten(1)
            )
        if controls:
            found.append(best_controls(controls, model, x))
        return torch.cat(found, 1).cpu().numpy()

    if not on_grid:
        write_columns(
            names, map(columns, points_in(arguments.points, model, output, arguments.time)), output
        )
        return 0
    grid = Grid.over(model, arguments.grid, arguments.axes, arguments.at)
    x = timed(grid.x, model.domain, arguments.time)
    if isinstance(domain := model.domain, SpaceTime):
        start, end = sorted([domain.given, domain.far])
        if not start <= float(x[0, -1]) <= end:
            log.warning("--time is outside this run's times, %g to %g, and gives nan.", start, end)
    warn_uncovered(model, int(uncovered(model, x).sum()), len(x))
    if as_vtu:
        write_vtu(grid, names, columns(x), output)
    else:
        table = x[:, :dim]
        if arguments.time is not None and output and output.suffix.lower() == ".npy":
            log.info("%s has t in its first column, where martnet reads it.", output)
            places, table = ["t", *places], x.roll(1, 1)
        elif arguments.time is not None:
            places, table = [*places, "t"], x
        write_columns([*places, *names], [np.hstack([table.cpu().numpy(), columns(x)])], output)
    return 0
