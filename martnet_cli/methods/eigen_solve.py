"""Head solves for eigenproblems: Newton's method for the ground state, inverse iteration above."""

import math
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

from martnet_cli.methods.least_squares import NormalEquations, Rows
from martnet_cli.methods.local_energy import Local, Sample
from martnet_cli.methods.spectrum import Survey, estimate, real_eigenvectors, ritz_mixing, survey
from martnet_cli.networks.modes import Modes
from martnet_cli.networks.network import Features
from martnet_cli.problem.problem import Problem


class EigenSolver:
    def __init__(
        self,
        problem: Problem,
        model: Modes,
        frame: Tensor,
        draw: Callable[[int], Sample],
        variational: bool,
    ) -> None:
        """`draw(n)` gives about n new points from the current model."""
        self.problem, self.model, self.frame, self.draw = problem, model, frame, draw
        self.variational = variational

    def _features(
        self, found: Survey, parts: list[Local], which: Features
    ) -> Iterator[tuple[Tensor, Tensor, Local, Tensor]]:
        """Each part's features and their guided images, both times the root of its rows' weights."""
        sizes = [len(part.weight) for part in parts]
        roots, start = found.emphasis().sqrt().split(sizes), 0
        for x, part, root in zip(found.x.split(sizes), parts, roots, strict=True):
            frame = self.frame if start < found.inside else None
            values, images = self.model.network.features(x, part.guided, frame, which)
            start += len(x)
            yield values.mul_(root[:, None]), images.mul_(root[:, None]), part, root

    def _score(self, sample: Sample, modes: slice) -> tuple[float, Survey]:
        found, _ = survey(self.problem, self.model, sample, self.frame)
        spread = float(estimate(found, ritz_mixing(found)).spreads[modes].norm())
        return math.inf if math.isnan(spread) else spread, found

    @torch.no_grad()
    def ground(self, which: Features, rows: int, goal: float, rounds: int) -> None:
        """A change c of log u0 changes the energy by -G c, which is fitted to the residual."""
        network = self.model.network
        for _ in range(rounds):
            fresh = self.draw(2048)
            score, before = self._score(fresh, slice(1))
            if score < goal * before.gap(self.problem):
                return
            found, parts = survey(self.problem, self.model, self.draw(rows), self.frame)
            value = estimate(found, self.model.mixing).values[0]

            def blocks(
                found: Survey = found, parts: list[Local] = parts, value: Tensor = value
            ) -> Iterator[Rows]:
                for _, images, part, root in self._features(found, parts, which):
                    images[:, 0] = root * part.weight  # the constant's place serves lam
                    yield images.neg_(), root * (part.energy - value * part.weight)

            equations = NormalEquations(blocks())
            # The penalty keeps the weights, and with them u beyond the walkers, within bounds.
            penalty = torch.full_like(
                equations.pull, float(score * (found.share @ found.weight)) ** 2
            )
            penalty[0] = 0
            start, best, whole = network.correction, (score, network.correction), True
            old = self.model.log_ground(fresh.x)
            for strength in (1e-3, 1.0):
                for step in equations.solutions([1e-13], strength * penalty):
                    change = torch.zeros_like(start)
                    change[1 : len(step), 0] = step[1:]
                    network.correct(start + change)
                    # The walkers stop being a fair sample if the state moves too far at once.
                    size = min(
                        1.0, 0.75 / (float((self.model.log_ground(fresh.x) - old).std()) + 1e-300)
                    )
                    for fraction in (size, size / 4):
                        network.correct(start + fraction * change)
                        trial, after = self._score(fresh, slice(1))
                        rise = _rise(before, after, self.model) if self.variational else 0
                        if rise > 1:
                            trial = math.inf
                        elif size < 1 and rise < -1:
                            trial = min(trial, 0.999 * score)
                        if trial < best[0]:
                            best, whole = (trial, network.correction), fraction == 1
                        if trial < score:
                            break
            network.correct(best[1])
            if best[1] is start or (whole and best[0] > 0.8 * score):
                return

    @torch.no_grad()
    def excited(self, which: Features, rows: int) -> None:
        """The lowest modes within the features: the largest eigenvalues of (H - shift)^-1.

        The inverse is a least-squares solve, under which rough functions cannot pose as low modes.
        """
        network, count = self.model.network, self.model.network.outputs
        fresh = self.draw(2048)
        found, parts = survey(self.problem, self.model, self.draw(rows), self.frame)
        shift = estimate(found, self.model.mixing).values[0] - found.gap(self.problem) / 4
        equations = NormalEquations(
            (
                (part.energy - shift * part.weight)[:, None] * values - images,
                -part.weight[:, None] * values,
            )
            for values, images, part, _ in self._features(found, parts, which)
        )
        best = (self._level(fresh), network.correction)
        for inverse in equations.solutions([1e-12, 1e-8]):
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
        found, _ = survey(self.problem, self.model, sample, self.frame)
        result = estimate(found, ritz_mixing(found))
        level = float((result.values + 3 * result.errors)[1:].sum())
        return math.inf if math.isnan(level) else level

    def _orthonormalise(self, sample: Sample) -> None:
        network = self.model.network
        found, _ = survey(self.problem, self.model, sample, self.frame)
        weights = network.weights()
        basis = weights.clone()
        basis[:, 0], basis[0, 0] = 0, 1
        change = basis @ ritz_mixing(found) - weights
        change[:, 0] = 0
        network.correct(network.correction + change)


def _rise(before: Survey, after: Survey, model: Modes) -> float:
    """The change of the Rayleigh quotient, in units of its noise.

    Far from the state the residual may grow while the quotient falls. Near a singular corner it may
    shrink while the quotient grows.
    """
    old, new = (estimate(found, model.mixing) for found in (before, after))
    return float((new.values[0] - old.values[0]) / (2.5 * old.errors[0] + 1e-300))
