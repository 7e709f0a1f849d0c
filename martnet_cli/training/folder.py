"""A run's folder. Opening one reads JSON and arrays, and never its Hydra files."""

import logging
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import filelock
import torch

from martnet_cli.base.atomic import read_json, write_json
from martnet_cli.base.errors import InputError
from martnet_cli.base.locks import locked
from martnet_cli.base.random import Random
from martnet_cli.base.settings import Settings, read_settings
from martnet_cli.migrations.records import upgraded_record
from martnet_cli.networks.build import build_model
from martnet_cli.networks.model import Model
from martnet_cli.problem.domain_spec import stored_domain
from martnet_cli.problem.problem import Problem
from martnet_cli.reading.yaml_file import read_yaml
from martnet_cli.training.checkpoints import Checkpoints

log = logging.getLogger(__name__)
RUN_VERSION, SUMMARY_VERSION = 10, 1
FIGURES = ("solution", "map", "history", "eigenvalue", "parameters")


class RunFolder:
    def __init__(self, path: str | Path) -> None:
        self.path = Path(path).expanduser()
        self.run_file, self.summary_file = self.path / "run.json", self.path / "summary.json"
        self.metrics_file, self.figures = self.path / "metrics.csv", self.path / "figures"
        self.checkpoints = Checkpoints(self.path / "checkpoints")

    @staticmethod
    def open(path: str | Path) -> "RunFolder":
        folder = RunFolder(path)
        if not folder.run_file.is_file():
            inside = sorted(folder.path.glob("*/run.json")) if folder.path.is_dir() else []
            hint = (
                f"Did you mean {inside[-1].parent}?"
                if inside
                else "Give the folder that `martnet train` named."
            )
            raise InputError(f"{folder.path} is not a run's folder: it has no run.json. {hint}")
        folder.record()
        folder.summary()
        return folder

    def check_free(self) -> None:
        """A new run may join other files, but not replace any."""
        if self.run_file.exists() or self.checkpoints.files():
            raise InputError(
                f"{self.path} holds an earlier run. Choose another hydra.run.dir, or continue it "
                f"with `martnet resume {self.path}`."
            )
        written = [self.metrics_file, *(self.figures / f"{name}.png" for name in FIGURES)]
        for file in written + [self.summary_file] * (not self._was_refused()):
            if file.exists():
                raise InputError(
                    f"{file} would be overwritten. Move it, or choose another hydra.run.dir."
                )

    def owns(self, name: str) -> bool:
        """Whether a run is here, and the file of this name is one that it consists of."""
        named = [own.name for own in (self.run_file, self.summary_file, self.metrics_file)]
        is_paths = re.fullmatch(r"paths(\.rank\d+)?\.h5", name) is not None
        return self.run_file.is_file() and (name in named or is_paths)

    def _was_refused(self) -> bool:
        """Whether all that it holds is the reason why a sweep's job could not begin."""
        with suppress(InputError):
            summary = self.summary() or {}
            return summary.get("status") == "failed" and summary.get("steps") == 0
        return False

    def overrides(self) -> list[str]:
        """As plain text."""
        file = self.path / ".hydra" / "overrides.yaml"
        words = read_yaml(file) if file.is_file() else None
        return [str(word) for word in words] if isinstance(words, list) else []

    def write_record(self, name: str, problem: Problem, settings: Settings) -> None:
        given = problem.spec["parameters"]
        parameters = {key: value for key, value in given.items() if not callable(value)}
        write_json(self.run_file, {
            "format_version": RUN_VERSION,
            "name": name,
            "problem": problem.spec | {"parameters": parameters},
            "callables": sorted(set(given) - set(parameters)),
            "natural_faces": problem.natural_faces,
            "settings": settings.model_dump(),
        })  # fmt: skip

    def record(self) -> dict[str, Any]:
        record = read_json(self.run_file, RUN_VERSION)
        for key in ("name", "problem", "callables", "settings"):
            if key not in record:
                raise InputError(f"{self.run_file} is damaged: it has no '{key}'.")
        try:
            return upgraded_record(record)
        except (KeyError, TypeError) as error:
            raise InputError(f"{self.run_file} is damaged: its settings lack {error}.") from None

    def settings(self) -> Settings:
        return read_settings(self.record()["settings"])

    def problem(self, device: torch.device) -> Problem:
        record = self.record()
        if record["callables"]:
            raise InputError(
                f"This run's problem has Python callables ({', '.join(record['callables'])}), "
                "which a run does not store. It can be loaded, predicted and exported; to train "
                "or check it again, call solve() from Python."
            )
        return Problem(record["problem"], device, record["natural_faces"])

    def summary(self) -> dict[str, Any] | None:
        return read_json(self.summary_file, SUMMARY_VERSION) if self.summary_file.exists() else None

    def write_summary(self, summary: dict[str, Any]) -> None:
        write_json(self.summary_file, {"format_version": SUMMARY_VERSION} | summary)

    def model(self, device: torch.device, warn: bool = True) -> tuple[Model, dict[str, Any]]:
        """The newest model, and the checkpoint that it came from. Whoever uses a run that is
        not to be trusted is told so, unless `warn` is off."""
        state = self.checkpoints.latest(device)
        if state is None:
            raise InputError(
                f"{self.path} has no whole checkpoint. Run `martnet resume` on it first."
            )
        if not state["stopped_by"]:
            log.warning("This run is unfinished, at step %d.", state["step"])
        elif warn and (doubts := _doubts(self.summary() or {})):
            log.warning("This run ended with a warning. %s", " ".join(doubts))
        domain = stored_domain(state["domain"], state["dim"], device)
        model = build_model(domain, state["spec"], Random(device))
        model.load_state_dict(state["model"])
        return model.requires_grad_(False), state

    @contextmanager
    def claimed(self) -> Iterator[None]:
        """Hold the folder against other processes, and clear what a killed one half wrote."""
        self.path.mkdir(parents=True, exist_ok=True)
        with ExitStack() as stack:
            try:
                stack.enter_context(locked(self.path / ".lock", wait=False))
            except filelock.Timeout:
                raise InputError(
                    f"{self.path} is in use by another martnet process. Wait for that one, or "
                    "choose another hydra.run.dir."
                ) from None
            for own in (self.path, self.figures, self.checkpoints.folder) * self.run_file.exists():
                for left_over in own.glob(".*.partial"):
                    left_over.unlink()
            yield

    @contextmanager
    def logged(self) -> Iterator[None]:
        """Copy the log into the folder."""
        logger = logging.getLogger("martnet_cli")
        handler = _QuietFileHandler(self.path / "train.log", encoding="utf-8")
        handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
        logger.addHandler(handler)
        logger.setLevel(logger.level or logging.INFO)
        try:
            yield
        finally:
            logger.removeHandler(handler)
            handler.close()


def _doubts(summary: dict[str, Any]) -> list[str]:
    """The warnings of a run whose answer was not found good."""
    is_poor = summary.get("verdict") in ("poor", "doubtful")
    return summary.get("warnings", []) if is_poor or not summary.get("converged", True) else []


class _QuietFileHandler(logging.FileHandler):
    """A full disk is reported once, by whatever cannot be saved, and not by every log line."""

    def handleError(self, record: logging.LogRecord) -> None:
        pass

    def close(self) -> None:
        with suppress(OSError):
            super().close()
