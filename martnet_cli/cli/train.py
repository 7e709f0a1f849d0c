"""`martnet train`: one run or a sweep, launched by Hydra."""

import os
import sys
from datetime import datetime
from pathlib import Path
from unittest.mock import patch

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.utils import setup_globals
from omegaconf import DictConfig, OmegaConf

from martnet_cli.base import signals
from martnet_cli.base.errors import InputError, Interrupted, RunError
from martnet_cli.base.memory import lasting_objects
from martnet_cli.base.package_data import CONF
from martnet_cli.cli.composing import Job, explained
from martnet_cli.cli.console import show_logs
from martnet_cli.cli.overrides import Arguments, quoted, read_arguments
from martnet_cli.cli.sweeps import Passed, Watch, closing_status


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
        raise Passed from error


def run(words: list[str]) -> int:
    arguments, Watch.folder = read_arguments(words), None
    with explained(arguments):
        if arguments.is_sweep:
            arguments.overrides.append(f"hydra.sweep.dir={quoted(_sweep_folder(arguments))}")
        argv = ["martnet", *arguments.overrides, *arguments.flags]
        with patch.object(sys, "argv", argv), patch.dict(os.environ, HYDRA_FULL_ERROR="1"):
            try:
                with signals.forwarded():
                    hydra.main(str(CONF), "config", version_base="1.3")(_task)()
            except Passed as passed:
                raise passed.__cause__ or passed from None
            except Interrupted:
                if Watch.folder:
                    closing_status(Watch.folder)
                raise
    return closing_status(Watch.folder) if Watch.folder else 0


def _sweep_folder(arguments: Arguments) -> str:
    setup_globals()
    default = f"outputs/sweeps/{datetime.now():%Y-%m-%d_%H-%M-%S_%f}"
    given = arguments.value("hydra.sweep.dir") or arguments.value("hydra.run.dir") or default
    return str(Path(OmegaConf.create({"folder": given}).folder))
