"""Train each kind of problem on the GPU and on the CPU, and write the table.

Every job is a process with a log of its own, so one that fails or hangs stops no other.
"""

import argparse
import json
import math
import os
import shutil
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import torch

from benchmarks.gpu.handover import ROUNDING
from benchmarks.gpu.kinds import KINDS
from benchmarks.gpu.paths import DOMAINS
from benchmarks.harness import RESULTS
from benchmarks.pages import BENCHMARKS, Rows, stamp, table, write_into
from martnet_cli.base.atomic import write_json, write_text
from martnet_cli.cli.composing import compose_job
from martnet_cli.problem.problem import Problem
from martnet_cli.training.placement import gains_from_gpu

FOLDER = RESULTS / "gpu"
OTHER = {"cuda": "cpu", "cpu": "cuda"}
TIMED_SHARE = 0.8
"""The timed jobs may take this share of the check's time."""


class Check:
    def __init__(self, kinds: list[str], seed: int, seconds: float) -> None:
        self.kinds, self.seed, self.began, self.seconds = kinds, seed, time.monotonic(), seconds
        self.walls: dict[str, float] = {}
        """The seconds of each job that succeeded, by the name of its log."""

    def job(self, name: str, words: list[Any], share: float = 1.0, **variables: str) -> None:
        """Run `python -m WORDS`, until `share` of the check's time is over at the latest."""
        began, command = time.monotonic(), [sys.executable, "-m", *map(str, words)]
        left = self.began + share * self.seconds - began
        with (FOLDER / f"{name}.log").open("w") as log:
            print(*command, file=log, flush=True)
            try:
                environment = os.environ | variables
                subprocess.run(
                    command, stdout=log, stderr=log, env=environment, timeout=left, check=True
                )
            except subprocess.SubprocessError as error:
                print(error, file=log)
                print(f"{name} failed; see {log.name}.", flush=True)
            else:
                self.walls[name] = time.monotonic() - began
                print(f"{name} took {self.walls[name]:.0f} s.", flush=True)

    def train(self, kind: str, device: str) -> None:
        name = run_name(kind, device)
        words = [*KINDS[kind].split(), f"seed={self.seed}", f"sampler.seed={self.seed}"]
        words += [f"device={device}", f"hydra.run.dir={FOLDER / name}"]
        self.job(name, ["martnet_cli", "train", *words], TIMED_SHARE)

    def time_paths(self, device: str) -> None:
        name = f"paths-{device}"
        self.job(name, ["benchmarks.gpu.paths", FOLDER / f"{name}.json", device], TIMED_SHARE)

    def hand_over(self, kind: str, device: str) -> None:
        if (name := run_name(kind, device)) in self.walls:
            words = ["benchmarks.gpu.handover", FOLDER / name, OTHER[device]]
            self.job(f"{name}-handover", words, OMP_NUM_THREADS="1")

    def run(self, lanes: int) -> None:
        """The devices work side by side, each on `lanes` timed jobs at a time. What is not timed
        then takes all the cores, with the longest jobs first."""
        # This compiles the modules that the first timed job would otherwise pay for.
        words = ["experiment=paper_pbe20d", "sampler.paths=1000", "trainer.steps=1", "device=cpu"]
        self.job("warm-up", ["martnet_cli", "train", *words, f"hydra.run.dir={FOLDER}/warm-up"])
        with ThreadPoolExecutor(lanes) as gpu, ThreadPoolExecutor(lanes) as cpu:
            for device, lane in (("cuda", gpu), ("cpu", cpu)):
                lane.submit(self.time_paths, device)
                for kind in self.kinds:
                    lane.submit(self.train, kind, device)
        seconds = {kind: self.walls.get(run_name(kind, "cpu"), 0) for kind in self.kinds}
        with ThreadPoolExecutor(os.cpu_count()) as cores:
            for kind in sorted(seconds, key=seconds.__getitem__, reverse=True):
                for device in OTHER:
                    cores.submit(self.hand_over, kind, device)

    def row(self, kind: str) -> dict[str, Any]:
        names = [run_name(kind, device) for device in OTHER]
        gpu, cpu = (read(FOLDER / name / "handover.json") for name in names)
        errors = [own.get("error", math.nan) for own in (gpu, cpu)]
        failed = [
            f"{step} from {device}"
            for device, own in zip(OTHER, (gpu, cpu), strict=True)
            for step in own.get("failed", ["all"])
        ]
        if errors[0] > max(2 * errors[1], ROUNDING):
            failed.append("twice the CPU's error")
        seconds = [self.walls.get(name, math.nan) for name in names]
        job = compose_job(KINDS[kind].split())
        takes_gpu = gains_from_gpu(Problem(job.problem, torch.device("cpu")), job.settings)
        if takes_gpu and seconds[0] > 4 / 3 * seconds[1]:
            failed.append("`auto` is a third slower")
        return {
            "kind": kind,
            "problem": f"`{job.name}`",
            "GPU error": f"{errors[0]:.1e}",
            "claimed": f"{gpu['claim']:.1e}" if gpu.get("claim") else "",
            "CPU error": f"{errors[1]:.1e}",
            "GPU, s": f"{seconds[0]:.1f}",
            "CPU, s": f"{seconds[1]:.1f}",
            "`auto`": "GPU" if takes_gpu else "CPU",
            "failed": ", ".join(failed),
        }


def run_name(kind: str, device: str) -> str:
    return f"{list(KINDS).index(kind):02d}-{device}"


def read(file: Path) -> dict[str, Any]:
    """A job that failed has left nothing."""
    return dict(json.loads(file.read_text())) if file.exists() else {}


def path_rows() -> Rows:
    gpu, cpu = (read(FOLDER / f"paths-{device}.json") for device in OTHER)
    if not (gpu and cpu):
        return [{"a million paths in": name, "failed": "all"} for name in DOMAINS]
    rows = []
    for name in DOMAINS:
        apart = abs(gpu[name]["duration"] - cpu[name]["duration"])
        is_alike = apart < 5 * math.hypot(gpu[name]["error"], cpu[name]["error"])
        rows.append({
            "a million paths in": name,
            "GPU, s": f"{gpu[name]['seconds']:.3f}",
            "CPU, s": f"{cpu[name]['seconds']:.2f}",
            "ratio": f"{cpu[name]['seconds'] / gpu[name]['seconds']:.0f}",
            "failed": "" if is_alike else "the mean durations differ",
        })  # fmt: skip
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", default=[""], help="runs with one of these words")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--lanes", type=int, default=1, help="timed jobs at once on each device")
    parser.add_argument("--seconds", type=float, default=580, help="then all jobs are ended")
    options = parser.parse_args()
    if not torch.cuda.is_available():
        raise SystemExit("torch finds no GPU. Check `nvidia-smi`, and that torch is a CUDA build.")
    kinds = [kind for kind in KINDS if any(word in KINDS[kind] for word in options.only)]
    shutil.rmtree(FOLDER, ignore_errors=True)
    FOLDER.mkdir(parents=True)
    check = Check(kinds, options.seed, options.seconds)
    check.run(options.lanes)
    write_json(FOLDER / "seconds.json", check.walls)
    runs, paths = [check.row(kind) for kind in kinds], path_rows()
    parts = [table(runs), table(paths), stamp([options.seed], torch.cuda.get_device_name())]
    write_text(FOLDER / "table.md", "\n\n".join(parts) + "\n")
    print(*parts, f"The check took {time.monotonic() - check.began:.0f} s.", sep="\n\n")
    if any(row["failed"] for row in runs + paths):
        raise SystemExit(f"The logs in {FOLDER} have the tracebacks.")
    if not sys.argv[1:]:
        write_into(BENCHMARKS, "gpu", *parts)


if __name__ == "__main__":
    main()
