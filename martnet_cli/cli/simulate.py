"""`martnet simulate`."""

import argparse

import torch
from torch import Tensor

from martnet_cli.base.deadline import Deadline
from martnet_cli.base.device import choose_device
from martnet_cli.base.errors import InputError
from martnet_cli.base.random import DeviceRandom, Random
from martnet_cli.cli.points import points_in, read_set
from martnet_cli.cli.usage import parser
from martnet_cli.evaluation.policy import control_side, no_reading, run_policy, run_until_exit
from martnet_cli.methods.common.bounds import MARGIN, PriceBounds, standard_error
from martnet_cli.methods.dated.bounds import bounds_at
from martnet_cli.methods.dated.defects import Defects
from martnet_cli.methods.dated.work import MIN_FOR_BOUNDS
from martnet_cli.networks.coverage import Guesses
from martnet_cli.networks.dated import Dated
from martnet_cli.networks.model import Model
from martnet_cli.problem.problem import Problem
from martnet_cli.problem.ranges import with_parameters
from martnet_cli.training.folder import RunFolder

NUMBERS_AT_ONCE = 1_000_000
_SIDES = {1: "a lower", -1: "an upper"}


def run(words: list[str]) -> int:
    arguments = parser("simulate").parse_args(words)
    if arguments.paths < 2 or arguments.steps < 2:
        raise InputError("--paths, --steps: give at least 2 of each.")
    folder, device = RunFolder.open(arguments.run), choose_device(arguments.device)
    problem, (model, _) = folder.problem(device), folder.model(device)
    random = DeviceRandom(device, "simulate", arguments.seed)
    if model.domain.spec.get("only_far") or not (problem.time or problem.equation.is_steered):
        raise InputError(
            f"{folder.path}: simulate needs u over time, or a control, and this run has neither. "
            "`martnet verify` checks a steady one along paths."
        )
    starts = _starts(problem, model, arguments, random)
    if reason := no_reading(problem, starts, random):
        print(f"This equation has no reading as a control or stopping problem: {reason}.")
        print("`martnet verify` checks it along paths.")
        return 0
    for y in starts:
        when = f"t = {float(y[-1]):.6g}, " if problem.time else ""
        print(f"at {when}{problem.coordinates.show(y[: problem.dim])}")
        rows = {"u": f"{float(model.evaluate(y[None])):.8g}"}
        for name, text in (rows | _outcomes(problem, model, y, arguments, random)).items():
            print(f"  {name:<14}{text}")
    print(_meaning(problem, starts, random))
    bias = "" if model.has(Dated) else f", and the bias of --steps {arguments.steps}"
    print(f"That is up to the standard error{bias}.")
    return 0


def _starts(
    problem: Problem, model: Model, arguments: argparse.Namespace, random: Random
) -> Tensor:
    if file := arguments.points:
        starts = torch.cat(list(points_in(file, model, arguments.set)))
        if not (inside := model.domain.inside(starts)).any():
            raise InputError(f"--points: none of {file} lies inside the domain.")
        return starts[inside]
    names, time, x = problem.coordinates, problem.time, problem.region.deepest[None]
    if time:
        middle = time.region.deepest[None] if time.point is None else time.point[None]
        x = middle if problem.domain.inside(middle) else time.draw(1, random)
    x = with_parameters(x[:, : names.moving], read_set(arguments.set, names), names, "Use --set.")
    y = time.at(x, time.length) if time else x
    Guesses(model).add(y).warn()
    return y


def _outcomes(
    problem: Problem, model: Model, y: Tensor, arguments: argparse.Namespace, random: Random
) -> dict[str, str]:
    if dated := model.leaf(Dated):
        defects = Defects.to_judge(problem, dated)
        bounds = bounds_at(defects, y, arguments.paths, MIN_FOR_BOUNDS, random, Deadline())
        return _bracketed(bounds, dated.side)
    follow = run_policy if problem.time else run_until_exit
    copies = y.repeat(arguments.paths, 1).split(1 + NUMBERS_AT_ONCE // len(y))
    found = [follow(problem, model, own, arguments.steps, random) for own in copies]
    cost, duals = torch.cat([own.cost for own in found]), [own.dual for own in found]
    if duals[0] is None:
        return {"mean cost": _mean(float(cost.mean()), standard_error(cost))}
    dual, side = torch.cat([own for own in duals if own is not None]), problem.horizon.side
    return _bracketed(PriceBounds.of(cost, dual, side), side)


def _bracketed(bounds: PriceBounds, side: int) -> dict[str, str]:
    ends = [_mean(bounds.lower, bounds.lower_error), _mean(bounds.upper, bounds.upper_error)]
    (cost, dual), (low, high) = ends[::side], bounds.bracket
    width = 2 * (high - low) / (abs(high + low) + 1e-300)
    margin = f"with {MARGIN} standard errors on either side"
    bracket = f"{low:.6g} to {high:.6g}   ({width:.2%} wide, {margin})"
    return {"mean cost": cost, "dual bound": dual, "bracket": bracket}


def _mean(value: float, error: float) -> str:
    return f"{value:.8g} +- {error:.1e} (standard error)"


def _meaning(problem: Problem, y: Tensor, random: Random) -> str:
    if problem.equation.is_steered:
        side = control_side(problem, y, random)
        return f"The control's mean cost is {_SIDES[side]} bound of the true u."
    if side := problem.horizon.side:
        return (
            f"The rule's mean is {_SIDES[side]} bound of the true u, the dual {_SIDES[-side]} one."
        )
    return "There is nothing to control or stop, so the mean cost is the true u."
