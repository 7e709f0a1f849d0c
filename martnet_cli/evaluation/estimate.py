"""A run's error estimate, and the warning that goes with it."""

import math
from typing import Any

from martnet_cli.base.random import Random
from martnet_cli.methods.conditional.error_field import Effort, ErrorField, NoEstimateError
from martnet_cli.networks.field import Field
from martnet_cli.problem.problem import Problem

POOR, POOR_AGAINST_SPREAD = 0.01, 0.1
LARGEST_LINEARISED = 0.3


def estimate_error(problem: Problem, model: Field, effort: Effort, seed: int) -> dict[str, Any]:
    """Entries for summary.json."""
    random = Random(problem.device, "estimate", seed)
    field = ErrorField(problem, model, effort, random)
    u = model.evaluate(problem.region.uniform(max(256, min(1024, 200_000 // problem.dim)), random))
    try:
        found = field.measure()
        # The solution's mean square is the model's, with what the error takes from it or adds.
        change = found.rms**2 - 2 * float((model.evaluate(found.x)[:, 0] * found.error).mean())
        own = float(u.square().mean())
        relative = found.rms / (math.sqrt(max(own + change, 0.1 * own)) + 1e-300)
        if not problem.equation.is_linear and relative > LARGEST_LINEARISED:
            raise NoEstimateError(
                "the answer is too poor for the nonlinear equation to be linearised about it"
            )
    except NoEstimateError as reason:
        warning = f"The error was not estimated, because {reason}. The answer is unchecked."
        return {"error_estimate": None, "error_estimate_reason": str(reason), "warnings": [warning]}
    warnings, spread = [], float(u.std())
    if relative > POOR or (found.rms > POOR_AGAINST_SPREAD * spread and relative > 1e-6):
        warnings.append(
            f"This answer is poor: its error is about {relative:.2%} of the solution's size and "
            f"{found.rms / (spread + 1e-300):.0%} of its variation. Raise trainer.steps, or see "
            "`martnet check` for how the problem was read."
        )
    return {"error_estimate": relative, "warnings": warnings}
