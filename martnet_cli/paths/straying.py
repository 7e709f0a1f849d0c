"""Paths in `space` that stray further than they would, with the weights that make up for it.

A model is worst where few of its states went, and the rare paths that get there may hold most of
its error. So a share s of the paths get a constant drift, drawn at random. In units of their noise
they end at W ~ N(0, k^2 I), and every path has the weight

    1/(1 - s + s k^-d exp((1 - k^-2) |W|^2/2)).
"""

import math

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.paths.timed import TimedStepper
from martnet_cli.problem.problem import Problem

SHARE = 0.4
"""s. No weight passes 1/(1 - s), so little is lost where the model is good far out."""


class StrayingStepper(TimedStepper):
    reach = 1.0

    def __init__(self, problem: Problem, steps: int, random: Random, count: int) -> None:
        """k is 1 + reach/sqrt(d), which moves |W| by about so many of its own deviations."""
        super().__init__(problem, steps, random)
        self.dim, self.widening = problem.dim, 1 + self.reach * problem.dim**-0.5
        drifts = (self.widening**2 - 1) ** 0.5 * random.normal(count, self.dim)
        self.drifts = drifts * (random.uniform(count, 1) < SHARE)
        self.ends = 0 * drifts

    def normals(self, count: int) -> Tensor:
        share = math.sqrt(self._share())
        normals = super().normals(count) + share * self.drifts
        self.ends += share * normals
        return normals

    def _share(self) -> float:
        """That of the next step in the variance of W."""
        now, after = self.levels()
        return now**2 - after**2

    def split(self, chosen: Tensor) -> None:
        self.drifts = torch.cat([self.drifts, self.drifts[chosen]])
        self.ends = torch.cat([self.ends, self.ends[chosen]])

    def weights(self) -> Tensor:
        """Once all the steps are taken."""
        gain = (1 - self.widening**-2) * self.ends.square().sum(1) / 2
        return 1 / (1 - SHARE + SHARE * (gain - self.dim * math.log(self.widening)).exp())


class EarlyStrayingStepper(StrayingStepper):
    """It strays further, and W is that of the first half of the time. Later a model is held by its
    given end."""

    reach = 2.0

    def _share(self) -> float:
        now, after = self.levels()
        return 2 * (max(now**2, 0.5) - max(after**2, 0.5))
