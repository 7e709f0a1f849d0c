"""The seconds that a million paths take to make, without writing them.

`python -m benchmarks.gpu.paths FILE DEVICE` writes them to that JSON file, with the paths' mean
duration and its standard error, by which two devices can be compared.
"""

import sys
import time
from pathlib import Path

import torch

from martnet_cli.base.atomic import write_json
from martnet_cli.base.memory import keep_freed_memory
from martnet_cli.cli.composing import compose_job
from martnet_cli.paths.plan import make_plan
from martnet_cli.problem.problem import Problem

DOMAINS = {
    "The 20-d cube of `paper_pbe20d`": "experiment=paper_pbe20d",
    "The shell of `committor10d`": "problem=committor10d",
    "The L of `lshape_eigen2d`": "problem=lshape_eigen2d",
}
PATHS, TURNS = 1_000_000, 3


def measured(choice: str, device: torch.device) -> dict[str, float]:
    """The seconds are those of the quickest turn, so they leave out a GPU's start-up."""
    job = compose_job([choice, f"sampler.paths={PATHS}"])
    problem = Problem(job.problem, device)
    plan, seconds = make_plan(problem, job.settings.sampler), []
    for _ in range(TURNS):
        began = time.perf_counter()
        steps = torch.cat(
            [own.length - 2 + own.last_fraction for own in plan.generate_pieces(problem)]
        )
        mean = float(steps.mean())  # this waits for the device
        seconds.append(time.perf_counter() - began)
    error = float(steps.std()) / PATHS**0.5
    return {"seconds": min(seconds), "duration": plan.dt * mean, "error": plan.dt * error}


if __name__ == "__main__":
    keep_freed_memory()  # as the `martnet` command does
    # As in a run. With a thread on every core, one other busy process slows the paths tenfold.
    torch.set_num_threads(min(torch.get_num_threads(), 8))
    device = torch.device(sys.argv[2])
    write_json(Path(sys.argv[1]), {name: measured(own, device) for name, own in DOMAINS.items()})
