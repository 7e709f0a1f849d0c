"""A run's errors against the grid's answer, beside what the run claims."""

import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from benchmarks.fuzz.cases import RANGE, Case, draw_case
from benchmarks.fuzz.grid import SHARES, Answer, Galerkin, GridError
from benchmarks.fuzz.space import Space
from benchmarks.references.closed_forms import Array
from martnet_cli import Solution, solve
from martnet_cli.base.errors import InputError

ALLOWED = 3.0
"""An error may be this many times its claim."""
LINE, PLANE, PLANE_WITH_TIME = (128, 32), (48, 0), (20, 10)
"""The coarser grid's cells along an axis, and its steps in a quarter of the time. The finer one has
twice as many of both."""
ROUNDING = 1e-8
DEGENERATE = 0.1
"""States whose eigenvalues are nearer than this share of the spectrum's mean gap may be mixed."""


@dataclass(frozen=True)
class Comparison:
    """The `error` of a quantity against the finer grid, and the `doubt` in that, which is the
    difference between the two grids. A run that gives no number has the `claim` of its verdict."""

    what: str
    error: float
    doubt: float
    claim: float

    @property
    def excess(self) -> float:
        """The error that is certain, over the claim."""
        certain = np.nan_to_num(self.error - self.doubt - ROUNDING, nan=math.inf)
        return max(0.0, float(certain)) / (self.claim + 1e-300)

    def __str__(self) -> str:
        return f"{self.what} {self.error:.1e} (claim {self.claim:.1e}, grid {self.doubt:.0e})"


def outcome(seed: int, folder: Path, seconds: float) -> str:
    """It begins with `right`, `warned`, `refused`, `no answer` if the grid has none, or `wrong`."""
    case = draw_case(seed)
    (file := folder / f"case{seed}.yaml").write_text(yaml.safe_dump(case.file, sort_keys=False))
    settings = [f"trainer.max_seconds={seconds}", "trainer.figures=false", "sampler.mode=stream"]
    try:
        solution = solve(file, [*settings, "threads=1", "device=cpu"], folder=folder / "run")
        found = compare(case, solution, 1)
        if max(own.excess for own in found) > ALLOWED and not solution.summary["warnings"]:
            # Two grids may agree by chance, as where a kink lies within a cell. So a third decides.
            pairs = zip(found, compare(case, solution, 2), strict=True)
            found = [replace(new, doubt=max(old.doubt, new.doubt)) for old, new in pairs]
    except InputError as error:
        return f"refused: {error}"
    except GridError as error:
        return f"no answer: {error}"
    word = "wrong" if max(own.excess for own in found) > ALLOWED else "right"
    word = "warned" if solution.summary["warnings"] else word
    return f"{word}: {case.kind}, {'; '.join(map(str, found))}"


def compare(case: Case, solution: Solution, refinement: int) -> list[Comparison]:
    """At the coarser grid's Gauss points, and in a family at Gauss's three values of p. Both grids
    have `refinement` times the usual cells and steps."""
    is_dear = case.kind in ("time", "condensate")
    cells, steps = LINE if case.shape.dim == 1 else PLANE_WITH_TIME if is_dear else PLANE
    cells = refinement * math.ceil(cells / (len(case.shape.breaks[-1]) - 1))
    steps *= refinement
    coarse, fine = (Space(case.shape, times * cells) for times in (1, 2))
    x, weight = coarse.inside.x.T, coarse.inside.weight
    if case.shape.region and case.kind == "time":
        weight = weight * ((x > case.shape.region[0]) & (x < case.shape.region[1])).all(1)
    unit, shares = np.polynomial.legendre.leggauss(3 if case.is_family else 1)
    members, to_coarse = np.interp(unit, [-1, 1], RANGE), fine.at_points_of(coarse)
    rough = _joined([Galerkin(case, coarse, p).solve(steps) for p in members], coarse.inside.value)
    true = _joined([Galerkin(case, fine, p).solve(2 * steps) for p in members], to_coarse)
    model = np.concatenate([_values(case, solution, x, weight > 0, p) for p in members])
    weight = np.outer(shares, weight).ravel()
    if case.kind in ("modes", "condensate"):
        return _of_states(case, solution, model, rough, true, weight)
    error, doubt, size = (
        np.sqrt(weight @ u**2) for u in (model - true.u, rough.u - true.u, true.u)
    )
    summary = solution.summary
    found = [Comparison("u", error[-1] / size[-1], doubt[-1] / size[-1], _claim(summary))]
    if case.kind == "time":
        whole, worst = np.sqrt(np.mean(size**2)), np.argmax(error - doubt)
        what, claim = f"u at the share {SHARES[worst]}", _claim(summary, "error_estimate_all_times")
        found.append(Comparison(what, error[worst] / whole, doubt[worst] / whole, claim))
    return found


def _joined(members: list[Answer], to_points: Any) -> Answer:
    return Answer(np.concatenate([to_points @ own.u for own in members]), members[0].eigenvalues)


def _values(case: Case, solution: Solution, x: Array, wanted: Any, p: float) -> Array:
    """(points, columns), as the grid has them. They are 0 where they are not wanted."""
    given: dict[str, Any] = {"p": p} if case.is_family else {}
    if case.kind == "time":
        times = np.interp(SHARES, [0, 1], case.times)
        found = solution(x[wanted, None], times, **given)
    else:
        found = solution(x[wanted], **given).reshape(wanted.sum(), -1)
    values = np.zeros((len(x), found.shape[1]))
    values[wanted] = found
    return values


def _claim(summary: dict[str, Any], key: str = "error_estimate") -> float:
    """The verdict `probably accurate` stands for 1e-4."""
    return 1e-4 if summary.get(key) is None else float(summary[key])


def _of_states(
    case: Case, solution: Solution, model: Array, rough: Answer, true: Answer, weight: Array
) -> list[Comparison]:
    """A state's error is its distance from the span of those with about its eigenvalue."""
    summary, levels, root, found = solution.summary, true.eigenvalues, np.sqrt(weight), []
    claims = summary.get("state_error_estimates", [math.inf] * model.shape[1])
    for index, level in enumerate(solution.eigenvalues):
        name, bound = f"{index + 1}", summary["eigenvalue_uncertainties"][index]
        error, doubt = (abs(own - levels[index]) for own in (level, rough.eigenvalues[index]))
        found.append(Comparison(f"lam{name}", error, doubt, bound))
        is_near = abs(levels - levels[index]) <= DEGENERATE * np.diff(levels).mean()
        span = np.linalg.qr(root[:, None] * true.u[:, is_near])[0]
        states = root[:, None] * np.column_stack([model[:, index], rough.u[:, index]])
        rest = states - span @ (span.T @ states)
        if case.kind == "condensate":
            rest = states - root[:, None] * true.u[:, :1]
        error, doubt = np.linalg.norm(rest, axis=0) / np.linalg.norm(states, axis=0)
        found.append(Comparison(f"u{name}", error, doubt, claims[index]))
    return found
