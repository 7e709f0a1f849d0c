"""`martnet fit`."""

from dataclasses import asdict
from pathlib import Path

import numpy as np
import torch

from martnet_cli.base.atomic import write_json
from martnet_cli.base.device import choose_device
from martnet_cli.base.errors import InputError
from martnet_cli.cli.points import fixed_by, read_set, timed
from martnet_cli.cli.usage import parser
from martnet_cli.fitting.figure import draw_fit
from martnet_cli.fitting.fit import Fit, fit
from martnet_cli.fitting.misfit import Misfit
from martnet_cli.networks.model import Model
from martnet_cli.reading.tables import read_rows
from martnet_cli.training.folder import RunFolder

NOISE = "sigma"
"""The column of the measurements' deviations."""
OTHERWISE = "sigma_u"
"""Its name in a problem that has a coordinate or a range of that one."""


def run(words: list[str]) -> int:
    arguments = parser("fit").parse_intermixed_args(words)
    if (output := arguments.output) and output.suffix.lower() != ".json":
        raise InputError(f"-o: {output} would hold JSON. End its name in .json.")
    folder, device = RunFolder.open(arguments.run), choose_device(arguments.device)
    model, _ = folder.model(device)
    misfit = _read(model, arguments.data, arguments.set, arguments.time)
    problem = None if folder.record()["callables"] else folder.problem(device)
    found = fit(misfit, problem, folder.summary() or {}, arguments.seed)
    picture = output.with_suffix(".png") if output else folder.figures / "fit.png"
    print(_described(found, picture), flush=True)
    if output:
        write_json(output, asdict(found))
    draw_fit(misfit, found, picture)
    return 0


def _read(model: Model, file: str, words: list[str], time: float | None) -> Misfit:
    domain, names = model.domain, model.domain.coordinates
    given, has_time = read_set(words, names), domain.space is not domain
    noise = OTHERWISE if NOISE in names.columns() else NOISE
    pieces = list(read_rows(file, names.own, [*names.ranged, noise], (), True, has_time, "DATA"))
    columns = {key: np.hstack([own.columns[key] for own in pieces]) for key in pieces[0].columns}
    table = torch.from_numpy(np.vstack([own.points for own in pieces]))
    fixed = fixed_by(columns, given)
    sigma = fixed.pop(noise, None)
    return Misfit.of(model, timed(table[:, :-1], domain, time), fixed, table[:, -1], sigma)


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
