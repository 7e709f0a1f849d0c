"""The verdict on a run's error, for steady problems, problems with time and densities."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from martnet_cli.estimate.equation import NoEstimateError
from martnet_cli.problem.problem import Problem

POOR, POOR_AGAINST_SPREAD = 0.01, 0.1
"""An error is warned of from this share of the solution's size, or of its variation."""
LARGEST_LINEARISED, ROUNDING = 0.3, 1e-9
"""Past this share of the size, the error of a nonlinear equation says nothing. With time a solution
may have died out, so the error also has to be more than rounding."""
SMALL = 1e-3
"""A control follows the gradient, so an error that is larger than the variation of u says nothing
either, unless it is under this share of the size. A better control may go where no path went."""
GRADES = ((1e-4, "probably accurate"), (1e-2, "doubtful"), (math.inf, "poor"))
"""Where there is no number, by the defect over the solution's size."""
TOO_POOR = "the answer is too poor for the nonlinear equation to be linearised about it"
STEPS = "trainer.steps"
_ADVICE = "Raise {}, or see `martnet check` for how the problem was read."


@dataclass(frozen=True)
class Estimate:
    """The RMS `error`, beside the solution's RMS `size` and its standard deviation `spread`."""

    error: float
    size: float
    spread: float
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def verdict(problem: Problem, measure: Callable[[], Estimate], key: str = STEPS) -> dict[str, Any]:
    """Entries for summary.json: a number, or else a grade. Raising the `key` improves an answer."""
    try:
        found = measure()
    except NoEstimateError as reason:
        return _graded(str(reason), reason.defect, key)
    limit = max(LARGEST_LINEARISED * found.size, ROUNDING if problem.time else 0.0)
    if problem.equation.is_steered:
        limit = min(limit, max(found.spread, SMALL * found.size))
    if not problem.equation.is_linear and found.error > limit:
        return _graded(TOO_POOR, math.inf, key)
    warnings = found.warnings + poor_warnings(found, key=key)
    return {
        "error_estimate": found.error / found.size,
        "verdict": "poor" if warnings else "estimated",
        "warnings": warnings,
        "notes": found.notes,
    }


def poor_warnings(found: Estimate, when: str = "", key: str = STEPS) -> list[str]:
    error, spread, relative = found.error, found.spread, found.error / found.size
    if relative <= POOR and (error <= POOR_AGAINST_SPREAD * spread or relative <= 1e-6):
        return []
    text = f"This answer is poor{when}: its error is about {relative:.2%} of the solution's size"
    if spread != found.size:
        share = f"{error / spread:.0%} of" if error < 10 * spread else "many times"
        text += f" and {share} its variation"
    return [f"{text}. {_ADVICE.format(key)}"]


def _graded(reason: str, defect: float, key: str) -> dict[str, Any]:
    grade = next((name for most, name in GRADES if defect < most), "poor")
    text = f"The error was not estimated, because {reason}. The answer is {grade}"
    if math.isfinite(defect):
        text += f": it misses its equations by {defect:.0e} of its size"
        text += ", and the error is usually smaller, except near a resonance"
    entries = {"error_estimate": None, "error_estimate_reason": reason, "verdict": grade}
    if grade == GRADES[0][1]:
        return entries | {"warnings": [], "notes": [f"{text}."]}
    return entries | {"warnings": [f"{text}. {_ADVICE.format(key)}"], "notes": []}
