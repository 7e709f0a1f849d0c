"""The walkers of an eigenproblem, and the samples that they give."""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import softplus

from martnet_cli.base.random import Random
from martnet_cli.methods.eigen.contacts import with_contacts
from martnet_cli.methods.eigen.local_energy import Sample
from martnet_cli.methods.eigen.tilt import Tilt
from martnet_cli.networks.features.bump import Bump
from martnet_cli.networks.features.distances import Cusps
from martnet_cli.networks.model import Model
from martnet_cli.paths.walkers import Walkers
from martnet_cli.problem.problem import Problem
from martnet_cli.structure.approach import Focus

DRAWN = 0.5
"""The walkers that a model's foci draw, over the others, where u is as large there as elsewhere."""
HIGHEST = 1e100
"""Of the potential at a probe. One that grows exponentially would overflow, and end the solve."""


class Population:
    """Walkers follow the sum of all states' squares, since excited states reach where u0^2 does
    not.

    They take it to a power a little below 1, so that the tails are sampled too.
    """

    def __init__(
        self, problem: Problem, model: Model, tilt: Tilt | None, foci: Sequence[Focus] = ()
    ) -> None:
        self.problem, self.model, self.tilt, self.foci = problem, model, tilt, foci
        self.widening = 1 + problem.dim**-0.5 + (problem.eigenpairs - 1) / (2 * problem.dim)
        self.cusps = model.every(Cusps)
        self.walkers = Walkers(problem.domain, problem.domain.center[None])

    def scatter(self, count: int, random: Random) -> None:
        problem, model = self.problem, self.model
        if model.domain.kind == "space":
            precision = 2 * model.number("precision") - (self.tilt.curvature if self.tilt else 0)
            covariance = torch.linalg.inv(precision)
            center = model.chart.center + (covariance @ self.tilt.slope if self.tilt else 0)
            root = torch.linalg.cholesky(self.widening * covariance)
            self.walkers.x = center + random.normal(count, problem.dim) @ root.T
            return
        x = problem.region.uniform(count, random)
        if problem.domain.simple and model.has(Bump, Cusps):
            x = x.lerp(problem.domain.center, 0.3 * problem.dim**-0.5)
        self.walkers.x = x
        self.move(30 + min(problem.dim, 100), random, torch.float32)

    def move(self, moves: int, random: Random, dtype: torch.dtype = torch.float64) -> Tensor:
        """Returns the walkers' log density less the tilt, so that u0^2 over it is their weight."""

        def log_density(x: Tensor) -> Tensor:
            log_square = self.model.scalar("log_squares", x, dtype)
            own = (log_square + self.tilt(x) if self.tilt else log_square) / self.widening
            own = sum((cusp.log_closeness(x) for cusp in self.cusps), own)
            return own + self._log_attraction(x) if self.foci else own

        density = self.walkers.move(log_density, moves, random, self._any_leap)
        return density - self.tilt(self.walkers.x) if self.tilt else density

    def draw(self, count: int, random: Random, moves: int = 5) -> Sample:
        """At least `count` points, or all the walkers several times, some moves apart."""
        rounds = []
        for _ in range(math.ceil(count / len(self.walkers.x))):
            density = self.move(moves, random)
            rounds.append((self.walkers.x, density))
        x, density = (torch.cat(column) for column in zip(*rounds, strict=True))
        return with_contacts(self.problem, Sample(x, density), random)

    def with_probes(self, sample: Sample, random: Random) -> Sample:
        """Add points far from the walkers, at which a change that puts weight there will show."""
        far, ratio = self._leap(sample.x[:1024], random)
        usable = self.problem.domain.inside(far) & (self.problem.equation.rate(far).abs() < HIGHEST)
        far, ratio, near = far[usable], ratio[usable], sample.x[:1024][usable]
        density = sample.log_density[:1024][usable] - ratio
        if self.tilt:
            density = density + self.tilt(near) - self.tilt(far)
        return replace(
            sample,
            x=torch.cat([sample.x, far]),
            log_density=torch.cat([sample.log_density, density + 2]),
        )

    def _log_attraction(self, x: Tensor) -> Tensor:
        """Of 1 + `DRAWN` * volume * the foci's mean density, for the volume that walkers fill."""
        chart = self.model.chart
        log_volume = self.problem.region.interior.log_volume
        if self.model.domain.kind == "space":
            log_volume = float(chart.reach.log().sum())
        densities = torch.stack([focus.log_density(x) for focus in self.foci]).logsumexp(0)
        return softplus(densities + log_volume + math.log(DRAWN / len(self.foci)))

    def _any_leap(self, x: Tensor, random: Random) -> tuple[Tensor, Tensor]:
        """Half of them land around a focus. One from where that never draws cannot be undone."""
        y, ratio = self._leap(x, random)
        if not self.foci:
            return y, ratio
        choice = random.integers(2 * len(self.foci), len(x))
        for index, focus in enumerate(self.foci):
            near = focus.draw(len(x), random)
            own = torch.where(
                focus.reaches(x), focus.log_density(x) - focus.log_density(near), -math.inf
            )
            y = torch.where((choice == index)[:, None], near, y)
            ratio = torch.where(choice == index, own, ratio)
        return y, ratio

    def _leap(self, x: Tensor, random: Random) -> tuple[Tensor, Tensor]:
        """Draw one coordinate afresh: across the domain, or in `space` from a Cauchy law."""
        chart, unit = self.model.chart, 2 * random.uniform(len(x), 1) - 1
        axis = random.integers(self.problem.dim, len(x), 1)
        ratio = x.new_zeros(len(x))
        if self.model.domain.kind == "space":
            unit = (math.pi / 2 * unit).tan()
            old = 2 * (x.gather(1, axis) - chart.center[axis]) / chart.reach[axis]
            ratio, unit = ((1 + unit * unit) / (1 + old * old)).log()[:, 0], unit / 2
        return x.scatter(1, axis, chart.center[axis] + chart.reach[axis] * unit), ratio
