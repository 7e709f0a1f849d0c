"""`martnet predict`."""

import argparse
import logging
from typing import TYPE_CHECKING

import numpy as np
import torch
from numpy.typing import NDArray

from martnet_cli.base.device import choose_device
from martnet_cli.base.errors import InputError
from martnet_cli.cli.output import check_replaceable
from martnet_cli.cli.points import points_in, read_set, timed
from martnet_cli.cli.usage import parser
from martnet_cli.geometry.space_time import SpaceTime
from martnet_cli.networks.coverage import Guesses
from martnet_cli.networks.members import Members
from martnet_cli.networks.model import Model
from martnet_cli.problem.problem import Problem
from martnet_cli.refining.watch import Watch, check_limits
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

if TYPE_CHECKING:
    from martnet_cli.refining.walkers import Walker

log = logging.getLogger(__name__)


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
    check_replaceable(output, arguments.points)
    watch = _watch(arguments)
    folder, device = RunFolder.open(arguments.run), choose_device(arguments.device)
    model, _ = folder.model(device)
    problem = folder.problem(device) if arguments.control or arguments.refine else None
    table = _Table(model, problem, arguments, watch)
    if on_grid:
        _on_grid(table, arguments, as_vtu)
    else:
        pieces = points_in(arguments.points, model, arguments.set, arguments.time)
        if arguments.refine:  # all the points share the time
            pieces = iter([torch.cat(list(pieces))])
        write_columns(table.names, map(table.columns, pieces), output)
    watch.pass_on_signal()
    return 0


def _watch(arguments: argparse.Namespace) -> Watch:
    check_limits(arguments.refine, arguments.max_seconds, ("--refine", "--max-seconds"))
    if arguments.max_seconds and not arguments.refine:
        raise InputError("--max-seconds: it bounds the work of --refine. Add that, or remove this.")
    if arguments.log and arguments.refine:
        raise InputError("--log: --refine corrects u itself. Leave out one of the two.")
    return Watch(arguments.max_seconds)


class _Table:
    """The columns that the flags ask for."""

    def __init__(
        self, model: Model, problem: Problem | None, arguments: argparse.Namespace, watch: Watch
    ) -> None:
        self.model, self.arguments, self.watch = model, arguments, watch
        self.controls = controls_of(problem, "--control") if problem and arguments.control else None
        self.walker: Walker | None = None
        if problem and arguments.refine:
            from martnet_cli.refining.points import refinable  # slow to import, and seldom needed

            self.walker = refinable(problem, model)
        places, count = model.domain.coordinates.columns(), model.spec["outputs"]
        names = ["log_" * arguments.log + column_name(index) for index in range(count)]
        slopes = [f"d{name}_d{place}" for name in names for place in places if arguments.gradient]
        if self.walker:
            names += ["uncertainty", *["lower", "upper"] * self.walker.is_bracket]
            slopes += [f"{name}_uncertainty" for name in slopes]
        self.names = names + slopes
        for own in self.controls.names.columns() if self.controls else []:
            self.names.append(f"control_{own}" if own in self.names else own)
        if model.has(Members):
            self.names += [column_name(index, "lam") for index in range(count)]

    def columns(self, x: torch.Tensor) -> NDArray[np.float64]:
        found = self._refined(self.walker, x) if self.walker else self._predicted(x)
        if self.controls:
            found.append(best_controls(self.controls, self.model, x))
        if members := self.model.leaf(Members):
            found.append(members.eigenvalues(x[:, self.model.domain.moving :]))
        return torch.cat(found, 1).cpu().numpy()

    def _predicted(self, x: torch.Tensor) -> list[torch.Tensor]:
        model, in_logs = self.model, self.arguments.log
        found = [predict(model, x, "log" if in_logs else "value")]
        if self.arguments.gradient:
            slopes = predict(model, x, "log_gradient" if in_logs else "gradient")
            found.append(slopes[..., : model.domain.space.dim].flatten(1))
        return found

    def _refined(self, walker: "Walker", x: torch.Tensor) -> list[torch.Tensor]:
        from martnet_cli.refining.points import refine

        own = self.arguments
        values, errors = refine(walker, x, own.refine, self.watch, own.seed, own.gradient)
        u, error = values[:, :1], errors[:, :1]
        return [u, error, *[u - error, u + error] * walker.is_bracket, values[:, 1:], errors[:, 1:]]


def _on_grid(table: _Table, arguments: argparse.Namespace, as_vtu: bool) -> None:
    model, output, names, columns = table.model, arguments.output, table.names, table.columns
    dim, places = model.domain.space.dim, model.domain.coordinates.columns()
    given = read_set(arguments.set, model.domain.coordinates)
    grid = Grid.over(model, arguments.grid, arguments.axes, arguments.at, given)
    moving = model.domain.space.moving
    x = torch.cat([grid.x, timed(grid.x[:, :moving], model.domain, arguments.time)[:, moving:]], 1)
    if isinstance(domain := model.domain, SpaceTime):
        start, end = sorted([domain.given, domain.far])
        if not start <= float(x[0, -1]) <= end:
            log.warning("--time is outside this run's times, %g to %g, and gives nan.", start, end)
    Guesses(model).add(x).warn()
    if as_vtu:
        write_vtu(grid, names, columns(x), output)
    else:
        where = x[:, :dim]
        if arguments.time is not None and output and output.suffix.lower() == ".npy":
            log.info("%s has t in its first column, where martnet reads it.", output)
            places, where = ["t", *places], x.roll(1, 1)
        elif arguments.time is not None:
            places, where = [*places, "t"], x
        write_columns([*places, *names], [np.hstack([where.cpu().numpy(), columns(x)])], output)
