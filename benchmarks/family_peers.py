"""From how many sets of parameters one run of a family is faster than a solve for each."""

import time
from collections.abc import Callable
from functools import partial

import numpy as np

from benchmarks.harness import RESULTS, judged
from benchmarks.references import quantlib, ranged
from benchmarks.references.closed_forms import Array, Spec
from benchmarks.references.conductor import Plate
from martnet_cli.problem.files import locate, read_problem

ENGINES = {"heston_family2d": quantlib.heston, "basket_family2d": quantlib.basket_call}
PROBLEMS = [*ENGINES, "conductor_family2d"]
SETS, FINENESSES = 12, (1, 2, 3, 4, 6)

Rival = Callable[[int], Callable[[], Array]]
"""From a fineness to what solves all the sets. What they share is done before that is timed."""


def prices(problem: str, spec: Spec, rng: np.random.Generator) -> tuple[Rival, Array]:
    members = ranged.members(spec, ranged.drawn_values(spec, SETS, rng))
    cases = list(zip(members, ranged.drawn_points(spec, SETS, rng), strict=True))

    def solve(fineness: int) -> Array:
        return np.concatenate([ENGINES[problem](own, x[None], fineness) for own, x in cases])

    exact = [ranged.PRICES[problem](own, x, spec["time"]["end"]) for own, x in cases]
    return lambda fineness: partial(solve, fineness), np.array(exact)


def plates(spec: Spec, rng: np.random.Generator) -> tuple[Rival, Array]:
    x, k = rng.uniform(size=(ranged.ROWS, 2)), ranged.drawn_values(spec, SETS, rng)["k"]

    def solve(plate: Plate) -> Array:
        return np.array([plate(own) for own in k])

    return lambda fineness: partial(solve, Plate(spec, x, 2 * fineness)), solve(Plate(spec, x))


def coarsest(rival: Rival, exact: Array, wanted: float) -> tuple[float, float]:
    """The error and the seconds of the coarsest grid that is accurate enough, or the finest."""
    rival(FINENESSES[0])()  # so that no import is timed
    for fineness in FINENESSES:
        solve, began = rival(fineness), time.monotonic()
        error = float(np.linalg.norm(solve() - exact) / np.linalg.norm(exact))
        if error <= wanted:
            break
    return error, time.monotonic() - began


def break_even(problem: str, seed: int) -> dict[str, str]:
    run = judged(problem, RESULTS / "accuracy" / f"{problem}_{seed}", [], seed)
    spec, rng = read_problem(locate(problem)), np.random.default_rng(1)
    rival, exact = prices(problem, spec, rng) if problem in ENGINES else plates(spec, rng)
    error, seconds = coarsest(rival, exact, run["errors"]["rel_l2"])
    name, each = "QuantLib" if problem in ENGINES else "scikit-fem", seconds / SETS
    return {
        "problem": problem,
        "martnet": f"{run['errors']['rel_l2']:.1e} in {run['wall']:.0f} s",
        "a set": f"{name}: {error:.1e} in {each:.2g} s",
        "martnet is faster from": f"{run['wall'] // each + 1:.0f} sets",
    }


def sections(problems: list[str], seeds: list[int]) -> dict[str, list[dict[str, str]]]:
    return {"Families": [break_even(own, seeds[0]) for own in problems if own in PROBLEMS]}
