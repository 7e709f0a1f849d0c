"""Importance sampling of paths in `space`, some of which stray further than they would.

A model is worst where few of its states went, and the rare paths that get there may hold most of
its error. So a share s of the paths get a constant drift, drawn from N(0, v I) in units of their
whole noise. When the share f of their time has passed and that noise has reached W, every path has
the likelihood ratio

    1/(1 - s + s (1 + v f)^(-d/2) exp(v |W|^2/(2 + 2 v f))).
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from martnet_cli.base.random import Random

SHARE = 0.4
"""s. No weight passes 1/(1 - s), so little is lost where the model is good far out."""


@dataclass(frozen=True)
class Straying:
    """A path strays for the first `period` of its time. The drift widens the law of W by the factor
    1 + reach/sqrt(d), which moves |W| by about `reach` of its own deviations.

    A path's state has the shape (2, d), and holds its drift and its W.
    """

    dim: int
    reach: float = 1.0
    period: float = 1.0

    @property
    def variance(self) -> float:
        """v."""
        return (1 + self.reach * self.dim**-0.5) ** 2 - 1

    def begin(self, count: int, random: Random) -> Tensor:
        """The states of so many new paths."""
        drifts = self.variance**0.5 * random.normal(count, self.dim)
        return torch.stack([drifts * (random.uniform(count, 1) < SHARE), 0 * drifts], 1)

    def push(self, states: Tensor, normals: Tensor, before: Tensor, after: Tensor) -> Tensor:
        """Add the drifts to a step's normal numbers, and those to W, both in place. The step goes
        between these shares of each path's time. It returns the likelihood ratios at its end."""
        first, last = ((share / self.period).clamp_max(1) for share in (before, after))
        root = (last - first).clamp_min(0).sqrt()[:, None]
        states[:, 1].addcmul_(root, normals.addcmul_(root, states[:, 0]))
        widened = 1 + self.variance * last
        gain = self.variance * states[:, 1].square().sum(1) / widened - self.dim * widened.log()
        return 1 / (1 - SHARE + SHARE * (gain / 2).exp())
