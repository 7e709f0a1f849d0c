"""What the check does with a finished run: judge it, and go on with it on the other device.

`python -m benchmarks.gpu.handover RUN DEVICE` writes `RUN/handover.json`. It has the run's `error`
and `claim`, and the names of the steps that `failed`, whose tracebacks are printed.
"""

import shutil
import sys
import traceback
from pathlib import Path
from typing import Any

import numpy as np
import torch

from benchmarks.harness import claim, largest_error
from benchmarks.references.tables import errors_of
from martnet_cli import load
from martnet_cli.base.atomic import write_json
from martnet_cli.base.random import Random
from martnet_cli.cli.main import main as martnet
from martnet_cli.reporting.predictions import write_columns
from martnet_cli.training.folder import RunFolder

POINTS, MORE_STEPS = 4, 10
AGREEMENT = 1e-8
"""The devices' predictions from one run must agree to this share of the largest."""
MAX_WORSE = 5.0
"""A few more steps on the other device may raise the error by this factor, as noisy steps do."""
ROUNDING = 1e-9
"""Errors below this are not compared."""


def command(*words: object) -> None:
    if status := martnet([str(word) for word in words]):
        raise RuntimeError(f"martnet {words[0]} ended with the status {status}.")


def judged(folder: Path) -> dict[str, float]:
    """The run's `error` against the answer, and what it `claim`s."""
    solution = load(folder)
    run = solution.summary
    run = run | {"errors": run.get("errors") or errors_of(run["problem"], solution)}
    measure = "eigenvalue_abs" if "eigenvalue_abs" in run["errors"] else "rel_l2"
    return {"error": largest_error(run, measure), "claim": claim(run)}


class Handover:
    """Each public method is one step, and raises if that fails."""

    def __init__(self, folder: Path, device: str) -> None:
        self.folder, self.device, self.found = folder, device, dict[str, Any]()
        self.problem = RunFolder(folder).problem(torch.device("cpu"))
        self.points = folder / "points.csv"
        x = self.problem.anywhere(POINTS, Random(self.problem.device, "handover"))
        columns = self.problem.coordinates.columns()
        write_columns(columns, [x[:, : len(columns)].numpy()], self.points)

    def judge(self) -> None:
        self.found |= judged(self.folder)

    def predict(self) -> None:
        on_cpu, on_gpu = (self._predicted(device, "--gradient") for device in ("cpu", "cuda"))
        allowed = AGREEMENT * np.abs(on_cpu).max()
        np.testing.assert_allclose(on_gpu, on_cpu, rtol=0, atol=allowed, equal_nan=False)

    def refine(self) -> None:
        """Eigenfunctions and densities cannot be refined, nor can a run of DeepBSDE."""
        if not self.problem.is_eigen and load(self.folder).summary["method"] != "deep_bsde":
            found = self._predicted(self.device, "--refine=1e-2", "--max-seconds=1")
            if not np.isfinite(found[:, 0]).all():
                raise ValueError(f"The refined values are {found[:, 0]}.")

    def export(self) -> None:
        """The command compares what it wrote with the run."""
        command("export", self.folder)

    def resume(self) -> None:
        copy = self.folder.with_name(f"{self.folder.name}-resumed")
        shutil.copytree(self.folder, copy)
        steps = load(copy).summary["steps"] + MORE_STEPS
        words = [f"device={self.device}", f"trainer.steps={steps}", "trainer.figures=false"]
        command("resume", copy, *words, "threads=1")
        if not load(copy).summary["device"].startswith(self.device):
            raise ValueError("The run was not resumed.")
        before, after = self.found["error"], judged(copy)["error"]
        if not after <= max(MAX_WORSE * before, ROUNDING):
            raise ValueError(f"Resuming took the error from {before:.1e} to {after:.1e}.")
        shutil.rmtree(copy)

    def _predicted(self, device: str, *flags: str) -> Any:
        file = self.folder / "predicted.npy"
        command("predict", self.folder, self.points, "--device", device, "-o", file, *flags)
        return np.load(file)


def main(folder: Path, device: str) -> None:
    handover, failed = Handover(folder, device), []
    steps = (handover.judge, handover.predict, handover.refine, handover.export, handover.resume)
    for index, step in enumerate(steps, 1):
        try:
            step()
        except Exception:
            traceback.print_exc()
            failed.append(step.__name__)
        # If the check's time runs out here, the steps that are left count as failed.
        left = [later.__name__ for later in steps[index:]]
        write_json(folder / "handover.json", handover.found | {"failed": failed + left})


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2])
