"""The defaults on many bodies, meshes and open space. The particles and the plate are drawn by the
seed, and are held against their own values refined along paths."""

import argparse
import json
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
import yaml

from benchmarks.harness import RESULTS, publish, trained
from benchmarks.references.bodies import CUBE, two_spheres, write_particles, write_plate
from benchmarks.references.tables import points_and_values, tables
from martnet_cli import load
from martnet_cli.base.atomic import write_text
from martnet_cli.base.random import Random
from martnet_cli.training.folder import RunFolder

FOLDER = RESULTS / "bodies"
GAP, COUNTS, POINTS = 0.1, (200, 400), 1000
REFINED, REFINING_SECONDS = 16, 300
"""The points at which paths judge a run, and their time."""


def _pair(file: Path, rng: np.random.Generator) -> dict[str, Any]:
    balls = {
        "shape": "balls",
        "center": [[-1 - GAP / 2, 0, 0], [1 + GAP / 2, 0, 0]],
        "radius": [1, 1],
        "values": {"V": [1, -1]},
    }
    domain = {"shape": "difference", "of": [{"shape": "space"}, balls]}
    return {"domain": domain, "equation": "laplace(u) = 0", "boundary": "u = V"}


def _particles(count: int, file: Path, rng: np.random.Generator) -> dict[str, Any]:
    write_particles(table := file.with_suffix(".csv"), count, rng)
    balls = {"shape": "balls", "name": "particles", "file": table.name}
    return {
        "domain": {"shape": "difference", "of": [{"shape": "ball", "radius": 1}, balls]},
        "equation": "laplace(u) = 4*u",
        "boundary": [{"part": "particles", "condition": "u = V"}, "u = 0"],
    }


def _plate(file: Path, rng: np.random.Generator) -> dict[str, Any]:
    write_plate(mesh := file.with_suffix(".stl"), rng)
    return {
        "domain": {"shape": "mesh", "file": mesh.name},
        "equation": "laplace(u) = 0",
        "boundary": [{"where": "x[0] < 1e-3", "condition": "u = 100"}, "dn(u) + 0.01*u = 0"],
    }


MADE: dict[str, Callable[[Path, np.random.Generator], dict[str, Any]]] = {
    "two_spheres": _pair,
    **{f"particles{count}": partial(_particles, count) for count in COUNTS},
    "plate": _plate,
}
TARGETS = {
    "particles3d": (3e-4, 60),
    "charged_cube3d": (5e-4, 120),
    "two_spheres": (1e-4, 60),
    **{f"particles{count}": (2e-3, 300) for count in COUNTS},
    "plate": (5e-3, 300),
}
"""The error, and the seconds."""


def solved(name: str, seed: int) -> tuple[Path, dict[str, Any]]:
    """The run's folder, and its summary."""
    problem, folder = name, FOLDER / f"{name}_{seed}"
    if name in MADE:
        file = FOLDER / "problems" / f"{folder.name}.yaml"
        file.parent.mkdir(parents=True, exist_ok=True)
        write_text(file, yaml.safe_dump({"dim": 3} | MADE[name](file, np.random.default_rng(seed))))
        problem = str(file)
    return folder, trained(folder, [f"problem={problem}"], seed)


def flux(folder: Path, part: str) -> dict[str, float]:
    """Its `value` and `uncertainty`, and the command's `seconds`."""
    file, began = folder / "flux.json", time.monotonic()
    words = ["integrate", str(folder), "dn(u)", "--on", part, "--device=cpu", "-o", str(file)]
    subprocess.run([sys.executable, "-m", "martnet_cli", *words], check=True, capture_output=True)
    return dict(json.loads(file.read_text()), seconds=time.monotonic() - began)


def _against_values(name: str, folder: Path, target: float) -> tuple[float, float]:
    """The relative error, and how uncertain the reference is."""
    u, problem = load(folder), RunFolder(folder).problem(torch.device("cpu"))
    x, noise = problem.region.uniform(POINTS, Random(problem.device, "bodies")).numpy(), 0.0
    if name == "particles3d":
        x, truth = points_and_values(tables(name)["rel_l2"])
    elif name == "two_spheres":
        truth = two_spheres(x, GAP)
    else:
        x = x[:REFINED]
        truth, noise = u.refine(x, tolerance=target / 10, max_seconds=REFINING_SECONDS)
    size = np.linalg.norm(truth)
    return float(np.linalg.norm(u(x) - truth) / size), float(np.linalg.norm(noise) / size)


def row(name: str, folder: Path, run: dict[str, Any]) -> dict[str, Any]:
    (target, most), claimed, seconds = TARGETS[name], run["error_estimate"], run["wall"]
    if name == "charged_cube3d":
        found, truth = flux(folder, "body"), 4 * np.pi * CUBE
        error, noise = abs(found["value"] / truth - 1), 0.0
        claimed, seconds = found["uncertainty"] / truth, seconds + found["seconds"]
    else:
        error, noise = _against_values(name, folder, target)
    return {
        "problem": folder.name,
        "error (target)": f"{error:.1e} ({target:.0e})",
        "the paths' uncertainty": f"{noise:.1e}" if noise else "",
        "claimed": f"{claimed:.1e}",
        "seconds (target)": f"{seconds:.0f} ({most})",
        "peak GB": f"{run['gigabytes']:.2f}",
        "met": "yes" if error + noise <= target and seconds <= most else "NO",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--problems", nargs="+", choices=list(TARGETS), default=list(TARGETS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0, 1, 2])
    options = parser.parse_args()
    # All are trained first, since a child's peak memory starts at its parent's.
    runs = [(name, *solved(name, seed)) for name in options.problems for seed in options.seeds]
    publish(RESULTS / "bodies.md", {"Bodies": [row(*own) for own in runs]}, options.seeds)


if __name__ == "__main__":
    main()
