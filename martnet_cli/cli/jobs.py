"""Running a composed job, alone or as one of a sweep."""

import logging
import math
import multiprocessing
import os
import shlex
import time
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import Any

from martnet_cli.base import signals
from martnet_cli.base.errors import InputError, Interrupted, RunError, within_depth
from martnet_cli.base.settings import Settings
from martnet_cli.base.team import joined
from martnet_cli.cli.composing import Job
from martnet_cli.cli.main import BEGAN
from martnet_cli.cli.sweeps import record_outcome
from martnet_cli.problem.problem import Problem
from martnet_cli.reporting.closing import closing_text, score
from martnet_cli.reporting.figures import draw_run
from martnet_cli.training.folder import RunFolder
from martnet_cli.training.placement import placed
from martnet_cli.training.run import Run

log = logging.getLogger(__name__)


def run_alone(job: Job) -> float:
    try:
        return _train(job, BEGAN, None)
    finally:
        # Hydra made the folder before the input was checked, and under torchrun one for each rank.
        if os.environ.get("RANK", "0") == "0" or "hydra.run.dir" not in str(
            job.hydra.overrides.hydra
        ):
            with suppress(OSError):
                job.folder.rmdir()
                if job.folder.parent.name == job.name:
                    job.folder.parent.rmdir()


def run_in_sweep(job: Job, sweep: Path) -> float:
    """A failure is recorded and scores infinity, so that the other jobs go on. So does a stop in a
    worker, since joblib would kill the others before they had saved their runs."""
    in_worker, result, outcome = multiprocessing.parent_process() is not None, math.inf, "stopped"
    try:
        with signals.in_worker() if in_worker else nullcontext(), within_depth():
            result, outcome = _sweep_job(job, sweep), "finished"
    except Interrupted as stop:
        if not in_worker:
            raise
        for note in getattr(stop, "__notes__", []):
            log.info(note)
    except Exception as error:
        outcome = "failed"
        reason = str(error) if isinstance(error, InputError | RunError | OSError) else repr(error)
        log.error("Job %s failed: %s", job.folder.name, reason)
        _leave_reason(job, reason)
    finally:
        with suppress(OSError):
            record_outcome(sweep, job.hydra.job.num, outcome)
    return result


def _sweep_job(job: Job, sweep: Path) -> float:
    folder = RunFolder(job.folder)
    log.info("Job %s: %s", job.folder.name, " ".join(job.hydra.overrides.task))
    if "SUBMITIT_EXECUTOR" in os.environ and _is_own(job, folder):
        return resume(folder, folder.settings(), extend=False)
    return _train(job, time.monotonic(), sweep / "paths")


def _is_own(job: Job, folder: RunFolder) -> bool:
    """Whether the folder holds this job's run from before a requeue, and not another job's."""
    return folder.run_file.exists() and folder.overrides() == list(job.hydra.overrides.task)


def _leave_reason(job: Job, reason: str) -> None:
    """For `report`, if the job was refused before it had a run of its own."""
    folder = RunFolder(job.folder)
    with suppress(OSError, InputError), folder.claimed():
        folder.check_free()
        job.save_config(folder.path)
        folder.write_summary({"status": "failed", "reason": reason, "steps": 0, "seconds": 0.0})


def _train(job: Job, began: float, shared_paths: Path | None) -> float:
    settings = job.settings
    problem = placed(partial(Problem, job.problem), settings)
    with joined(problem.device) as team:
        folder = RunFolder(team.from_leader(lambda: job.folder))
        run = Run(job.name, problem, settings, folder, team, began, draw_run)
        with _resumable(folder):
            return _close(run.train(shared_paths, lambda: job.save_config(folder.path)), run)


def resume(folder: RunFolder, settings: Settings, extend: bool) -> float:
    with _resumable(folder):
        problem = placed(folder.problem, settings)
    with joined(problem.device) as team, _resumable(folder):
        run = Run(folder.record()["name"], problem, settings, folder, team, BEGAN, draw_run)
        return _close(run.resume(extend), run)


def _close(summary: dict[str, Any], run: Run) -> float:
    if run.team.leads:
        print(closing_text(summary, run.folder.path), flush=True)
    return score(summary)


@contextmanager
def _resumable(folder: RunFolder) -> Iterator[None]:
    try:
        yield
    except (Interrupted, OSError) as error:
        if folder.run_file.exists():
            error.add_note(f"Continue with: martnet resume {shlex.quote(str(folder.path))}")
        raise
