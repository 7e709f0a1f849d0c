"""What a sweep needs besides its jobs: a free folder, a count of failures, and a clean stop."""

import shlex
import shutil
from collections import Counter
from functools import partial
from pathlib import Path
from typing import Any

from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from martnet_cli.base import signals
from martnet_cli.base.atomic import write_text
from martnet_cli.base.errors import InputError

OUTCOMES = ".outcomes"
"""While a sweep runs, each job says here how it ended. Its own folder may be another job's."""


class Passed(BaseException):
    """Carries a failure past Hydra, which would put a line of its own before the message."""


class Watch(Callback):
    """Only Hydra knows whether there is a sweep, and where: an experiment's file may say both."""

    folder: Path | None = None

    def on_multirun_start(self, config: DictConfig, **_: Any) -> None:
        folder = Watch.folder = Path(config.hydra.sweep.dir)
        if (folder / "run.json").exists() or any(folder.glob("*/run.json")):
            raise Passed from InputError(
                f"{folder} holds an earlier sweep. Choose another hydra.sweep.dir, or continue its "
                "runs with `martnet resume`."
            )
        shutil.rmtree(folder / OUTCOMES, ignore_errors=True)
        if "joblib" in config.hydra.launcher.get("_target_", ""):
            _steady_joblib_workers()


def _steady_joblib_workers() -> None:
    """If an idle worker died of a signal, joblib would kill the others before they had saved."""
    import joblib

    backend = partial(joblib.parallel.LokyBackend, initializer=signals.postpone)
    joblib.register_parallel_backend("loky", backend)


def record_outcome(sweep: Path, job: int, outcome: str) -> None:
    write_text(sweep / OUTCOMES / str(job), outcome)


def closing_status(sweep: Path) -> int:
    counts = Counter(file.read_text("utf-8") for file in (sweep / OUTCOMES).glob("[0-9]*"))
    shutil.rmtree(sweep / OUTCOMES, ignore_errors=True)
    stopped = f", and {counts['stopped']} were stopped" * bool(counts["stopped"])
    print(
        f"{counts['finished']} finished and {counts['failed']} failed{stopped}. "
        f"Compare them: martnet report {shlex.quote(str(sweep))}"
    )
    return int(counts["finished"] < counts.total())
