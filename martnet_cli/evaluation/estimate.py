"""A run's error estimate, the verdict on it, and the warnings that go with them."""

import math
from typing import Any

from torch import Tensor

from martnet_cli.base.errors import show_point
from martnet_cli.base.random import Random
from martnet_cli.evaluation.spots import spot_error
from martnet_cli.methods.conditional.defect import Defect
from martnet_cli.methods.conditional.error_field import Effort, ErrorField, NoEstimateError
from martnet_cli.methods.conditional.error_solve import solve_for_error
from martnet_cli.networks.field import Field
from martnet_cli.problem.problem import Problem
from martnet_cli.problem.spots import find_spots, inner_spots
from martnet_cli.problem.traits import sample_count
from martnet_cli.problem.validation import lost_ellipticity

POOR, POOR_AGAINST_SPREAD = 0.01, 0.1
LARGEST_LINEARISED = 0.3
DEGENERATE = 1e-3
"""A diffusion that depends on u counts as lost where it is under this share of its largest."""
EXPLAINED = 0.2
"""A solve of the error's equation gives a number if it leaves under this share of the defect."""
GRADES = ((1e-4, "probably accurate"), (1e-2, "doubtful"), (math.inf, "poor"))
"""Where there is no number, by the defect over the solution's size."""
_ADVICE = "Raise trainer.steps, or see `martnet check` for how the problem was read."


def estimate_error(problem: Problem, model: Field, effort: Effort, seed: int) -> dict[str, Any]:
    """Entries for summary.json: a number, or else a graded verdict."""
    if fault := _weakest(problem, model, DEGENERATE):
        return graded(f"the equation stops being elliptic {fault}", math.inf)
    found = _estimate(problem, model, effort, Random(problem.device, "estimate", seed))
    if found["verdict"] == "poor" and (fault := _weakest(problem, model, 1.0)):
        found["warnings"].append(
            "There may be no solution, if the equation stops being elliptic on the way to it. Its "
            f"diffusion is weakest {fault}."
        )
    return found


def _estimate(problem: Problem, model: Field, effort: Effort, random: Random) -> dict[str, Any]:
    field = ErrorField(problem, model, effort, random, inner_spots(problem))
    x = problem.region.uniform(max(256, min(1024, 200_000 // problem.dim)), random)
    u = model.evaluate(x)
    size, spread, notes = _rms(u), float(u.std()), []
    try:
        found = field.measure()
        # The solution's mean square is the model's, with what the error takes from it or adds.
        change = found.rms**2 - 2 * float((model.evaluate(found.x)[:, 0] * found.error).mean())
        error, size = found.rms, math.sqrt(max(size**2 + change, 0.1 * size**2)) + 1e-300
    except NoEstimateError as reason:
        correction, before, after = solve_for_error(field.problem, model, random)
        added = correction.evaluate(x)
        error = float(added.square().mean().sqrt())
        if not after <= EXPLAINED * before:
            return graded(str(reason), (error + before) / size)
        size = _rms(u + added)
        notes = [f"The estimate is from a solve of the error's own equation, because {reason}."]
    if not problem.equation.is_linear and error > LARGEST_LINEARISED * size:
        return graded(
            "the answer is too poor for the nonlinear equation to be linearised about it", math.inf
        )
    at_spots, warnings = _at_spots(field.defect, size, random)
    error = math.hypot(error, at_spots)
    warnings += poor_warnings(error, size, spread)
    verdict = "poor" if warnings else "estimated"
    return {
        "error_estimate": error / size,
        "verdict": verdict,
        "warnings": warnings,
        "notes": notes,
    }


def poor_warnings(error: float, size: float, spread: float) -> list[str]:
    relative = error / size
    if relative <= POOR and (error <= POOR_AGAINST_SPREAD * spread or relative <= 1e-6):
        return []
    share = f"{error / spread:.0%} of" if error < 10 * spread else "many times"
    return [
        f"This answer is poor: its error is about {relative:.2%} of the solution's size and "
        f"{share} its variation. {_ADVICE}"
    ]


def _weakest(problem: Problem, model: Field, share: float) -> str | None:
    if problem.equation.divisor is None:
        return None
    x = problem.region.mixture(sample_count(problem, 8192), Random(problem.device, "elliptic"))
    return lost_ellipticity(problem, x, model.evaluate(x)[:, 0], share)


def _rms(values: Tensor) -> float:
    """Never quite zero, so that it can divide."""
    return float(values.square().mean().sqrt()) + 1e-300


def _at_spots(defect: Defect, size: float, random: Random) -> tuple[float, list[str]]:
    """The RMS error from the worst spot, and warnings for the first that are not followed."""
    most, warnings = 0.0, []
    for spot in find_spots(defect.problem):
        local, added = spot_error(defect, spot, random)
        most = max(most, added)
        if local > POOR * max(size, float(defect.model.evaluate(spot.x[None]).abs())):
            warnings.append(
                f"The {'equation' if spot.face is None else 'boundary condition'} has a peak about "
                f"{spot.width:.1g} wide at x = {show_point(spot.x)}, which the answer does not "
                f"follow. It is off by roughly {local:.1g} there. Widen the peak, or subtract its "
                "own solution from u."
            )
    return most, warnings[:3]


def graded(reason: str, defect: float) -> dict[str, Any]:
    grade = next((name for most, name in GRADES if defect < most), "poor")
    text = f"The error was not estimated, because {reason}. The answer is {grade}"
    if math.isfinite(defect):
        text += f": it misses its equations by {defect:.0e} of its size"
        text += ", and the error is usually smaller, except near a resonance"
    good = grade == GRADES[0][1]
    return {
        "error_estimate": None, "error_estimate_reason": reason, "verdict": grade,
        "warnings": [] if good else [f"{text}. {_ADVICE}"], "notes": [f"{text}."] * good,
    }  # fmt: skip
