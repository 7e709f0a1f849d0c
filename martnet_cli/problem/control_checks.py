"""Refusing controls that have no best value."""

import torch
from torch import Tensor

from martnet_cli.base.errors import InputError
from martnet_cli.base.random import Random
from martnet_cli.problem.controls import Choice
from martnet_cli.problem.problem import Problem

NEARLY_ALL, MANY = 0.97, 0.02
"""A sup is infinite if it is so for this share of random derivatives, or of the states under the
given end's own."""


def check_controls(problem: Problem, x: Tensor) -> None:
    controls, random = problem.equation.controls, Random(problem.device, "controls")
    assert controls is not None
    if time := problem.time:
        x = time.at(x, 0.0)
    bounds = controls.bounds(x)
    for column in (~(bounds.low <= bounds.high)).any(0).nonzero()[:1, 0].tolist():
        raise InputError(f"controls.{controls.names.labels[column]}: `low` must not exceed `high`.")
    choice = controls.given(x, controls.random_derivatives(x, random))
    if fault := unbounded(problem, choice, x, NEARLY_ALL):
        raise InputError(f"equation: whatever u is, {fault}")
    if time and (fault := unbounded(problem, controls.best(time.data.scalar, x), x, MANY)):
        raise InputError(f"equation: for the {time.key} value, {fault}")


def unbounded(problem: Problem, choice: Choice, x: Tensor, share: float) -> str | None:
    """Which control has no best value, if at this share of the points one has none."""
    controls = problem.equation.controls
    assert controls is not None
    if choice.unbounded.any(1).double().mean() < share:
        return None
    column = int(choice.unbounded.sum(0).argmax())
    word = next(name for name, own in controls.names.blocks.items() if column in own)
    place = problem.coordinates.show(x[torch.nonzero(choice.unbounded[:, column])[0, 0]])
    return (
        f"the {controls.word} is infinite: the control {word} gains without limit, as at {place}. "
        f"Give it a `low` and a `high`, or a cost that grows faster, such as {word}^2. Check too "
        "that sup and inf are not swapped."
    )
