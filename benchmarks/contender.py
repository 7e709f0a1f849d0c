"""What the contenders that are not `martnet train` share: a problem, a clock and the errors."""

import argparse
import time
from collections.abc import Callable
from pathlib import Path

import psutil
import torch
from torch import Tensor

from benchmarks.references.tables import errors_against
from martnet_cli.base.atomic import write_json
from martnet_cli.cli.composing import compose_job
from martnet_cli.evaluation.exact import FieldErrors
from martnet_cli.problem.problem import Problem


class Contest:
    def __init__(self) -> None:
        parser = argparse.ArgumentParser()
        parser.add_argument("problem")
        parser.add_argument("seconds", type=float)
        parser.add_argument("seed", type=int)
        parser.add_argument("folder", type=Path)
        parser.add_argument("options", nargs="*", metavar="KEY=NUMBER")
        given = parser.parse_args()
        self.seconds, self.seed, self.folder = given.seconds, given.seed, given.folder
        self.options = {k: float(v) for k, v in (word.split("=") for word in given.options)}
        self.name: str = given.problem
        self.job = compose_job([f"problem={given.problem}", f"seed={self.seed}"])
        self.problem = Problem(self.job.problem, torch.device("cpu"))
        self.began = psutil.Process().create_time()

    def progress(self) -> float:
        """The share of the time that has passed since the process started."""
        return float(time.time() - self.began) / float(self.seconds)

    @torch.no_grad()
    def finish(self, solution: Callable[[Tensor], Tensor], steps: int) -> None:
        if self.problem.exact is None:
            found = errors_against(self.name, lambda x: solution(torch.from_numpy(x)).numpy())
        else:
            errors = FieldErrors(self.problem, 16_384)
            found = errors([solution(x) for x in errors.points])
        write_json(self.folder / "summary.json", {"errors": found, "steps": steps})
