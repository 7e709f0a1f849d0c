"""The verdict on a problem with time, before its far end."""

from collections.abc import Callable
from typing import Any

from martnet_cli.evaluation.verdict import Estimate, poor_warnings
from martnet_cli.methods.common.error_course import NoEstimateError
from martnet_cli.methods.common.measurement import Measurement
from martnet_cli.methods.conditional.defect import STIFFNESS
from martnet_cli.methods.conditional.timed.course import values_over_time
from martnet_cli.networks.model import Model
from martnet_cli.paths.tempo import MOST_EVENTS
from martnet_cli.problem.events import find_events
from martnet_cli.problem.problem import Problem
from martnet_cli.structure.events import named


def judged_over_time(
    entries: dict[str, Any], problem: Problem, model: Model, measure: Callable[[], Measurement]
) -> dict[str, Any]:
    """The entries for the far end, with those for all times. The worse of the two warns."""
    relative, warnings = None, _unseen(problem)
    if entries["error_estimate"] is not None:
        try:
            found, when = _estimate(problem, model, measure())
            relative, poor = found.error / found.size, poor_warnings(found, when)
        except NoEstimateError as reason:
            poor = [f"The error before the far end was not estimated, because {reason}."]
        warnings += [] if entries["warnings"] else poor
    if (events := find_events(problem)) and (warnings or entries["warnings"]):
        warnings.append(f"The formulas change briefly at {named(events)}, which may be the cause.")
    return entries | {
        "error_estimate_all_times": relative,
        "verdict": "poor" if warnings else entries["verdict"],
        "warnings": entries["warnings"] + warnings,
    }


def _estimate(problem: Problem, model: Model, found: Measurement) -> tuple[Estimate, str]:
    """With the words that say when it is worst."""
    u = values_over_time(problem, model)
    size = float(u.square().mean().sqrt()) + 1e-300
    spread = size if problem.horizon.point is not None else float(u.std())
    worst = float(found.x[found.error.abs().argmax(), -1])
    return Estimate(found.rms, size, spread), f" before the far end, and most near t = {worst:.3g}"


def _unseen(problem: Problem) -> list[str]:
    """Events that the estimate cannot answer for."""
    events, warnings = find_events(problem), []
    if len(events) > MOST_EVENTS:
        warnings.append(
            f"The formulas change briefly over {MOST_EVENTS} times, and the estimate may miss "
            f"those from t = {events[MOST_EVENTS].t:.4g} on. Solve a shorter time."
        )
    if brief := [event for event in events if event.key == "obstacle"]:
        warnings.append(
            f"The obstacle changes abruptly at {named(brief)}. u may jump there, which the model "
            f"follows only over about 1/{STIFFNESS:.0f} of the time, so the estimate may be low."
        )
    return warnings
