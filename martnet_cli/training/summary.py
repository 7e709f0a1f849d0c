"""The content of summary.json."""

import platform
import time
from typing import Any

import numpy
import torch

from martnet_cli import __version__
from martnet_cli.base.changed import changed_among
from martnet_cli.base.errors import RunError
from martnet_cli.base.progress import stage
from martnet_cli.estimate.effort import effort_after
from martnet_cli.evaluation.audited import audited
from martnet_cli.evaluation.describe import FLOATING_NOTE, face_notes
from martnet_cli.evaluation.estimate import estimate_error, has_estimate
from martnet_cli.evaluation.exact import Errors
from martnet_cli.methods.method import Method
from martnet_cli.problem.traits import is_floating
from martnet_cli.training.loop import Trainer


def outline(name: str, trainer: Trainer, status: str, warnings: list[str]) -> dict[str, Any]:
    """What can be said of any run, however it ended."""
    method, settings = trainer.method, trainer.method.settings
    packages = {"martnet": __version__, "torch": str(torch.__version__), "numpy": numpy.__version__}
    summary = {
        "status": status, "problem": name, "method": settings.method.name,
        "steps": trainer.step, "stopped_by": trainer.stopped_by, "seconds": trainer.clock(),
        "error_estimate": None, "error_estimate_reason": "the run did not finish",
        "warnings": warnings, "notes": [],
        "seed": settings.seed, "device": str(method.problem.device),
        "threads": settings.threads, "processes": method.team.size,
        "versions": packages | {"python": platform.python_version()},
    }  # fmt: skip
    if method.eigenvalues() and trainer.saved_step >= 0:
        summary |= {"eigenvalues": method.eigenvalues(), "converged": False}
    return summary


def unused_note(method: Method) -> str | None:
    """A sentence on the settings that were changed, and that have no effect on this run."""
    keys, reason = method.unused_settings()
    if not (changed := changed_among(method.settings, keys)):
        return None
    return f"Changing {', '.join(changed)} has no effect, as this run {reason}."


@stage("estimating the error")
def assessed(name: str, trainer: Trainer, warnings: list[str]) -> dict[str, Any]:
    """The outline of a finished run, with its errors and their estimate."""
    method = trainer.method
    problem, model = method.problem, method.answer
    if not all(parameter.isfinite().all() for parameter in model.parameters()):
        raise RunError("The weights are not finite. Lower optimizer.lr.")
    summary = outline(name, trainer, "finished", [])
    del summary["error_estimate_reason"]
    summary |= method.findings()
    if has_estimate(problem):
        began = time.monotonic()
        effort = effort_after(trainer.step, problem, method.deadline.for_estimates())
        found = estimate_error(problem, model, effort, method.settings.seed, summary)
        summary |= found | {"notes": summary["notes"] + found["notes"]}
        summary["error_estimate_seconds"] = time.monotonic() - began
        if is_floating(problem):
            summary["notes"].append(FLOATING_NOTE)
    else:
        summary = audited(summary, problem, model, method.settings.seed)
        if summary["error_estimate"] is None:
            summary.setdefault(
                "error_estimate_reason", "it is defined for boundary value problems only"
            )
    summary["notes"] += [*face_notes(problem), *filter(None, [unused_note(method)])]
    if trainer.recoveries and trainer.stopped_by != "diverged":
        summary["notes"].append(
            f"Training diverged {trainer.recoveries} time(s), and went on at a lower learning rate."
        )
    if errors := Errors(problem, model, 16_384)(method.eigenvalues()):
        summary["errors"] = errors
    return summary | {"warnings": warnings + summary["warnings"]}
