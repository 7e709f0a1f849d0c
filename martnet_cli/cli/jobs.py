"""Running a composed job, alone or as one of a sweep."""

import logging
import os
import shlex
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from martnet_cli.base.device import choose_device
from martnet_cli.base.errors import InputError, Interrupted, RunError
from martnet_cli.base.settings import Settings
from martnet_cli.base.team import joined
from martnet_cli.cli.composing import Job
from martnet_cli.cli.main import BEGAN
from martnet_cli.problem.problem import Problem
from martnet_cli.reporting.closing import closing_text, score
from martnet_cli.reporting.figures import draw_run
from martnet_cli.training.folder import RunFolder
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
    """A failure is recorded and scores infinity, so that the other jobs go on."""
    folder = RunFolder(job.folder)
    log.info("Job %s: %s", job.folder.name, " ".join(job.hydra.overrides.task))
    try:
        if "SUBMITIT_EXECUTOR" in os.environ and folder.run_file.exists():
            return resume(folder, folder.settings(), extend=False)
        return _train(job, time.monotonic(), sweep / "paths")
    except Exception as error:
        reason = str(error) if isinstance(error, InputError | RunError | OSError) else repr(error)
        log.error("Job %s failed: %s", job.folder.name, reason)
        with suppress(OSError):
            if not folder.run_file.exists():
                job.save_config(folder.path)
                folder.write_summary(
                    {"status": "failed", "reason": reason, "steps": 0, "seconds": 0.0}
                )
        return float("inf")


def _train(job: Job, began: float, shared_paths: Path | None) -> float:
    settings = job.settings
    device = choose_device(settings.device)
    problem = Problem(job.problem, device)
    with joined(device) as team:
        folder = RunFolder(team.from_leader(lambda: job.folder))
        run = Run(job.name, problem, settings, folder, team, began, draw_run)
        with _resumable(folder):
            return _close(run.train(shared_paths, lambda: job.save_config(folder.path)), run)


def resume(folder: RunFolder, settings: Settings, extend: bool) -> float:
    device = choose_device(settings.device)
    with joined(device) as team, _resumable(folder):
        run = Run(
            folder.record()["name"], folder.problem(device), settings, folder, team, BEGAN, draw_run
        )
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
