"""The default settings on one problem of each kind, with data drawn at random, beside a rival.

It writes the tables of the README and of the manual, and the README's example with its picture.
"""

import argparse
import shutil
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from statistics import median
from typing import Any

from benchmarks import headline_rivals as rivals
from benchmarks.draws import FAMILIES, drawn
from benchmarks.harness import RESULTS, claim, judged, largest_error, publish
from benchmarks.headline_rivals import Run
from benchmarks.pages import BENCHMARKS, README, ROOT, span, stamp, table, write_into
from martnet_cli import load
from martnet_cli.training.metrics import read_metrics

SEEDS = [21, 22, 23]
"""Each draws a problem, and seeds its run. No default was set with these in view."""
EXAMPLE = "steering6d"


@dataclass(frozen=True)
class Kind:
    label: str
    family: str
    rival: Callable[[Run], str]
    measure: str = "rel_l2"


KINDS = [
    Kind("Control, with many wells", "targets20d", rivals.networks),
    Kind("A density that spreads", "clouds6d", rivals.networks),
    Kind("Steady, with data that jump", "patches8d", rivals.spheres),
    Kind("An exit time, with correlated noise", "correlated_exit10d", rivals.spheres),
    Kind("Three levels of turned Morse wells", "morse_turned12d", rivals.walkers, "eigenvalue_abs"),
    Kind("A basket of unequal assets", "basket20d", rivals.sobol),
    Kind("Heston's model", "heston2d", rivals.quantlib),
    Kind("Exercise dates", "bermudan1d", rivals.quantlib),
    Kind("A price for all values of 4 parameters", "basket_family2d", rivals.quantlib, "all_times"),
    Kind("A shock", "burgers1d", rivals.method_of_lines),
    Kind("Twenty particles, from one draw", "particles3d", rivals.spheres),
    Kind(
        "Finished by its structure: the paper's example",
        "pbe20d",
        partial(rivals.networks, contenders=("paper",)),
    ),
]


def solved(family: str, problem: str, seed: int, measure: str = "rel_l2") -> Run:
    folder = RESULTS / "headline" / f"{family}_{seed}"
    summary = judged(problem, folder, [], seed)
    return Run(family, problem, seed, folder, summary, largest_error(summary, measure))


def _solved_draw(kind: Kind, seed: int) -> Run:
    problem = str(drawn(kind.family, seed)) if kind.family in FAMILIES else kind.family
    return solved(kind.family, problem, seed, kind.measure)


def outside_training(run: Run) -> float:
    """The share of the seconds that go to start-up, the closing estimate and the figures."""
    ended = read_metrics(run.folder / "metrics.csv")["seconds"][-1]
    return float(1 - (ended - run.summary["start_up_seconds"]) / run.seconds)


def _rows(kind: Kind, runs: list[Run]) -> tuple[dict[str, Any], dict[str, Any]]:
    """For the README, and for the manual. The rival meets the run of the median error."""
    runs = sorted(runs, key=lambda run: run.error)
    middle, seconds = runs[len(runs) // 2], [run.seconds for run in runs]
    own = "error_estimate_all_times" if kind.measure == "all_times" else "error_estimate"
    brief = {
        "kind": kind.label,
        "d": span([load(run.folder).dim for run in runs], "d"),
        "error": f"{middle.error:.0e}",
        "worst": f"{runs[-1].error:.0e}",
        "seconds": f"{median(seconds):.0f}",
        "the best rival that we ran": kind.rival(middle),
    }
    shares = [outside_training(run) for run in runs if run.summary["steps"]]
    return brief, {
        "drawn from": f"[`{kind.family}`](../conf/problem/{kind.family}.yaml)",
        "error": f"{middle.error:.1e}",
        "worst": f"{runs[-1].error:.1e}",
        "claimed / error": span([claim(run.summary, own) / run.error for run in runs], ".1f"),
        "warned": sum(bool(run.summary["warnings"]) for run in runs),
        "steps": f"{median(run.summary['steps'] for run in runs):,.0f}",
        "seconds": f"{median(seconds):.0f}",
        "longest": f"{max(seconds):.0f}",
        "not training": f"{median(shares):.0%}" if shares else "",
        "peak GB": f"{max(run.summary['gigabytes'] for run in runs):.1f}",
    }


def _show_example(run: Run) -> None:
    shutil.copyfile(run.folder / "figures/solution.png", ROOT / f"docs/figures/{EXAMPLE}.png")
    write_into(
        README,
        "example",
        f"After {run.seconds:.0f} seconds on two cores, the run estimates its relative error at "
        f"{run.summary['error_estimate']:.1e}. The true one is {run.error:.1e}.",
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=[kind.family for kind in KINDS])
    parser.add_argument("--seeds", nargs="+", type=int, default=SEEDS)
    options = parser.parse_args()
    kinds = [kind for kind in KINDS if not options.problems or kind.family in options.problems]
    # All are trained first, since a child's peak memory starts at its parent's.
    is_whole = not options.problems and options.seeds == SEEDS
    example = solved(EXAMPLE, EXAMPLE, 0) if is_whole else None
    runs = [[_solved_draw(kind, seed) for seed in options.seeds] for kind in kinds]
    brief, full = map(list, zip(*map(_rows, kinds, runs), strict=True))
    publish(RESULTS / "headline.md", {"In brief": brief, "In full": full}, options.seeds)
    if example:
        _show_example(example)
        write_into(README, "headline", table(brief))
        write_into(BENCHMARKS, "headline", table(full), stamp(options.seeds))


if __name__ == "__main__":
    main()
