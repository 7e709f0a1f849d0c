"""`martnet fit`."""

import argparse
import logging
from dataclasses import asdict
from itertools import chain, count
from pathlib import Path

import numpy as np
import torch

from martnet_cli.base.atomic import write_json
from martnet_cli.base.device import choose_device
from martnet_cli.base.errors import InputError
from martnet_cli.cli.output import check_replaceable
from martnet_cli.cli.points import fixed_by, read_set, timed
from martnet_cli.cli.usage import parser
from martnet_cli.fitting.figure import draw_fit
from martnet_cli.fitting.fit import Fit, fit
from martnet_cli.fitting.misfit import Misfit
from martnet_cli.networks.model import Model
from martnet_cli.reading.tables import read_rows
from martnet_cli.reporting.canvas import is_own_figure
from martnet_cli.training.folder import RunFolder

log = logging.getLogger(__name__)
NOISE = "sigma"
"""The column of the measurements' deviations."""
OTHERWISE = "sigma_u"
"""Its other name, for a problem that has a coordinate or a range of that one."""


def run(words: list[str]) -> int:
    arguments = parser("fit").parse_intermixed_args(words)
    if (output := arguments.output) and output.suffix.lower() != ".json":
        raise InputError(f"-o: {output} would hold JSON. End its name in .json.")
    check_replaceable(output, arguments.data)
    folder, device = RunFolder.open(arguments.run), choose_device(arguments.device)
    model, _ = folder.model(device)
    misfit = _read(model, arguments)
    problem = None if folder.record()["callables"] else folder.problem(device)
    found = fit(misfit, problem, folder.summary() or {}, arguments.seed)
    picture = _picture_beside(output) if output else folder.figures / "fit.png"
    print(_described(found, picture), flush=True)
    if output:
        write_json(output, asdict(found))
    draw_fit(misfit, found, picture)
    return 0


def _read(model: Model, arguments: argparse.Namespace) -> Misfit:
    domain, names, file = model.domain, model.domain.coordinates, arguments.data
    given, has_time = read_set(arguments.set, names), domain.space is not domain
    noises = [own for own in (NOISE, OTHERWISE) if own not in names.columns()]
    further, ranged = [*names.ranged, *noises], list(names.ranged)
    pieces = list(read_rows(file, names.own, further, (), True, has_time, "DATA", ranged))
    columns = {key: np.hstack([own.columns[key] for own in pieces]) for key in pieces[0].columns}
    table = torch.from_numpy(np.vstack([own.points for own in pieces]))
    noises = [own for own in noises if own in columns]
    if NOISE in names.ranged and NOISE in columns and not noises:
        if arguments.sigma is None and NOISE not in given:
            raise InputError(
                f"{file}: its column sigma may be the measurements' deviation, or the problem's "
                "parameter sigma. Say which, by --sigma noise or --sigma parameter."
            )
        noises = [NOISE] * (arguments.sigma != "parameter")
    if len(noises) > 1:
        raise InputError(f"{file}: sigma and sigma_u both give the deviation. Keep one.")
    sigma = torch.from_numpy(columns.pop(noises[0])) if noises else None
    if columns:
        log.info("The table's columns fix %s.", ", ".join(columns))
    x = timed(table[:, :-1], domain, arguments.time)
    return Misfit.of(model, x, fixed_by(columns, given), table[:, -1], sigma)


def _picture_beside(output: Path) -> Path:
    """The user named the JSON file alone, so a picture of anyone else's is never replaced."""
    numbered = (output.with_name(f"{output.stem}-{number}.png") for number in count(2))
    names = chain([output.with_suffix(".png")], numbered)
    return next(own for own in names if not own.exists() or is_own_figure(own))


def _described(found: Fit, picture: Path) -> str:
    rows = [
        (key, f"{value:.8g} +- {found.standard_errors[key]:.2g}")
        for key, value in found.parameters.items()
    ]
    rows.append(("residual", f"{found.residual:.2g} (RMS over {found.rows:,} rows)"))
    if found.own_error is not None:
        rows.append(("own error", f"{found.own_error:.2g} (of the solution, at those rows)"))
    rows.append(("figure", str(picture)))
    lines = ["Each +- is one standard error, from the noise and from the solution's own error."]
    lines += [f"  {name:<15} {text}" for name, text in rows]
    return "\n".join([*lines, *(f"Warning: {own}" for own in found.warnings)])
