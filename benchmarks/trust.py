"""What runs claim about their error, beside the truth, on many short runs of seeded problems."""

import argparse
import json
import logging
import math
import shutil
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

import numpy as np
import torch

from benchmarks import families, timed_families
from benchmarks.draws import drawn
from benchmarks.harness import RESULTS, publish
from benchmarks.pages import BENCHMARKS, commit, stamp, table, write_into
from benchmarks.references.tables import errors_against
from martnet_cli import Solution, solve
from martnet_cli.base.atomic import write_json
from martnet_cli.base.random import Random
from martnet_cli.estimate.history import judged_times, period_of
from martnet_cli.problem.problem import Problem
from martnet_cli.training.folder import RunFolder

RUNS = (
    ["trainer.steps=300", "method.head_solve=false"],
    ["trainer.steps=600", "network.separation=false"],
    ["trainer.steps=600"],
)
"""Each family's problems take these in turn. Short runs have errors of every size."""
TOO_FAR, NEAR = 3, 2
SEED = 6
"""The estimate was tuned with the earlier ones in view."""
FAMILIES = families.FAMILIES | timed_families.FAMILIES
DRAWN = {
    **dict.fromkeys(["burgers1d", "phases1d", "barrier1d", "trap1d", "saving2d"], 3),
    **dict.fromkeys(["patches4d", "patches8d", "clouds6d"], 3),
    **dict.fromkeys(["heston2d", "kramers2d", "logged_bar1d", "bermudan1d"], 2),
    **dict.fromkeys(["uncertain_spread1d", "investor10d"], 1),
    **dict.fromkeys(["basket20d", "targets20d", "polytope_face5d", "correlated_exit10d"], 1),
}
"""The relatives of the built-ins without structure. Fewer where a run or an answer takes long."""
COUNTS = {name: count for name, (_, count) in FAMILIES.items()} | DRAWN


def outcome(name: str, index: int, seed: int) -> dict[str, Any]:
    """The `claim` is the estimate, or an eigenvalue's uncertainty. `over time` is the error at all
    times over its own estimate."""
    folder = RESULTS / "trust" / commit() / f"{name}_{index}_seed{seed}"
    if (kept := folder.with_suffix(".json")).exists():
        return dict(json.loads(kept.read_text()))
    logging.disable()
    torch.set_num_threads(1)
    shutil.rmtree(folder, ignore_errors=True)
    trial, file = None, None
    if name in DRAWN:
        file = drawn(name, 3 + seed + 100 * index)
    else:
        trial = FAMILIES[name][0](np.random.default_rng([seed, index, *name.encode()]))
    words = [
        *RUNS[index % len(RUNS)],
        f"seed={seed}",
        "trainer.figures=false",
        "sampler.mode=stream",
        "device=cpu",
    ]
    solution = solve(trial.problem if trial else str(file), words, folder=folder)
    summary, problem = solution.summary, RunFolder(folder).problem(torch.device("cpu"))
    if solution.eigenvalues:
        pairs = zip(
            summary["errors"]["eigenvalue_abs"], summary["eigenvalue_uncertainties"], strict=True
        )
        error, claim = max(pairs, key=lambda pair: pair[0] / pair[1])
    elif not (trial or problem.exact):
        error, claim = errors_against(str(file), solution)["rel_l2"], summary["error_estimate"]
    elif trial and trial.answer:
        x = problem.region.uniform(1024, Random(problem.device, "trust")).numpy()
        u = trial.answer((x - trial.center) / trial.size)
        error = float(np.linalg.norm(solution(x) - u) / np.linalg.norm(u))
        claim = summary["error_estimate"]
    else:
        error, claim = summary["errors"]["rel_l2"], summary["error_estimate"]
    found = {
        "family": name, "index": index, "dim": solution.dim, "error": error, "claim": claim,
        "eigen": bool(solution.eigenvalues), "warned": bool(summary["warnings"]),
        "verdict": summary.get("verdict"), "seconds": summary["seconds"],
    }  # fmt: skip
    if problem.time and problem.exact and (claim := summary["error_estimate_all_times"]):
        found["over time"] = _error_over_time(problem, solution) / claim
    write_json(kept, found)
    shutil.rmtree(folder)
    return found


def _error_over_time(problem: Problem, solution: Solution) -> float:
    assert problem.exact is not None
    time, random = problem.horizon, Random(problem.device, "trust")
    y = time.at(time.draw(4096, random), judged_times(problem, 4096, random))
    u = problem.exact.scalar(y)
    squares, period = (solution(y[:, :-1], y[:, -1]) - u).square(), period_of(problem, y)
    worst = max(float(squares[period == index].mean()) for index in period.unique())
    return float((worst / u.square().mean()).sqrt())


def _row(name: str, runs: list[dict[str, Any]]) -> dict[str, Any]:
    errors = [run["error"] for run in runs]
    numbered = [run for run in runs if run["claim"] is not None]
    quiet = [run["error"] / run["claim"] for run in numbered if not run["warned"]]
    quiet += [run["over time"] for run in runs if "over time" in run and not run["warned"]]
    estimates = [run["error"] / run["claim"] for run in numbered if not run["eigen"]]
    near = sum(1 / NEAR <= ratio <= NEAR for ratio in estimates)
    return {
        "family": name,
        "runs": len(runs),
        "errors": f"{min(errors):.0e} to {max(errors):.0e}",
        "with a warning": sum(run["warned"] for run in runs),
        "verdict only": len(runs) - len(numbered),
        f"estimates within {NEAR}": f"{near} of {len(estimates)}" if estimates else "",
        "worst error / claim, unwarned": f"{max(quiet, default=math.nan):.1f}",
        f"over {TOO_FAR}": sum(ratio > TOO_FAR for ratio in quiet),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--families", nargs="+", choices=COUNTS, default=list(COUNTS))
    parser.add_argument("--seed", type=int, default=SEED)
    options = parser.parse_args()
    jobs = [(n, i, options.seed) for n in options.families for i in range(COUNTS[n])]
    jobs.reverse()  # the longest are last, and would leave the other cores idle
    # Nothing is timed here, so runs may share the machine.
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        runs = list(pool.map(outcome, *zip(*jobs, strict=True)))
    rows = [_row(n, [run for run in runs if run["family"] == n]) for n in options.families]
    publish(RESULTS / "trust.md", {"Trust": [*rows, total := _row("all", runs)]}, [options.seed])
    if options.families == list(COUNTS) and options.seed == SEED:
        del total["family"]
        write_into(BENCHMARKS, "trust", table([total]), stamp([options.seed]))


if __name__ == "__main__":
    main()
