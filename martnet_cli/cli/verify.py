"""`martnet verify`."""

import argparse
import logging
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray

from martnet_cli.base.device import choose_device
from martnet_cli.base.errors import InputError
from martnet_cli.base.random import DeviceRandom
from martnet_cli.cli.output import check_replaceable
from martnet_cli.cli.points import pieces_of, points_in
from martnet_cli.cli.usage import parser
from martnet_cli.estimate.effort import THOROUGH
from martnet_cli.estimate.equation import NoEstimateError
from martnet_cli.estimate.field import ErrorField
from martnet_cli.evaluation.dated import DatedErrors
from martnet_cli.evaluation.describe import FLOATING_NOTE
from martnet_cli.evaluation.estimate import LOST_IN_NOISE, estimate_error, has_estimate
from martnet_cli.evaluation.table import compare
from martnet_cli.methods.conditional.errors import error_field
from martnet_cli.networks.coverage import Guesses
from martnet_cli.networks.dated import Dated
from martnet_cli.networks.model import Model
from martnet_cli.problem.problem import Problem
from martnet_cli.problem.traits import is_floating
from martnet_cli.reporting.closing import worst_time
from martnet_cli.reporting.predictions import check_output, predict, write_columns
from martnet_cli.training.folder import RunFolder

log = logging.getLogger(__name__)
TIMED_POINTS = 128


def run(words: list[str]) -> int:
    arguments = parser("verify").parse_args(words)
    check_output(arguments.output)
    check_replaceable(arguments.output, arguments.points)
    if arguments.paths is not None and arguments.paths < 2:
        raise InputError("--paths: give at least 2.")
    if arguments.output and not arguments.points:
        raise InputError("-o: it writes the table of --points. Add --points FILE.")
    if arguments.set and not (arguments.points or arguments.against):
        raise InputError("--set: the estimate is for the whole family. Add --points FILE.")
    folder, device = RunFolder.open(arguments.run), choose_device(arguments.device)
    if arguments.against:
        if arguments.points or arguments.paths:
            raise InputError("--against: it draws no paths. Leave out --points and --paths.")
        _against(folder, arguments.against, arguments.set, device)
        return 0
    problem, (model, _) = folder.problem(device), folder.model(device, warn=False)
    try:
        if not has_estimate(problem) or (arguments.points and problem.is_density):
            raise NoEstimateError(
                "it is defined for boundary value problems only. An eigenvalue's standard error "
                "and uncertainty are in summary.json"
            )
        if arguments.points:
            names = ["u", "feynman_kac", "standard_error"]
            write_columns(names, _at_points(problem, model, arguments), arguments.output)
            return 0
    except NoEstimateError as reason:
        print(f"There is no error estimate, because {reason}.")
        return 0
    effort = replace(THOROUGH, repeats=arguments.paths or THOROUGH.repeats)
    if problem.time:
        effort = replace(effort, points=TIMED_POINTS)
    found = estimate_error(problem, model, effort, arguments.seed)
    lines, paths = found["notes"], ""
    if problem.time:
        paths = " at the far end"
    elif set(lines) <= {LOST_IN_NOISE} and not problem.is_density:
        paths = f", from {effort.points * effort.repeats:,} fresh paths"
    if found["error_estimate"] is not None:
        lines = [
            f"error_estimate {found['error_estimate']:.2e}",
            f"This is the relative L2 error{paths}.",
            *lines,
        ]
    if "bounds" in found:
        lines[1] = "This is half the bracket of the two bounds, over the value."
    if (over_time := found.get("error_estimate_all_times")) is not None:
        lines.insert(2, f"Over all times it is {over_time:.2e}{worst_time(found['worst_time'])}.")
    print("\n".join([*lines, *(f"Warning: {warning}" for warning in found.get("warnings", []))]))
    return 0


def _against(folder: RunFolder, file: str, words: list[str], device: torch.device) -> None:
    """It needs no problem, so it serves a run with Python callables too."""
    model, state = folder.model(device, warn=False)
    if folder.record()["callables"]:
        floating = FLOATING_NOTE in (folder.summary() or {}).get("notes", [])
    else:
        floating = is_floating(folder.problem(device))
    domain, pieces = model.domain, list(pieces_of(file, model.domain, words, valued=True))
    found = compare(model, pieces, floating, free_scale=bool(state["eigenvalues"]))
    print(f"rel_l2 {found.rel_l2:.2e}\nmax_abs {found.max_abs:.2e}")
    place = domain.coordinates.show(found.worst)
    print(f"These are over {found.rows:,} points. The largest is at {place}.")
    if floating:
        print("u is fixed only up to a constant, so both means were removed.")
    if state["eigenvalues"]:
        print("The ground state was given the scale that fits the table best.")
    if domain.coordinates.ranges:
        Guesses(model).add(torch.cat(pieces)[:, :-1]).warn()
    if found.skipped:
        total = found.rows + found.skipped
        log.warning("%d of %d rows are outside the domain or not finite.", found.skipped, total)


def _at_points(
    problem: Problem, model: Model, arguments: argparse.Namespace
) -> Iterator[NDArray[np.float64]]:
    """The model serves as a control variate: the paths estimate only what it gets wrong."""
    effort = replace(THOROUGH, repeats=arguments.paths or 2048)
    random = DeviceRandom(problem.device, "points", arguments.seed)
    field: ErrorField | DatedErrors = (
        DatedErrors(problem, dated, replace(effort, points=1), random)
        if (dated := model.leaf(Dated))
        else error_field(problem, model, effort, random)
    )
    if is_floating(problem):
        raise NoEstimateError("u is fixed only up to a constant, so it has no Feynman-Kac value")
    if not problem.equation.is_linear:
        log.warning(
            "The equation is nonlinear, so these values linearise it about the run's solution."
        )
        found = estimate_error(problem, model, replace(effort, points=64, repeats=32), 0)
        if found["error_estimate"] is None:
            raise NoEstimateError(found["error_estimate_reason"])
    for piece in points_in(arguments.points, model, arguments.set):
        for x in piece.split(max(1, min(32_768, 1_000_000 // problem.dim) // effort.repeats)):
            u = predict(model, x, "value")[:, 0]
            samples = x.new_full([len(x), effort.repeats], torch.nan)
            if (rows := u.isfinite()).any():
                start = x[rows]
                if problem.domain.bounded:
                    start[:, : problem.dim] = problem.region.nudged_inside(start[:, : problem.dim])
                samples[rows] = field.samples(start, effort.repeats)
            columns = [u, u - samples.mean(1), samples.std(1) / effort.repeats**0.5]
            yield torch.stack(columns, 1).cpu().numpy()
