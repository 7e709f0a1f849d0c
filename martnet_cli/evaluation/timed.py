"""The error estimate of a problem with time, and whether its solution blows up."""

import math
from typing import Any

import torch

from martnet_cli.base.errors import show_point
from martnet_cli.base.random import Random
from martnet_cli.evaluation.estimate import LARGEST_LINEARISED, graded, poor_warnings
from martnet_cli.methods.conditional.error_field import Effort, NoEstimateError
from martnet_cli.methods.conditional.timed.error_field import TimedErrorField
from martnet_cli.methods.conditional.timed.states import fresh_paths, timed_states
from martnet_cli.networks.field import Field
from martnet_cli.problem.problem import Problem
from martnet_cli.problem.traits import sample_count

BLOWN_UP, GROWTH, MOST_STEPS = 1e12, 0.05, 2000
"""The reaction is followed in steps that change u by this share, until it has grown so much."""


def estimate_timed(
    problem: Problem, model: Field, effort: Effort, seed: int, uncertainty: float | None = None
) -> dict[str, Any]:
    """Entries for summary.json, for the region at the far end. A point's `uncertainty` may be
    known."""
    field = TimedErrorField(problem, model, effort, Random(problem.device, "estimate", seed))
    at_point = problem.horizon.point is not None
    u = model.evaluate(field.points(1 if at_point else sample_count(problem, 1024)))
    size = float(u.square().mean().sqrt()) + 1e-300
    value = {"value": float(u), "value_uncertainty": None} if at_point else {}
    if model.domain.spec["only_far"]:
        note = "This method gives u at the far end alone, with no estimate of its error."
        reason = "it needs u at all times"
        return {"error_estimate": None, "error_estimate_reason": reason, "notes": [note]} | value
    found: dict[str, Any]
    try:
        if at_point and uncertainty is None:
            measured = field.at_point()
            uncertainty = abs(measured.error) + measured.uncertainty
        error = uncertainty if uncertainty is not None else field.measure().rms
        if not problem.equation.is_linear and error > LARGEST_LINEARISED * size and error > 1e-9:
            raise NoEstimateError(
                "the answer is too poor for the equation to be linearised about it"
            )
        warnings = poor_warnings(error, size, size if at_point else float(u.std()))
        verdict = "poor" if warnings else "estimated"
        found = {
            "error_estimate": error / size,
            "verdict": verdict,
            "warnings": warnings,
            "notes": [],
        }
    except NoEstimateError as reason:
        found, uncertainty = graded(str(reason), math.inf), None
    if at_point:
        value["value_uncertainty"] = uncertainty
    if found["verdict"] == "poor" and (warning := blow_up_warning(problem)):
        found["warnings"].insert(0, warning)
    return found | value


def blow_up_warning(problem: Problem) -> str | None:
    """Whether the terms in u alone, without diffusion, take some given value to infinity in time.

    Diffusion may prevent that, so this is only asked about a run that has failed.
    """
    if problem.time is None or not problem.equation.nonlinear_in_value:
        return None
    time, equation, random = problem.time, problem.equation, Random(problem.device, "blow-up")
    x = timed_states(
        problem, fresh_paths(problem, None, 256, random), sample_count(problem, 512), random
    )[:, :-1]
    u, age = time.data.scalar(time.at(x, 0.0)).clone(), torch.zeros_like(x[:, 0])
    unit = float(u.abs().max()) or 1.0
    for _ in range(MOST_STEPS):
        y = time.at(x, age)
        speed = -equation.integrand(equation.at(y), u, torch.zeros_like(y))
        dt = (GROWTH * (u.abs() + GROWTH * unit) / speed.abs()).clamp_max(time.length / 100)
        dt = dt.minimum(time.length - age).nan_to_num(0)
        u, age = u + (dt * speed).nan_to_num(0, 0, 0), age + dt
        blown = (
            (u.abs() > BLOWN_UP * unit)
            | speed.isinf()
            | ((dt < 1e-12 * time.length) & (age < 0.999 * time.length))
        )
        if blown.any():
            row = torch.where(blown, age, math.inf).argmin()
            return (
                "The solution probably blows up. Without diffusion it does at x = "
                f"{show_point(x[row])} and t = {float(y[row, -1]):.3g}. Shorten the time."
            )
        if (age >= time.length).all():
            break
    return None
