"""A fit, with standard errors that include the solution's own error, and what speaks against it.

With the residuals' Jacobian J and C = (J^T J)^-1, noise of the deviation s gives parameter j the
variance C_jj s^2. The model's own error, of the RMS e, is smooth and does not average out. Over N
rows it can move that parameter by sqrt(C_jj N) e. So the variance is taken as

    C_jj (s^2 + N e^2).
"""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from scipy.spatial import KDTree
from scipy.special import chdtri, ndtr, stdtrit
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.fitting.misfit import Misfit
from martnet_cli.fitting.own_error import own_error
from martnet_cli.fitting.search import Minimum, minima
from martnet_cli.networks.coverage import Guesses
from martnet_cli.problem.problem import Problem

FALSE_ALARM, PATTERN = 1e-3, 3.3
"""The chance that a model which fits is said not to, and the normal deviations that have it."""
VAGUE = 1 / 8
"""A parameter is not determined if its standard error is this share of its range."""
TANGLED, INSEPARABLE = 5.0, 300.0
"""Factors by which the other parameters' freedom widens a standard error. From the first on they
are blamed for a vague one. From the second, the model's own error may be all that parts them."""
AT_END = 1e-4
"""Of a range."""
AS_GOOD = 3.0
"""A minimum is another if it is so many standard errors away, and as good if it is not so many
worse."""


@dataclass(frozen=True)
class Fit:
    """The first two are by column name, and so are the rows of `correlations`.

    `residual` is the RMS of the model less the measurements, and `own_error` that of the solution's
    own error there, if it is known. `other_minima` fit about as well.
    """

    parameters: dict[str, float]
    standard_errors: dict[str, float]
    correlations: dict[str, list[float]]
    rows: int
    residual: float
    own_error: float | None
    other_minima: list[dict[str, float]]
    warnings: list[str]


def fit(misfit: Misfit, problem: Problem | None, summary: Mapping[str, Any], seed: int) -> Fit:
    """Without the `problem` there are no paths, and the run's `summary` gives the own error."""
    random = Random(misfit.y.device, "fit", seed)
    best, *others = minima(misfit, random)
    Guesses(misfit.model).add(misfit.points(best.shares)).warn()
    error = own_error(problem, misfit, best.shares, random) if problem else None
    error = _from_summary(misfit, summary) if error is None else error
    judged = _Judged(misfit, best, error or 0.0)
    vague = list(judged.vague())
    others = [own for own in others if judged.rivals(own) and not vague]
    rivals = [judged.named(misfit.values(own.shares)) for own in others]
    warnings = [*judged.misfits(), *vague, *judged.at_ends()]
    warnings += [f"Another minimum fits about as well: {_shown(own)}." for own in rivals]
    if error is None:
        warnings.append("The standard errors leave out the solution's own error, which is unknown.")
    deviations = judged.covariance.diagonal().sqrt()
    correlations = judged.covariance / deviations.outer(deviations)
    return Fit(
        judged.named(misfit.values(best.shares)),
        judged.named(misfit.widths * judged.errors),
        dict(zip(misfit.columns, correlations.tolist(), strict=True)),
        len(misfit),
        _rms(best.residuals * misfit.sigma),
        None if error is None else error / _rms(1 / misfit.sigma),
        rivals,
        warnings,
    )


def _from_summary(misfit: Misfit, summary: Mapping[str, Any]) -> float | None:
    """Twice the run's estimate, which is for the whole family, and good to about that factor."""
    if summary.get("error_estimate") is None:
        return None
    relative = max(summary["error_estimate"], summary.get("error_estimate_all_times") or 0.0)
    return float(2 * relative * _rms(misfit.measured) * _rms(1 / misfit.sigma))


class _Judged:
    """`errors` are the standard errors, as shares of the ranges."""

    def __init__(self, misfit: Misfit, best: Minimum, own_error: float) -> None:
        self.misfit, self.best, self.own = misfit, best, math.sqrt(len(misfit)) * own_error
        self.freedom = max(1, len(misfit) - len(misfit.free))
        self.scatter = math.sqrt(best.squares / self.freedom)
        jacobian = misfit.jacobian(best.shares)
        self.gram = jacobian.T @ jacobian
        sizes, ways = torch.linalg.eigh(self.gram)
        self.covariance = ways / sizes.clamp_min(1e-15 * float(sizes.max()) + 1e-200) @ ways.T
        self.unit = math.hypot(self._noise(), self.own)
        self.errors = self.unit * self.covariance.diagonal().sqrt()

    def _noise(self) -> float:
        """One that is itself estimated is widened by Student's law."""
        if self.misfit.known and not self._is_too_large():
            return 1.0
        return self.scatter * float(stdtrit(self.freedom, ndtr(2))) / 2

    def _is_too_large(self) -> bool:
        allowed = math.sqrt(chdtri(self.freedom, FALSE_ALARM)) + 2 * self.own
        return self.misfit.known and math.sqrt(self.best.squares) > allowed

    def _has_pattern(self) -> bool:
        """Whether neighbouring rows' residuals agree more than independent noise would let them."""
        residuals, y = self.best.residuals.cpu(), self.misfit.y.cpu()
        if len(y) < 3 or residuals.norm() < 2 * self.own:
            return False
        places = ((y - y[0]) / (y.std(0) + 1e-9 * y[0].abs() + 1e-300)).numpy()
        nearest = torch.from_numpy(KDTree(places).query(places, 3)[1])
        pairs = torch.stack([torch.arange(len(y)).repeat_interleave(3), nearest.flatten()], 1)
        pairs = pairs[pairs[:, 0] != pairs[:, 1]].sort(1).values.unique(dim=0)
        products = residuals.sign()[pairs].prod(1)
        return bool(products.sum() > PATTERN * products.norm())

    def misfits(self) -> Iterator[str]:
        signs = [f"are {self.scatter:.3g} times sigma"] * self._is_too_large()
        signs += ["follow a pattern"] * self._has_pattern()
        if signs:
            yield (
                f"The model does not fit the data: the residuals {' and '.join(signs)}. So the "
                "parameters and their standard errors may mean little."
            )

    def vague(self) -> Iterator[str]:
        widening = (self.covariance.diagonal() * self.gram.diagonal()).sqrt()
        is_vague, alone = self.errors > VAGUE, self.errors / widening.clamp_min(1)
        tangled = (widening > INSEPARABLE) | (is_vague & (widening > TANGLED) & (alone < VAGUE))
        if tangled.any():
            partners = self.covariance[tangled].square() / self.covariance.diagonal()
            tangled |= (partners / self.covariance.diagonal()[tangled, None] > 0.8).any(0)
            yield (
                f"The data cannot tell {self._listed(tangled)} apart: a change of one is made up "
                "for by the rest. Fix one of them, or measure elsewhere."
            )
        if (is_vague & ~tangled).any():
            yield f"The data say little about {self._listed(is_vague & ~tangled)}."

    def at_ends(self) -> Iterator[str]:
        for column, share in self.named(self.best.shares).items():
            if not AT_END < share < 1 - AT_END:
                yield (
                    f"{column} is at the {'high' if share > 0.5 else 'low'} end of its range, so "
                    "a better value may lie beyond. Widen the range, and train again."
                )

    def rivals(self, other: Minimum) -> bool:
        is_apart = ((other.shares - self.best.shares).abs() > AS_GOOD * self.errors).any()
        return bool(is_apart) and other.squares < self.best.squares + (AS_GOOD * self.unit) ** 2

    def named(self, values: Tensor) -> dict[str, float]:
        return dict(zip(self.misfit.columns, values.tolist(), strict=True))

    def _listed(self, chosen: Tensor) -> str:
        *first, last = (key for key, own in self.named(chosen).items() if own)
        return f"{', '.join(first)} and {last}" if first else last


def _rms(values: Tensor) -> float:
    return float(values.square().mean().sqrt())


def _shown(values: Mapping[str, float]) -> str:
    return ", ".join(f"{key} = {own:.6g}" for key, own in values.items())
