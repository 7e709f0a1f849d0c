"""What else could have solved a headline run's problem, and at what cost, as a table's cell.

A rival that finds one point at a time is taken to the run's own error. One that trains gets the
run's seconds. Bold means that there is a use for which the rival is the quicker.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from benchmarks import (
    bodies,
    bodies_peers,
    diffusion_monte_carlo,
    family_peers,
    peers,
    pricing_peers,
    refined_peers,
)
from benchmarks.harness import largest_error
from benchmarks.references import on_line
from benchmarks.references.closed_forms import Array, Spec
from benchmarks.references.tables import points_and_values, tables
from martnet_cli.problem.files import locate, read_problem

WALKED, SHARED = 16, 100
"""The points at which walks are timed, and those that share Sobol's points."""
MIN_SECONDS = 60
"""For a rival that trains, where our run is shorter."""
NETWORKS = {"pinn": "a PINN", "deepxde": "DeepXDE", "paper": "the paper's method"}


@dataclass(frozen=True)
class Run:
    """`problem` is the name of the `family`, or the file of a draw."""

    family: str
    problem: str
    seed: int
    folder: Path
    summary: dict[str, Any]
    error: float

    @property
    def seconds(self) -> float:
        return float(self.summary["wall"])

    @property
    def spec(self) -> Spec:
        return read_problem(locate(self.problem))

    def reference(self) -> tuple[Array, Array]:
        return points_and_values(tables(self.problem)["rel_l2"])


def _rounded(number: float) -> str:
    """To two digits."""
    return f"{float(f'{number:.2g}'):,.10g}"


def _bold(text: str, is_better: bool) -> str:
    return f"**{text}**" if is_better else text


def _one_at_a_time(run: Run, name: str, seconds: float, unit: str = "point") -> str:
    text, count = f"{name} {_rounded(seconds)} s a {unit}", int(run.seconds // seconds)
    return (
        f"**{text}**, quicker up to {_rounded(count)} {unit}{'s' * (count > 1)}" if count else text
    )


def _by_paths(run: Run, points: int) -> float:
    """The seconds for so many points. A rival's goal is two standard errors."""
    (x, u), rival = run.reference(), refined_peers.CONTESTS[run.family][2]
    torch.manual_seed(run.seed)
    goal = 2 * run.error * np.sqrt(np.mean(u**2))
    return float(rival(run.spec, torch.from_numpy(x[:points]), goal).seconds)


def spheres(run: Run) -> str:
    if run.family in bodies_peers.PROBLEMS:
        cost = bodies_peers.cost_of_values(run.folder, run.error, run.seed)[0]
        each = cost / run.error**2 / bodies.POINTS
    else:
        each = _by_paths(run, WALKED) / WALKED
    return _one_at_a_time(run, "walk on spheres:", each)


def sobol(run: Run) -> str:
    seconds = _by_paths(run, SHARED)
    text = f"Sobol's points: {_rounded(seconds)} s for {SHARED} points"
    return _bold(text, seconds < run.seconds)


def walkers(run: Run) -> str:
    """Its error is at least its standard error, so that luck does not count."""
    level, noise = diffusion_monte_carlo.lowest_level(run.spec, run.seconds, run.seed)
    error = max(abs(level - run.spec["exact_eigenvalues"][0]), noise)
    text = f"diffusion Monte Carlo, for the lowest alone: {error:.0e} in {run.seconds:.0f} s"
    return _bold(text, error < run.error)


def method_of_lines(run: Run) -> str:
    x, began = run.reference()[0], time.monotonic()
    on_line.burgers(run.spec, x)
    seconds = time.monotonic() - began
    text = f"SciPy on a grid, which is the reference: {_rounded(seconds)} s"
    return _bold(text, seconds < run.seconds)


def quantlib(run: Run) -> str:
    if run.family in family_peers.ENGINES:
        rival, exact = family_peers.prices(run.family, run.spec, np.random.default_rng(run.seed))
        unit = "set"
    else:
        (x, exact), unit = run.reference(), "point"

        def rival(fineness: int) -> Callable[[], Array]:
            return partial(pricing_peers.ENGINES[run.family], run.spec, x, fineness)

    error, seconds = family_peers.coarsest(rival, exact, run.error)
    if run.family in pricing_peers.ALL_AT_ONCE:
        text = f"QuantLib: {error:.0e} in {_rounded(seconds)} s for all points"
        return _bold(text, seconds < run.seconds)
    return _one_at_a_time(run, f"QuantLib: {error:.0e} in", seconds / len(exact), unit)


def networks(run: Run, contenders: tuple[str, ...] = ("pinn", "deepxde")) -> str:
    """The best of them."""
    found, seconds = [], max(MIN_SECONDS, round(run.seconds))
    for name in contenders:
        settings = peers.search(run.family, name, 0)
        own = peers.run(run.problem, name, seconds, run.seed, settings)
        found.append((largest_error(own, "rel_l2"), own["wall"], NETWORKS[name]))
    error, wall, name = min(found)
    return _bold(f"{name}: {error:.0e} in {wall:.0f} s", error < run.error)
