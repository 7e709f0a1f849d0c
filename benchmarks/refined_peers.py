"""Refined values beside plain Monte Carlo: the seconds until 100 points are known to a tolerance.

Ours count training. Where refining is stopped at a time limit, the rest is extrapolated by the
square of the uncertainty, as the rivals' time is.
"""

import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import torch

from benchmarks import path_rivals
from benchmarks.harness import RESULTS, trained
from martnet_cli.base.random import Random
from martnet_cli.refining.walkers import size_of
from martnet_cli.training.folder import RunFolder

CONTESTS = {
    "patches8d": (3e-5, "walk on spheres", path_rivals.patches),
    "patches4d": (3e-5, "walk on spheres", path_rivals.patches),
    "correlated_exit10d": (1e-4, "walk on spheres", path_rivals.correlated_time),
    "barrier_basket10d": (1e-4, "Euler with a bridge", path_rivals.barrier_basket),
    "basket20d": (1e-5, "Sobol at the end", path_rivals.basket),
}
POINTS, MAX_SECONDS = 100, 120


def _contest(name: str, seed: int) -> dict[str, str]:
    (tolerance, label, rival), cpu = CONTESTS[name], torch.device("cpu")
    file, folder = Path(__file__).with_name(f"{name}.yaml"), RESULTS / "refined" / f"{name}_{seed}"
    words = [f"problem={file if file.exists() else name}", "trainer.figures=false"]
    training = trained(folder, words, seed)["wall"]
    problem, model = RunFolder(folder).problem(cpu), RunFolder(folder).model(cpu)[0]
    draw = problem.time.draw if problem.time else problem.region.uniform
    x, goal = draw(POINTS, Random(cpu, "peers", seed)), tolerance * size_of(problem, model)
    np.save(points := folder / "points.npy", x.numpy())
    limits = [f"--refine={tolerance}", f"--max-seconds={MAX_SECONDS}", f"--seed={seed}"]
    command = ["predict", str(folder), str(points), *limits, "-o", str(folder / "refined.npy")]
    began = time.monotonic()
    subprocess.run([sys.executable, "-m", "martnet_cli", *command, "--device=cpu"], check=True)
    seconds = time.monotonic() - began
    u, uncertainty = torch.from_numpy(np.load(folder / "refined.npy")).T
    more = max(1.0, float((uncertainty / goal).square().mean()))
    torch.manual_seed(seed)
    theirs = rival(problem.spec, x, goal)
    apart = (2 * (u - theirs.values) / uncertainty.hypot(theirs.margins)).abs().median()
    return {
        "problem": name, "seed": str(seed), "tolerance": f"{tolerance:g}",
        "training, s": f"{training:.0f}",
        "refining, s": f"{more * seconds:.0f}" + " (extrapolated)" * (more > 1),
        "rival": label,
        "its seconds": f"{theirs.seconds:.2g}" + " (extrapolated)" * theirs.is_extrapolated,
        "times faster": f"{theirs.seconds / (training + more * seconds):.2g}",
        "median distance, in standard errors": f"{apart:.1f}",
    }  # fmt: skip


def sections(problems: list[str], seeds: list[int]) -> dict[str, list[dict[str, str]]]:
    rows = [_contest(name, seed) for name in problems if name in CONTESTS for seed in seeds]
    return {"Refined values": rows}
