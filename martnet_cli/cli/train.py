"""`martnet train`: one run or a sweep, launched by Hydra."""

import os
import shlex
import sys
from datetime import datetime
from pathlib import Path
from unittest.mock import patch

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.utils import setup_globals
from omegaconf import DictConfig, OmegaConf

from martnet_cli.base.atomic import read_json
from martnet_cli.base.errors import InputError, RunError
from martnet_cli.base.memory import lasting_objects
from martnet_cli.cli.choices import CONF
from martnet_cli.cli.composing import Job, explained
from martnet_cli.cli.console import show_logs
from martnet_cli.cli.overrides import Arguments, quoted, read_arguments


class _Passed(BaseException):
    """Carries a failure past Hydra, which would put a line of its own before the message."""


def _task(config: DictConfig) -> float:
    """What Hydra runs for each job, perhaps in another process. Sweepers minimise the result."""
    show_logs()
    own = HydraConfig.get()
    folder = Path(own.runtime.output_dir)
    if folder.is_relative_to(Path.cwd()):
        folder = folder.relative_to(Path.cwd())
    job = Job(config, own, folder)  # type: ignore[arg-type]
    with lasting_objects():  # torch is imported only now
        from martnet_cli.cli.jobs import run_alone, run_in_sweep

    if own.mode is not None and own.mode.name == "MULTIRUN":
        return run_in_sweep(job, Path(own.sweep.dir))
    try:
        return run_alone(job)
    except (InputError, RunError, OSError) as error:
        raise _Passed from error


def run(words: list[str]) -> int:
    arguments = read_arguments(words)
    with explained(arguments):
        sweep = _new_sweep_folder(arguments) if arguments.is_sweep else None
        argv = ["martnet", *arguments.overrides, *arguments.flags]
        with patch.object(sys, "argv", argv), patch.dict(os.environ, HYDRA_FULL_ERROR="1"):
            try:
                hydra.main(str(CONF), "config", version_base="1.3")(_task)()
            except _Passed as passed:
                raise passed.__cause__ or passed from None
    return _sweep_status(sweep) if sweep and sweep.exists() else 0


def _new_sweep_folder(arguments: Arguments) -> Path:
    setup_globals()
    default = f"outputs/sweeps/{datetime.now():%Y-%m-%d_%H-%M-%S_%f}"
    given = arguments.value("hydra.sweep.dir") or arguments.value("hydra.run.dir") or default
    folder = Path(OmegaConf.create({"folder": given}).folder)
    if any(folder.glob("*/run.json")):
        raise InputError(
            f"{folder} holds an earlier sweep. Choose another hydra.sweep.dir, or continue its "
            "runs with `martnet resume`."
        )
    arguments.overrides.append(f"hydra.sweep.dir={quoted(str(folder))}")
    return folder


def _sweep_status(sweep: Path) -> int:
    from martnet_cli.training.folder import SUMMARY_VERSION  # the jobs have imported torch by now

    files = sweep.rglob("summary.json")
    statuses = [read_json(file, SUMMARY_VERSION)["status"] for file in files]
    failed = len(statuses) - statuses.count("finished")
    print(
        f"{len(statuses) - failed} finished and {failed} failed. "
        f"Compare them: martnet report {shlex.quote(str(sweep))}"
    )
    return int(failed > 0)
