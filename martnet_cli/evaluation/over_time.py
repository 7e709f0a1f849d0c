"""The verdict on a problem with time, before its far end."""

from collections.abc import Callable
from typing import Any

from martnet_cli.estimate.equation import NoEstimateError
from martnet_cli.estimate.history import History, values_over_time
from martnet_cli.evaluation.verdict import Estimate, poor_warnings
from martnet_cli.networks.model import Model
from martnet_cli.paths.tempo import MAX_EVENTS
from martnet_cli.problem.events import find_events
from martnet_cli.problem.obstacle import STIFFNESS
from martnet_cli.problem.problem import Problem
from martnet_cli.structure.events import named


def judged_over_time(
    entries: dict[str, Any], problem: Problem, model: Model, measure: Callable[[], History]
) -> dict[str, Any]:
    """The entries for the far end, with those for the worst time. The worse of the two warns.

    The worst time's error is taken over the size of the whole solution.
    """
    relative, worst_time, warnings = None, None, _unseen(problem)
    if entries["error_estimate"] is not None:
        try:
            u, far = (values_over_time(problem, model, own) for own in (False, True))
            size, far_size = (float(own.square().mean().sqrt()) + 1e-300 for own in (u, far))
            at_far_end = entries["error_estimate"] * far_size, problem.horizon.far
            error, worst_time = max(measure().worst, at_far_end)
            spread = size if problem.horizon.point is not None else float(u.std())
            when = f" before the far end, and most near t = {worst_time:.4g}"
            relative, poor = error / size, poor_warnings(Estimate(error, size, spread), when)
        except NoEstimateError as reason:
            poor = [f"The error before the far end was not estimated, because {reason}."]
        warnings += [] if entries["warnings"] else poor
    if (events := find_events(problem)) and (warnings or entries["warnings"]):
        warnings.append(f"The formulas change briefly at {named(events)}, which may be the cause.")
    return entries | {
        "error_estimate_all_times": relative,
        "worst_time": worst_time,
        "verdict": "poor" if warnings else entries["verdict"],
        "warnings": entries["warnings"] + warnings,
    }


def _unseen(problem: Problem) -> list[str]:
    """Events that the estimate cannot answer for."""
    events, warnings = find_events(problem), []
    if len(events) > MAX_EVENTS:
        warnings.append(
            f"The formulas change briefly over {MAX_EVENTS} times, and the estimate may miss "
            f"those from t = {events[MAX_EVENTS].t:.4g} on. Solve a shorter time."
        )
    if brief := [event for event in events if event.key == "obstacle"]:
        warnings.append(
            f"The obstacle changes abruptly at {named(brief)}. u may jump there, which the model "
            f"follows only over about 1/{STIFFNESS:.0f} of the time, so the estimate may be low."
        )
    return warnings
