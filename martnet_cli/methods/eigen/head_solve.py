"""Head solves for eigenproblems: Newton's method for the ground state, inverse iteration above."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from martnet_cli.base.deadline import Deadline
from martnet_cli.base.random import Random
from martnet_cli.methods.common.least_squares import NormalEquations, Rows
from martnet_cli.methods.eigen.local_energy import Local, Sample
from martnet_cli.methods.eigen.nonlinear import anchor, stiffness_over
from martnet_cli.methods.eigen.population import Population
from martnet_cli.methods.eigen.spectrum import (
    RayleighQuotients,
    Survey,
    estimate,
    real_eigenvectors,
    ritz_mixing,
    survey,
)
from martnet_cli.networks.network import Span

PATIENCE = 4
"""Rounds in a row that lower neither the residual nor the Rayleigh quotient, which end a solve. The
features' best may be far from the state, as a product is for coordinates that are coupled."""
STALLS = 2
"""Rounds in a row that fail, or gain little although the state is near, which end one too."""
NORM_SHARE = 1e-3
"""The error that a nonlinear state's norm may have, over its relative residual. A strong mean field
is hundreds of gaps high, and would turn a larger one into a residual."""


@dataclass
class _Progress:
    """The least residual and Rayleigh quotient so far, and the rounds since they last fell."""

    spread: float = math.inf
    level: float = math.inf
    stalls: int = 0
    idle: int = 0

    def record(self, before: RayleighQuotients, reached: float | None, gap: float) -> None:
        """`reached` is the residual after the round's step, if one was taken."""
        spread, level = float(before.spreads[0]), float(before.values[0])
        stalled = reached is None or 0.7 * self.spread < reached < 2 * gap
        self.stalls = self.stalls + 1 if stalled else 0
        after = spread if reached is None else reached
        level_fell = level + 2 * float(before.errors[0]) < self.level
        self.idle = 0 if level_fell or after < 0.9 * self.spread else self.idle + 1
        self.spread, self.level = min(self.spread, spread, after), min(self.level, level)


class EigenSolver:
    def __init__(
        self,
        population: Population,
        frame: Tensor,
        random: Random,
        variational: bool,
        deadline: Deadline,
    ) -> None:
        self.deadline = deadline
        self.population, self.frame, self.random = population, frame, random
        self.problem, self.model = population.problem, population.model
        self.variational = variational

    def survey(self, sample: Sample) -> tuple[Survey, list[Local]]:
        return survey(self.problem, self.model, sample, self.frame)

    def draw(self, count: int) -> Sample:
        return self.population.with_probes(self.population.draw(count, self.random, 3), self.random)

    def features(
        self, found: Survey, parts: list[Local], which: Span
    ) -> Iterator[tuple[Tensor, Tensor, Local, Tensor]]:
        """Each part's features and their guided images, times the roots of the rows' weights."""
        sizes = [len(part.weight) for part in parts]
        roots, start = found.emphasis().sqrt().split(sizes), 0
        for x, part, root in self.deadline.watch(
            zip(found.x.split(sizes), parts, roots, strict=True)
        ):
            frame = self.frame if start < found.inside else None
            if part.crossings:
                sides = part.crossings.x.flatten(0, 1)
                values, images = self.model.network.features(sides, part.guided, None, which)
                values, images = values[: len(x)], torch.add(*images.chunk(2))
            else:
                values, images = self.model.network.features(x, part.guided, frame, which)
            start += len(x)
            yield values.mul_(root[:, None]), images.mul_(root[:, None]), part, root

    def _judge(self, sample: Sample) -> RayleighQuotients:
        return estimate(self.survey(sample)[0], self.model.number("mixing")[:, :1])

    @torch.no_grad()
    def ground(self, which: Span, rows: int, goal: float, rounds: int) -> None:
        """Implicit steps in imaginary time, which lengthen as the residual falls.

        Far from the state they lead surely towards it, and near it they become Newton's.
        """
        progress, gap = _Progress(), 1.0
        for _ in range(rounds):
            sample = self.draw(rows)
            anchor(self.population, self.random, NORM_SHARE * progress.spread / gap)
            found, parts = self.survey(sample)
            now = estimate(found, self.model.number("mixing")[:, :1])
            gap = found.spacing(self.problem)
            spread = float(now.spreads[0])
            if not spread > goal * gap:
                return
            equations = NormalEquations(self._newton_rows(found, parts, which, now))
            scale = spread * float(found.share @ found.weight)
            reached = self._step(equations, (scale * self.model.network.roughness(which)).square())
            progress.record(now, reached, gap)
            if progress.stalls == STALLS or (self.variational and progress.idle == PATIENCE):
                return

    def _newton_rows(
        self, found: Survey, parts: list[Local], which: Span, now: RayleighQuotients
    ) -> Iterator[Rows]:
        """A change c of log u0 changes the energy by -G c. The constant's column serves lam.

        A mean field adds its stiffness times c less the mean of c, which the norm takes away.
        """
        sizes, stiff, mean = [len(part.weight) for part in parts], None, None
        if not self.problem.equation.is_linear:
            stiff = iter(stiffness_over(self.model, self.problem, found).split(sizes))
            inside = (torch.arange(len(found.x), device=found.x.device) < found.inside).split(sizes)
            features = zip(self.features(found, parts, which), inside, strict=True)
            mean = sum((root * own) @ values for (values, _, _, root), own in features)
        for values, images, part, root in self.features(found, parts, which):
            if stiff and mean is not None:
                images = images - next(stiff)[:, None] * (values - root[:, None] * mean)
            matrix = values.mul_(now.spreads[0] * part.weight[:, None]).sub_(images)
            yield matrix, root * (part.energy - now.values[0] * part.weight)

    def _step(self, equations: NormalEquations, penalty: Tensor) -> float | None:
        """Take the best of a few steps on fresh points, and return its residual.

        The penalty keeps u smooth beyond the walkers, where nothing else would hold it.
        """
        network, fresh = self.model.network, self.draw(1)
        before, start, trials = self._judge(fresh), network.correction, []
        for strength in (1e-8, 1e-6, 1e-4, 1e-2):
            for step in equations.solutions([1e-13], strength * penalty):
                correction = start.clone()
                correction[1 : len(step), 0] += step[1:]
                network.correct(correction)
                after = self._judge(fresh)
                # Near a singular corner the residual can shrink while the Rayleigh quotient grows.
                rose = self.variational and after.values > before.values + 2.5 * before.errors
                if after.spreads < 1.5 * before.spreads and not rose:
                    trials.append((float(after.spreads), correction))
        if not trials:
            network.correct(start)
            return None
        least = min(spread for spread, _ in trials)
        spread, smoothest = [trial for trial in trials if trial[0] <= 1.2 * least][-1]
        network.correct(smoothest)
        return spread

    @torch.no_grad()
    def excited(self, which: Span, rows: int) -> None:
        """The lowest modes within the features: the largest eigenvalues of (H - shift)^-1.

        The inverse is a least-squares solve, under which rough functions cannot pose as low modes.
        """
        network, count = self.model.network, self.model.network.outputs
        fresh = self.population.draw(1, self.random)
        found, parts = self.survey(self.population.draw(rows, self.random))
        gap = found.spacing(self.problem)
        shift = estimate(found, self.model.number("mixing")).values[0] - gap / 4
        penalty = (gap * (found.share @ found.weight) * network.roughness(which)).square()
        equations = NormalEquations(
            (
                (part.energy - shift * part.weight)[:, None] * values - images,
                -part.weight[:, None] * values,
            )
            for values, images, part, _ in self.features(found, parts, which)
        )
        best = (self._level(fresh), network.correction)
        # Weights that gradient descent takes over have to be moderate.
        strengths = (1e-11,) if which == "axis" else (1e-11, 1e-17)
        for inverse in (s for k in strengths for s in equations.solutions([1e-13], k * penalty)):
            values, vectors = real_eigenvectors(inverse)
            if len(values) < count:
                return
            weights = torch.zeros_like(network.correction)
            weights[: len(vectors)] = vectors[:, values.argsort(descending=True)[:count]]
            correction = network.correction + weights - network.weights()
            correction[:, 0] = network.correction[:, 0]
            network.correct(correction)
            self._orthonormalise(fresh)
            if (level := self._level(fresh)) < best[0]:
                best = level, network.correction
        network.correct(best[1])

    def _level(self, sample: Sample) -> float:
        """The sum of the eigenvalues, which is least for the lowest modes, with its uncertainty."""
        found, _ = self.survey(sample)
        result = estimate(found, ritz_mixing(found))
        level = float((result.values + 3 * result.errors)[1:].sum())
        return math.inf if math.isnan(level) else level

    def _orthonormalise(self, sample: Sample) -> None:
        network = self.model.network
        found, _ = self.survey(sample)
        weights = network.weights()
        basis = weights.clone()
        basis[:, 0], basis[0, 0] = 0, 1
        change = basis @ ritz_mixing(found) - weights
        change[:, 0] = 0
        network.correct(network.correction + change)
