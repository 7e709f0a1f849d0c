"""Running one process at a time, timing it from outside, and keeping its result."""

import json
import math
import os
import shutil
import subprocess
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from benchmarks.pages import Rows, commit, stamp, table
from martnet_cli.base.atomic import write_json, write_text

RESULTS = Path("outputs/bench")


def measured(folder: Path, arguments: Sequence[str]) -> dict[str, Any]:
    """Run `python ARGUMENTS`, which writes folder/summary.json, unless this commit has done so.

    The result is the summary, with the whole process's `wall` seconds, `processor_seconds` and peak
    `gigabytes`.
    """
    kept = folder.with_name(f"{folder.name}.json")
    files = [Path(word.rpartition("=")[2]) for word in arguments if word.endswith(".yaml")]
    asked = [commit(), *arguments, *(file.read_text(encoding="utf-8") for file in files)]
    if not kept.exists() or json.loads(kept.read_text()).get("asked") != asked:
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(parents=True)
        print(" ".join(arguments), file=sys.stderr, flush=True)
        with folder.with_name(f"{folder.name}.log").open("w") as log:
            began = time.monotonic()
            process = subprocess.Popen([sys.executable, *arguments], stdout=log, stderr=log)
            _, status, usage = os.wait4(process.pid, 0)
            wall = time.monotonic() - began
        if status:
            raise SystemExit(f"That failed; see {log.name}.")
        (folder / "paths.h5").unlink(missing_ok=True)
        gigabytes = usage.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e9 / 1024)
        summary = json.loads((folder / "summary.json").read_text())
        seconds = {"wall": wall, "processor_seconds": usage.ru_utime + usage.ru_stime}
        write_json(kept, summary | seconds | {"gigabytes": gigabytes, "asked": asked})
    return dict(json.loads(kept.read_text()))


def trained(folder: Path, words: Sequence[str], seed: int) -> dict[str, Any]:
    """A run on the CPU, where its rivals are, even if the machine has a GPU."""
    fixed = [f"seed={seed}", f"sampler.seed={seed}", "device=cpu", f"hydra.run.dir={folder}"]
    return measured(folder, ["-m", "martnet_cli", "train", *words, *fixed])


def judged(name: str, folder: Path, words: Sequence[str], seed: int) -> dict[str, Any]:
    """A run with its errors against `exact`, or else against the reference tables.

    Those are made in another process, since a child's peak memory starts at its parent's.
    """
    run = trained(folder, [f"problem={name}", *words], seed)
    if "errors" not in run:
        command = [sys.executable, "-m", "benchmarks.references.tables", name, str(folder)]
        run["errors"] = json.loads(subprocess.check_output(command))
        write_json(folder.with_name(f"{folder.name}.json"), run)
    return run


def largest_error(run: dict[str, Any], measure: str) -> float:
    """Eigenvalues have one each. One that was not finite is stored as null."""
    error = run["errors"][measure]
    errors = error if isinstance(error, list) else [error]
    return max(math.inf if own is None else float(own) for own in errors)


def claim(run: dict[str, Any], estimate: str = "error_estimate") -> float:
    """The run's own error estimate, or its largest uncertainty of an eigenvalue."""
    return float(run[estimate] or max(run.get("eigenvalue_uncertainties") or ["nan"]))


def publish(file: Path, sections: dict[str, Rows], seeds: Sequence[int]) -> None:
    parts = [f"## {title}\n\n{table(rows)}" for title, rows in sections.items() if rows]
    write_text(file, "\n\n".join([*parts, stamp(seeds)]) + "\n")
    print(file.read_text())
