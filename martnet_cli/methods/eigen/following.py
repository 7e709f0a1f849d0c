"""Walkers that follow a density's own process, where its noise does not reach every direction.

Such a density is carried by its drift. Walkers that followed a poor model would be led astray by
it, and the best Gaussian may sit in one well. The equation L u = c u is that of the process with
the drift div(A) - mu, so its paths show where the mass is, whatever the model.
"""

import torch
from torch import Tensor

from martnet_cli.base.errors import InputError
from martnet_cli.base.random import Random
from martnet_cli.methods.eigen.gaussian import Gaussian
from martnet_cli.methods.eigen.local_energy import Sample
from martnet_cli.methods.eigen.mixing import mixing_diffusion
from martnet_cli.methods.eigen.population import HIGHEST, Population
from martnet_cli.problem.natural import is_definite
from martnet_cli.problem.problem import Problem

HEAT, FIRST_HEAT = 1.4, 3.0
"""Factors of the diffusion: to cover the tails and the barriers, and at first to find all wells."""
FAR_SHARE, FURTHEST = 0.25, 5.0
"""Of the further points, and the most by which they are spread wider than the walkers."""
EMPHASIS = 1.0
"""Walkers count by this power of u. The far tails would otherwise hold most of the residual."""
STRIDE, STEPS_PER_MOVE = 0.15, 4
"""A step's share of the time in which the drift changes, where that is short."""
PILOTS, STAGES, STAGE_STEPS, SETTLED = 1024, 12, 150, 0.15
"""The first walkers go on in stages, until no width changes by this share in one."""


def is_carried(problem: Problem) -> bool:
    if not problem.is_density or problem.domain.kind != "space":
        return False
    x = problem.region.uniform(64, Random(problem.device, "carried"))
    return not is_definite(problem.equation.generator(x).diffusion)


def advanced(problem: Problem, x: Tensor, steps: int, heat: float, random: Random) -> Tensor:
    """By Euler's steps, each of which the drift makes at most one width long."""
    equation, widths = problem.equation, x.std(0)

    def drift(y: Tensor, own: Tensor | None) -> Tensor:
        inner = 0 * y if equation.constant_principal else equation.diffusion_divergence(y)
        return inner if own is None else inner - own

    some = x[:256]
    nearby = some + 1e-4 * widths * random.directions(*some.shape)
    change = torch.sub(*(drift(y, equation.generator(y).drift) for y in (some, nearby))) / widths
    dt = STRIDE * 1e-4 / (float(change.norm(dim=1).quantile(0.9)) + 1e-300)
    for _ in range(steps):
        generator = equation.generator(x)
        move = dt * drift(x, generator.drift)
        move /= (move / widths).norm(dim=1, keepdim=True).clamp_min(1)
        x = x + move + (heat * dt) ** 0.5 * generator.diffusion.noise(random.normal(*x.shape))
    return x


def settled_gaussian(problem: Problem, random: Random) -> Gaussian:
    x = random.normal(PILOTS, problem.dim)
    mixing_diffusion(problem, x)  # which refuses a direction that no noise reaches
    for heat in (FIRST_HEAT, HEAT):
        for stage in range(STAGES):
            before, x = x.std(0), advanced(problem, x, STAGE_STEPS, heat, random)
            if stage and (x.std(0) / before).log().abs().max() < SETTLED:
                break
        else:
            raise InputError(
                "equation: it has no stationary density: its paths spread or shrink without limit. "
                "Check the signs of the drift and of the friction."
            )
    return Gaussian(x.mean(0), HEAT * torch.linalg.inv(torch.atleast_2d(x.T.cov())))


class Following(Population):
    """Its walkers count by a power of the model."""

    def scatter(self, count: int, random: Random) -> None:
        root = torch.linalg.cholesky(HEAT * torch.linalg.inv(self.model.number("precision")))
        x = self.model.chart.center + random.normal(count, self.problem.dim) @ root.T
        self.walkers.x = advanced(self.problem, x, STAGE_STEPS, HEAT, random)

    @torch.no_grad()
    def move(self, moves: int, random: Random, dtype: torch.dtype = torch.float64) -> Tensor:
        x = advanced(self.problem, self.walkers.x, STEPS_PER_MOVE * moves, HEAT, random)
        self.walkers.x = x
        return (2 - EMPHASIS) * self.model.scalar("log_ground", x, dtype)

    def draw(self, count: int, random: Random, moves: int = 5) -> Sample:
        """With points far beyond the walkers first, at which a false peak of the model shows."""
        sample, chart = super().draw(count, random, moves), self.model.chart
        size = int(FAR_SHARE * len(sample.x))
        reach = sample.x.std(0) * FURTHEST ** random.uniform(size, 1)
        far = chart.center + reach * random.normal(size, self.problem.dim)
        far = far[self.problem.equation.rate(far).abs() < HIGHEST]
        with torch.no_grad():
            at_far = (2 - EMPHASIS) * self.model.scalar("log_ground", far)
            density = torch.cat([at_far, sample.log_density])
        return Sample(torch.cat([far, sample.x]), density)

    def with_probes(self, sample: Sample, random: Random) -> Sample:
        return sample
