"""Large problems, and the cost of a step against dimension, of paths, of SOAP and of start-up."""

import math
import subprocess
import sys
import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import torch

from benchmarks.harness import RESULTS, claim, judged, measured, publish
from benchmarks.pages import BENCHMARKS, stamp, table, write_into
from martnet_cli.base.atomic import write_json
from martnet_cli.base.memory import keep_freed_memory
from martnet_cli.base.team import Team
from martnet_cli.cli.composing import compose_job
from martnet_cli.methods.conditional.descent import USES, Descent
from martnet_cli.methods.conditional.method import Conditional
from martnet_cli.paths.plan import make_plan
from martnet_cli.paths.source import Stream
from martnet_cli.paths.store import PathFile, write_paths
from martnet_cli.problem.problem import Problem
from martnet_cli.training.metrics import read_metrics
from martnet_cli.training.optimizers import build_optimizer

CPU = torch.device("cpu")
PATHS = {
    "plain": ["experiment=paper_pbe20d"],
    "drift": ["experiment=paper_pbe20d", "problem.equation='laplace(u) - dot(x, grad(u)) = 1'"],
    "reflecting ball": ["problem=robin20d"],
    "reflecting box": ["problem=neumann10d"],
    "composite": ["problem=committor10d"],
}
LARGE = [("pbe20d", 1000), ("chain1000d", 1000), ("ridge1000d", 10_000), ("hjb100d", 10_000)]
REPEATS, TURNS = 5, 25
REAL_GAIN = 0.9
"""A review gains if it brings the least defect so far down to this share."""


def timed(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def step_cost(folder: Path, dim: int, library: bool) -> None:
    """The quickest of several whole blocks of steps, so that preparing the batches counts. Making
    paths does not."""
    job = compose_job(
        ["problem=pbe20d", f"problem.dim={dim}", "sampler.paths=1024", "sampler.refresh=100000"]
    )
    problem, settings = Problem(job.problem, CPU), job.settings
    method = Conditional(problem, settings, Team())
    method.source = Stream(problem, make_plan(problem, settings.sampler), settings.sampler, 1)
    method.start()
    method.source.pool(0)
    optimizer: Any = build_optimizer(method.parameters(), settings.optimizer)
    if library:
        from pytorch_optimizer import SOAP

        options: dict[str, Any] = {"betas": settings.optimizer.betas, "weight_decay": 0.0}
        optimizer = SOAP(
            method.parameters(), precondition_frequency=settings.optimizer.refresh, **options
        )
    optimizer.param_groups[0]["lr"] = 1e-3
    assert isinstance(method.training, Descent)
    count = USES * method.training.parts * 4

    def steps(first: int) -> None:
        for step in range(first, first + count):
            for parameter in method.parameters():
                parameter.grad = None
            method.backward(step)
            optimizer.step()

    seconds = min(timed(partial(steps, turn * count)) for turn in range(REPEATS))
    write_json(folder / "summary.json", {"step_ms": 1e3 * seconds / count})


def path_cost(folder: Path, paths: int, kind: str) -> None:
    """Against drawing as many float32 normal numbers. Both take a fraction of a second, over
    which a shared machine's speed changes. So they take turns, and each counts by its quickest."""
    job = compose_job(PATHS[kind])
    problem, file = Problem(job.problem, CPU), folder / "paths.h5"
    plan = replace(make_plan(problem, job.settings.sampler), paths=paths)
    pieces = range(plan.pieces)

    def generate() -> list[int]:
        return [int((piece.length - 1).sum()) for piece in plan.generate_pieces(problem)]

    steps = generate()
    works: dict[str, Callable[[], object]] = {
        "generate": generate,
        "normals": lambda: [torch.randn(count, problem.dim).shape for count in steps],
    }
    turns = [{name: timed(work) for name, work in works.items()} for _ in range(TURNS)]
    found = {name: min(turn[name] for turn in turns) for name in works}
    found["write"] = timed(lambda: write_paths(file, problem, plan))
    stored = PathFile(file, problem)
    found["read"] = timed(lambda: [len(stored.read([index])) for index in pieces])
    write_json(folder / "summary.json", found | {"megabytes": file.stat().st_size / 1e6})


def _part(kind: str, size: int) -> dict[str, Any]:
    folder = RESULTS / "scaling" / f"{kind}{size}"
    return measured(folder, ["-m", "benchmarks.scaling", kind, str(folder), str(size)])


def _large(name: str, dim: int) -> dict[str, Any]:
    folder = RESULTS / "scaling" / f"{name}_{dim}"
    run = judged(name, folder, [f"problem.dim={dim}"], 0)
    metrics, least, gained = read_metrics(folder / "metrics.csv"), math.inf, 0.0
    for seconds, defect in zip(metrics["seconds"], metrics["fresh_defect"], strict=True):
        if defect < REAL_GAIN * least:
            least, gained = defect, seconds
    return {
        "problem": f"`{name}`", "d": f"{dim:,}", "error": f"{run['errors']['rel_l2']:.1e}",
        "claimed": f"{claim(run):.1e}", "steps": f"{run['steps']:,}",
        "seconds": f"{run['wall']:.0f}", "peak GB": f"{run['gigabytes']:.1f}",
        "training after its last gain": f"{(metrics['seconds'][-1] - gained) / run['wall']:.0%}",
    }  # fmt: skip


def main() -> None:
    steps, paths = [], []
    for kind, dim in [
        *(("step", dim) for dim in (10, 100, 1000, 10_000)),
        ("library", 10),
        ("library", 100),
    ]:
        found = _part(kind, dim)
        soap = "martnet's" if kind == "step" else "pytorch-optimizer's"
        steps.append(
            {
                "d": dim,
                "SOAP": soap,
                "ms a step": f"{found['step_ms']:.1f}",
                "peak GB": f"{found['gigabytes']:.2f}",
            }
        )
    for kind in PATHS:
        found = _part(kind, 100_000)
        paths.append({
            "paths": kind,
            "file MB": f"{found['megabytes']:.0f}",
            "normals alone, s": f"{found['normals']:.2f}",
            "generate, s": f"{found['generate']:.2f}",
            "ratio": f"{found['generate'] / found['normals']:.1f}",
            "with writing, s": f"{found['write']:.2f}", "read, s": f"{found['read']:.2f}",
            "peak GB": f"{found['gigabytes']:.2f}",
        })  # fmt: skip
    answers = {}
    for words in ("--help", "--version", "train --help"):
        command = [sys.executable, "-m", "martnet_cli", *words.split()]
        answer = partial(subprocess.run, command, check=True, capture_output=True)
        answers[words] = f"{median(timed(answer) for _ in range(REPEATS)):.2f}"
    sections: dict[str, list[dict[str, Any]]] = {
        "Large problems": [_large(*own) for own in LARGE],
        "A step": steps,
        "Paths": paths,
        "Seconds to answer": [answers],
    }
    publish(RESULTS / "scaling.md", sections, [0])
    for name, rows in sections.items():
        write_into(BENCHMARKS, name.lower(), table(rows))
    write_into(BENCHMARKS, "scaling", stamp([0]))


if __name__ == "__main__":
    keep_freed_memory()  # as the `martnet` command does
    match sys.argv[1:]:
        case [which, place, size] if which in PATHS:
            path_cost(Path(place), int(size), which)
        case [which, place, size]:
            step_cost(Path(place), int(size), which == "library")
        case _:
            main()
