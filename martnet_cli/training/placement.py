"""Where `device=auto` puts a run.

A GPU takes a second or two to start, and longer than a CPU over each small operation. Most runs
are thousands of small operations, so they stay on the CPU. docs/benchmarks.md has the timings.
"""

from collections.abc import Callable

import torch

from martnet_cli.base.device import choose_device
from martnet_cli.base.settings import PaperSettings, Settings
from martnet_cli.paths.plan import STEPS_TO_EXIT
from martnet_cli.problem.problem import Problem

MIN_DIM = 500
"""From this dimension on, a run is taken to gain from a GPU. That has not been measured."""
MIN_BATCH_STATES, MIN_RUN_STATES = 10_000, 1e7
"""So is one of the paper's method, with so many states in a batch and in all its epochs."""


def placed(build: Callable[[torch.device], Problem], settings: Settings) -> Problem:
    """The problem that `build` makes, on the device that the settings ask for."""
    problem = build(choose_device(settings.device))
    device = choose_device(settings.device, gains_from_gpu(problem, settings))
    return problem if device == problem.device else build(device)


def gains_from_gpu(problem: Problem, settings: Settings) -> bool:
    if not isinstance(settings.method, PaperSettings):
        return settings.method.name == "conditional" and problem.dim >= MIN_DIM
    dt, horizon, steps = settings.sampler.dt, settings.sampler.horizon, settings.trainer.steps
    length: float = STEPS_TO_EXIT
    if problem.has_endless_paths and dt != "auto" and horizon != "auto":
        length = horizon / dt
    states = settings.method.batch_range[1] * length
    return states >= MIN_BATCH_STATES and (steps == "auto" or states * steps >= MIN_RUN_STATES)
