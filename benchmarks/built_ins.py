"""The errors and seconds of built-in problems of every kind, beside a record of an earlier commit.

It is the check that a change of the core has cost neither accuracy nor time. Each run has one
thread, and its seconds are the processor's, so a record can be taken beside other work.
"""

import argparse
import json
import sys
from pathlib import Path
from statistics import geometric_mean
from typing import Any

from benchmarks.harness import RESULTS, judged, largest_error, publish
from benchmarks.pages import stamp
from martnet_cli.base.atomic import write_json

RECORD = Path(__file__).with_suffix(".json")
SEEDS = [0, 1]
MAX_ERROR_RATIO, MAX_TIME_RATIO, NEGLIGIBLE_ERROR = 2.0, 4 / 3, 1e-8
MEASURES = {
    "pbe20d": "centered_l2",
    "pbe_nonlinear10d": "centered_l2",
    "rotated20d": "rel_l2",
    "robin20d": "rel_l2",
    "ridge1000d": "centered_l2",
    "exit_cube10d": "worse",
    "inclusion10d": "rel_l2",
    "two_materials2d": "worse",
    "salt_wall2d": "worse",
    "periodic_strip2d": "worse",
    "kirkwood3d": "worse",
    "patches8d": "rel_l2",
    "hjb100d": "rel_l2",
    "burgers1d": "rel_l2",
    "heston2d": "rel_l2",
    "basket20d": "rel_l2",
    "american_put10d": "rel_l2",
    "heat_lshape2d": "all_times",
    "investor10d": "rel_l2",
    "bermudan1d": "rel_l2",
    "kramers2d": "rel_l2",
    "fokker_planck200d": "eigenvalue_abs",
    "lshape_eigen2d": "eigenvalue_rel",
    "condensate3d": "eigenvalue_abs",
    "helium6d": "eigenvalue_abs",
}
"""For each problem, the error by which it is judged."""


def _measured(name: str) -> dict[str, list[float]]:
    folder = RESULTS / "built_ins"
    runs = [judged(name, folder / f"{name}_{seed}", ["threads=1"], seed) for seed in SEEDS]
    return {
        "errors": [float(f"{largest_error(run, MEASURES[name]):.3g}") for run in runs],
        "seconds": [round(run["processor_seconds"], 1) for run in runs],
    }


def _row(name: str, now: dict[str, list[float]], before: dict[str, list[float]]) -> dict[str, Any]:
    """The figures are geometric means over the seeds, in which no error is under rounding."""
    error, earlier_error = (
        geometric_mean(max(own, sys.float_info.epsilon) for own in run["errors"])
        for run in (now, before)
    )
    seconds, earlier_seconds = (geometric_mean(run["seconds"]) for run in (now, before))
    is_accurate = error <= max(MAX_ERROR_RATIO * earlier_error, NEGLIGIBLE_ERROR)
    return {
        "problem": name,
        "error (recorded)": f"{error:.1e} ({earlier_error:.1e})",
        "seconds (recorded)": f"{seconds:.0f} ({earlier_seconds:.0f})",
        "held": "yes" if is_accurate and seconds <= MAX_TIME_RATIO * earlier_seconds else "NO",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=MEASURES, default=list(MEASURES))
    parser.add_argument("--record", action="store_true", help="replace the record by these runs")
    options = parser.parse_args()
    found = {name: _measured(name) for name in options.problems}
    if options.record:
        write_json(RECORD, {"stamp": stamp(SEEDS), "problems": found})
    record = json.loads(RECORD.read_text(encoding="utf-8"))
    rows = [_row(name, now, record["problems"][name]) for name, now in found.items()]
    publish(RESULTS / "built_ins.md", {f"Against the record. {record['stamp']}": rows}, SEEDS)


if __name__ == "__main__":
    main()
