"""From how many sets of parameters one run of a family is faster than a solve for each."""

import time

import numpy as np

from benchmarks.harness import RESULTS, judged
from benchmarks.references import quantlib, ranged
from martnet_cli.problem.files import locate, read_problem

GRIDS = {"heston_family2d": quantlib.heston, "basket_family2d": quantlib.basket_call}
SETS, FINENESSES = 12, (1, 2, 3, 4, 6)


def break_even(problem: str, seed: int) -> dict[str, str]:
    """QuantLib gets the coarsest grid that matches the run's error, or else the finest."""
    run = judged(problem, RESULTS / "accuracy" / f"{problem}_{seed}", [], seed)
    spec, rng = read_problem(locate(problem)), np.random.default_rng(1)
    members = ranged.members(spec, ranged.drawn_values(spec, SETS, rng))
    cases = list(zip(members, ranged.drawn_points(spec, SETS, rng), strict=True))
    exact = [ranged.PRICES[problem](own, x, spec["time"]["end"]) for own, x in cases]
    for fineness in FINENESSES:
        began = time.monotonic()
        found = np.concatenate([GRIDS[problem](own, x[None], fineness) for own, x in cases])
        each = (time.monotonic() - began) / SETS
        error = np.linalg.norm(found - exact) / np.linalg.norm(exact)
        if error <= run["errors"]["rel_l2"]:
            break
    return {
        "problem": problem,
        "martnet": f"{run['errors']['rel_l2']:.1e} in {run['wall']:.0f} s",
        "QuantLib, a set": f"{error:.1e} in {each:.2g} s",
        "martnet is faster from": f"{run['wall'] // each + 1:.0f} sets",
    }


def sections(problems: list[str], seeds: list[int]) -> dict[str, list[dict[str, str]]]:
    return {"Families": [break_even(own, seeds[0]) for own in problems if own in GRIDS]}
