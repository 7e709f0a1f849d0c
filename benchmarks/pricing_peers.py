"""Beside the tools that finance has: Longstaff and Schwartz's regression, and QuantLib."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from benchmarks.harness import RESULTS, judged
from benchmarks.references import quantlib
from benchmarks.references.markets import INTERVALS
from benchmarks.references.tables import OF_FAMILIES
from martnet_cli.problem.files import locate, read_problem

ENGINES = {"heston2d": quantlib.heston, "bermudan1d": quantlib.bermudan_put}
ALL_AT_ONCE = {"bermudan1d"}
"""One solve gives all their points."""
PROBLEMS = [*INTERVALS, *ENGINES]
RATE, YIELD, STRIKE, DATES, PERIOD = 0.05, 0.1, 100.0, 9, 1 / 3
LOWEST_VOL = {10: 0.15, 50: 0.11}
FITTED_NUMBERS, AT_ONCE, BEST = 10_000_000, 10_000, 5
"""Coordinates of the paths that it is fitted on, the paths of a batch, and the best assets that the
basis ranks."""
POINTS = 20


def _basis(x: Tensor) -> Tensor:
    """Cubics of the best assets' logarithms and prices, and for each asset its price, its square,
    and both again where it is the best, since the volatilities differ."""
    x = x / STRIKE
    top, which = x.topk(BEST, 1)
    logs, first = top.log(), top[:, :1]
    pairs = torch.combinations(torch.arange(BEST), with_replacement=True).T
    squares = logs[:, pairs[0]] * logs[:, pairs[1]]
    leads = torch.zeros_like(x).scatter_(1, which[:, :1], 1.0)
    ranked = [top, logs, squares, first * logs, first * squares, logs**3]
    return torch.cat([*ranked, x, x * x / first, leads, leads * first, leads * top[:, 1:2]], 1)


def longstaff_schwartz(dim: int, seconds: float, seed: int) -> tuple[float, float]:
    """The lower bound from fresh mirrored paths until the time is up, and its standard error. Its
    control variate is the discounted assets' sum, stopped with the rule."""
    began, random = time.monotonic(), torch.Generator().manual_seed(seed)
    vol = torch.linspace(LOWEST_VOL[dim], 0.6, dim)
    drift, discount = (RATE - YIELD - vol**2 / 2) * PERIOD, np.exp(-RATE * PERIOD)

    def paths(count: int) -> Tensor:
        normals = torch.randn(DATES, count // 2, dim, generator=random)
        moves = drift + vol * PERIOD**0.5 * torch.cat([normals, -normals], 1)
        return STRIKE * moves.cumsum(0).exp()

    def payoff(x: Tensor) -> Tensor:
        return (x.amax(1) - STRIKE).relu()

    x, weights = paths(FITTED_NUMBERS // dim), {}
    cash = payoff(x[-1]).double()
    for date in reversed(range(DATES - 1)):
        cash, now = discount * cash, payoff(x[date]).double()
        columns, weight = _basis(x[date]).double(), (now > 0) / (now + STRIKE)
        rows = weight[:, None] * columns
        weights[date] = torch.linalg.pinv(rows.T @ rows, 1e-13) @ (rows.T @ (weight * cash))
        cash = torch.where((now > 0) & (now > columns @ weights[date]), now, cash)
    found: list[Tensor] = []
    while not found or time.monotonic() - began < seconds:
        x, going, own = paths(AT_ONCE), torch.arange(AT_ONCE), torch.zeros(AT_ONCE, 1 + dim)
        for date in range(DATES):
            now = payoff(x[date, going])
            stops = torch.ones_like(going, dtype=torch.bool)
            if date in weights:
                stops = (now > 0) & (now > _basis(x[date, going]).double() @ weights[date])
            assets = np.exp((YIELD - RATE) * PERIOD * (date + 1)) * x[date, going[stops]] - STRIKE
            own[going[stops]] = torch.cat([discount ** (date + 1) * now[stops, None], assets], 1)
            going = going[~stops]
        pairs = torch.nn.functional.pad(own.view(2, -1, 1 + dim).mean(0).double(), (0, 1), value=1)
        found.append(pairs.T @ pairs)
    sums = torch.stack(found).sum(0)
    fit, count = torch.linalg.solve(sums[1:, 1:], sums[1:, 0]), sums[-1, -1]
    return float(fit[-1]), float((sums[0, 0] - fit @ sums[1:, 0]).sqrt() / count)


def _ours(problem: str, seed: int) -> dict[str, Any]:
    """The default run, which `bench-accuracy` may have made already."""
    return judged(problem, RESULTS / "accuracy" / f"{problem}_{seed}", [], seed)


def beside_regression(problem: str, seed: int) -> dict[str, str]:
    run, (low, high) = _ours(problem, seed), INTERVALS[problem]
    theirs = longstaff_schwartz(read_problem(locate(problem))["dim"], run["wall"], seed)
    bounds = run["bounds"]
    return {
        "problem": problem, "seed": str(seed), "seconds, each": f"{run['wall']:.0f}",
        "our lower bound": f"{bounds['lower']:.3f} ± {bounds['lower_error']:.3f}",
        "Longstaff-Schwartz": "{:.3f} ± {:.3f}".format(*theirs),
        "our upper bound": f"{bounds['upper']:.3f} ± {bounds['upper_error']:.3f}",
        "our bracket / the published": f"{2 * run['value_uncertainty'] / (high - low):.2f}",
    }  # fmt: skip


def beside_quantlib(problem: str, seed: int) -> list[dict[str, str]]:
    spec, run = read_problem(locate(problem)), _ours(problem, seed)
    low, high = (np.atleast_1d(spec["region"][end]) for end in ("low", "high"))
    x = np.random.default_rng(0).uniform(low, high, (POINTS, len(spec["coordinates"])))
    u = OF_FAMILIES[problem](spec, x)
    rows = [("martnet, all points", run["errors"]["rel_l2"], run["wall"])]
    for fineness in (1, 4):
        found, seconds = _timed(lambda: ENGINES[problem](spec, x, fineness))  # noqa: B023
        error = np.linalg.norm(found - u) / np.linalg.norm(u)
        rows.append((f"QuantLib at fineness {fineness}, {POINTS} points", error, seconds))
    return [
        {"problem": problem, "solver": name, "error": f"{error:.1e}", "seconds": f"{seconds:.2g}"}
        for name, error, seconds in rows
    ]


def _timed(work: Callable[[], Any]) -> tuple[Any, float]:
    began = time.monotonic()
    return work(), time.monotonic() - began


def sections(problems: list[str], seeds: list[int]) -> dict[str, list[dict[str, str]]]:
    """Our runs come first, since a child's peak memory starts from its parent's."""
    for problem in (own for own in problems if own in PROBLEMS):
        for seed in seeds if problem in INTERVALS else seeds[:1]:
            _ours(problem, seed)
    return {
        "Longstaff-Schwartz": [
            beside_regression(own, seed) for own in problems if own in INTERVALS for seed in seeds
        ],
        "QuantLib": [
            row for own in problems if own in ENGINES for row in beside_quantlib(own, seeds[0])
        ],
    }
