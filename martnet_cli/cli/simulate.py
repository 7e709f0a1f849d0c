"""`martnet simulate`."""

import torch
from torch import Tensor

from martnet_cli.base.device import choose_device
from martnet_cli.base.errors import InputError, show_point
from martnet_cli.base.random import Random
from martnet_cli.cli.predict import points_in
from martnet_cli.cli.usage import parser
from martnet_cli.evaluation.policy import curvature_sign, no_reading, run_policy
from martnet_cli.networks.field import Field
from martnet_cli.problem.problem import Problem
from martnet_cli.training.folder import RunFolder

NUMBERS_AT_ONCE = 1_000_000
MARGIN = 2
"""The bracket is widened by this many standard errors."""


def run(words: list[str]) -> int:
    arguments = parser("simulate").parse_args(words)
    if arguments.paths < 2 or arguments.steps < 2:
        raise InputError("--paths, --steps: give at least 2 of each.")
    folder, device = RunFolder.open(arguments.run), choose_device(arguments.device)
    problem, (model, _) = folder.problem(device), folder.model(device)
    time, random = problem.time, Random(device, "simulate", arguments.seed)
    if time is None or not isinstance(model, Field) or model.domain.spec["only_far"]:
        raise InputError(
            f"{folder.path}: simulate needs u over time, and this run has none. `martnet verify` "
            "checks a steady one along paths."
        )
    middle = time.region.deepest[None] if time.point is None else time.point[None]
    starts = time.at(middle if problem.domain.inside(middle) else time.draw(1, random), time.length)
    if arguments.points:
        starts = torch.cat(list(points_in(arguments.points, model, None)))
        starts = starts[model.domain.inside(starts)]
    if reason := no_reading(problem, starts, random):
        print(f"This equation has no reading as a control or stopping problem: {reason}.")
        print("`martnet verify` checks it along paths.")
        return 0
    for y in starts:
        copies = y.repeat(arguments.paths, 1).split(1 + NUMBERS_AT_ONCE // len(y))
        found = [run_policy(problem, model, own, arguments.steps, random) for own in copies]
        cost = torch.cat([own.cost for own in found])
        print(f"at t = {float(y[-1]):.6g}, x = {show_point(y[:-1])}")
        print(f"  {'u':<14}{float(model.evaluate(y[None])):.8g}\n  {'mean cost':<14}{_mean(cost)}")
        if time.obstacle:
            dual = torch.cat([own.dual for own in found if own.dual is not None])
            lower, upper = (cost, dual)[:: time.side]
            low = float(lower.mean()) - MARGIN * _error(lower)
            high = float(upper.mean()) + MARGIN * _error(upper)
            print(f"  {'dual bound':<14}{_mean(dual)}")
            print(
                f"  {'bracket':<14}{low:.6g} to {high:.6g}   "
                f"({2 * (high - low) / (abs(high + low) + 1e-300):.2%} wide, "
                f"with {MARGIN} standard errors on either side)"
            )
    print(_meaning(problem, starts, random))
    print(f"That is up to the standard error, and the bias of --steps {arguments.steps}.")
    return 0


def _error(values: Tensor) -> float:
    return float(values.std() / len(values) ** 0.5)


def _mean(values: Tensor) -> str:
    return f"{float(values.mean()):.8g} +- {_error(values):.1e} (standard error)"


def _meaning(problem: Problem, y: Tensor, random: Random) -> str:
    sides = {1: "a lower", -1: "an upper"}
    if side := problem.horizon.side:
        return f"The rule's mean is {sides[side]} bound of the true u, the dual {sides[-side]} one."
    if problem.equation.nonlinear_in_gradient:
        side = -curvature_sign(problem, y, random)
        return f"The control's mean cost is {sides[side]} bound of the true u."
    return "There is nothing to control or stop, so the mean cost is the true u."
