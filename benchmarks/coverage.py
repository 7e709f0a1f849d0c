"""How often the truth lies within the uncertainty of refined values.

Most runs are cut short, so that their errors stand far above those of the references. Each is
refined to a share of its own estimate, or until a time limit.
"""

import argparse
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from benchmarks.harness import RESULTS, publish, trained
from benchmarks.pages import BENCHMARKS, stamp, table, write_into
from benchmarks.references.closed_forms import Array
from benchmarks.references.tables import answer_of
from martnet_cli import load
from martnet_cli.base.memory import keep_freed_memory
from martnet_cli.base.random import Random
from martnet_cli.problem.problem import Problem
from martnet_cli.training.folder import RunFolder

POOR = ["trainer.steps=100", "method.head_solve=false", "sampler.paths=4000"]
SHORT = ["trainer.steps=300"]
RUNS = {
    "patches8d": [], "patches4d": POOR, "exit_cube10d": POOR, "robin20d": [], "cylinder3d": POOR,
    "periodic_strip2d": POOR, "kirkwood3d": SHORT, "pbe_nonlinear10d": POOR, "barrier1d": POOR,
    "basket20d": SHORT, "heston2d": SHORT, "quench_cube10d": POOR, "hjb_rugged20d": SHORT,
    "uncertain_spread1d": SHORT, "american_put10d": SHORT, "bermudan1d": SHORT,
}  # fmt: skip
SEEDS = [0]
POINTS, SHARE, MAX_SECONDS = 50, 0.2, 30.0
SLOPED, SLOPE_POINTS, STEP = ("patches4d", "pbe_nonlinear10d", "barrier1d", "heston2d"), 16, 1e-5
"""Those whose gradients are tried too, against central differences of the reference."""


def _answer(name: str, problem: Problem) -> Callable[[Array], Array]:
    if (exact := problem.exact) is None:
        return answer_of(name, problem.spec)
    return lambda x: exact.scalar(torch.from_numpy(x)).numpy()


def _rows(name: str, seed: int) -> list[dict[str, Any]]:
    folder, cpu = RESULTS / "coverage" / f"{name}_{seed}", torch.device("cpu")
    run = trained(folder, [f"problem={name}", *RUNS[name], "trainer.figures=false"], seed)
    u, problem, random = load(folder), RunFolder(folder).problem(cpu), Random(cpu, "cover", seed)
    draw = problem.time.draw if problem.time else problem.region.radial
    x, answer = draw(POINTS, random).numpy(), _answer(name, problem)
    options = {
        "tolerance": SHARE * run["error_estimate"],
        "max_seconds": MAX_SECONDS,
        "seed": seed,
    }
    found = {name: (answer(x), u(x), *u.refine(x, **options))}
    if name in SLOPED:
        x, moves = x[:SLOPE_POINTS], STEP * np.diag(problem.domain.half.numpy())
        slopes = np.stack([(answer(x + h) - answer(x - h)) / (2 * h.sum()) for h in moves], 1)
        found[f"{name}, gradient"] = slopes, u.gradient(x), *u.refine(x, gradient=True, **options)
    return [
        {
            "problem": label, "seed": seed, "numbers": truth.size,
            "error before": f"{np.linalg.norm(before - truth) / np.linalg.norm(truth):.1e}",
            "after": f"{np.linalg.norm(after - truth) / np.linalg.norm(truth):.1e}",
            "uncertainty": f"{np.linalg.norm(uncertainty) / np.linalg.norm(truth):.1e}",
            "covered": int((abs(after - truth) <= uncertainty).sum()),
            "worst / uncertainty": f"{(abs(after - truth) / uncertainty).max():.1f}",
        }
        for label, (truth, before, after, uncertainty) in found.items()
    ]  # fmt: skip


def _total(name: str, rows: list[dict[str, Any]]) -> dict[str, Any]:
    covered, numbers = (sum(row[key] for row in rows) for key in ("covered", "numbers"))
    least = min(rows, key=lambda row: row["covered"] / row["numbers"])
    return {
        "refined": name,
        "within their uncertainty": f"{covered} of {numbers}, or {covered / numbers:.0%}",
        "the worst problem": "{covered} of {numbers}: {problem}".format(**least),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=RUNS, default=list(RUNS))
    parser.add_argument("--seeds", nargs="+", type=int, default=SEEDS)
    options, rows = parser.parse_args(), []
    keep_freed_memory()
    for name, seed in ((name, seed) for name in options.problems for seed in options.seeds):
        rows += (own := _rows(name, seed))
        print(*own, sep="\n", flush=True)
    slopes = [row for row in rows if row["problem"] not in RUNS]
    parts = {"values": [row for row in rows if row not in slopes], "derivatives": slopes}
    totals = [_total(name, own) for name, own in parts.items() if own]
    publish(RESULTS / "coverage.md", {"Each run": rows, "In all": totals}, options.seeds)
    if options.problems == list(RUNS) and options.seeds == SEEDS:
        write_into(BENCHMARKS, "coverage", table(totals), stamp(options.seeds))


if __name__ == "__main__":
    main()
