"""The minima of a misfit's sum of squares, from starts all over the ranges."""

from dataclasses import dataclass

import torch
from scipy.optimize import least_squares
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.fitting.misfit import Misfit

OFFERED, STARTS = 256, 6
"""So many places are tried, and searches start from the best few."""
APART = 0.3
"""Starts differ by this share of some range, so that they do not all slide into one valley."""
SAME = 1e-3
"""Minima are one if they agree to this share of every range."""
MAX_ROWS = 256
"""A larger table is searched on so many rows. Only its minima are polished on all."""
EVALUATIONS = 60


@dataclass(frozen=True)
class Minimum:
    shares: Tensor
    residuals: Tensor

    @property
    def squares(self) -> float:
        return float(self.residuals.square().sum())


def minima(misfit: Misfit, random: Random) -> list[Minimum]:
    """The distinct ones, with the lowest first."""
    few = misfit[random.permutation(len(misfit))[:MAX_ROWS]]
    found = sorted((_descended(few, own) for own in _starts(few, random)), key=lambda m: m.squares)
    places = _distinct(torch.stack([own.shares for own in found]), SAME)
    return sorted((_descended(misfit, own) for own in places), key=lambda own: own.squares)


def _starts(misfit: Misfit, random: Random) -> list[Tensor]:
    shares = random.uniform(OFFERED, len(misfit.free))
    squares = misfit.residuals(shares).square().sum(1).nan_to_num(torch.inf)
    return _distinct(shares[squares.argsort()], APART)[:STARTS]


def _distinct(places: Tensor, apart: float) -> list[Tensor]:
    kept: list[Tensor] = []
    for place in places:
        if all((place - other).abs().max() > apart for other in kept):
            kept.append(place)
    return kept


def _descended(misfit: Misfit, start: Tensor) -> Minimum:
    """Residuals are scaled to about 1 there, since SciPy's test of the gradient is absolute."""
    unit = float(misfit.residuals(start).norm()) + 1e-300
    found = least_squares(
        lambda z: misfit.residuals(start.new_tensor(z)).cpu().numpy() / unit,
        start.cpu().numpy(),
        lambda z: misfit.jacobian(start.new_tensor(z)).cpu().numpy() / unit,
        bounds=(0, 1),
        gtol=1e-14,
        max_nfev=EVALUATIONS,
    )
    shares = start.new_tensor(found.x)
    return Minimum(shares, misfit.residuals(shares))
