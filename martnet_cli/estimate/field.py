"""The mean square of a model's error, without an exact solution.

A sum along a path from x has the error at x as its mean, so the product of two independent sums has
its square. This chooses where such paths start, and how many there are.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.estimate.clock import StepClock
from martnet_cli.estimate.effort import Effort, crowd_of
from martnet_cli.estimate.equation import ErrorEquation, NoEstimateError
from martnet_cli.estimate.history import History
from martnet_cli.estimate.importance import MIN_SEEN, ImportanceSampler
from martnet_cli.estimate.measurement import Measurement, Starts
from martnet_cli.estimate.shortened import ShortenedWalk
from martnet_cli.estimate.stopping import StoppedWalk
from martnet_cli.estimate.walk import Guides, Resolution, Walk
from martnet_cli.paths.splitting import Splitting, may_go_far

NOISE = 0.4
"""Rounds of paths are added until the noise is under this share of the mean square error."""
MIN_REPEATS = 3
SCOUTS_POWER, SCOUTING_SECONDS = 1.5, 8.0
"""Chances follow this power of the scouts' sums: 2 would be best if those had no noise. With less
time left there are no scouts."""
CHEAP_CROWD = 3
"""Where steps are cheap enough for such a crowd, the guessed residual is summed from every start
that is offered."""
PILOT = 8
"""Under a deadline one in so many paths goes first, and shows how many more there is time for."""
NUMBERS_AT_ONCE, ENTRIES_AT_ONCE = 400_000, 1_000_000
"""A batch of paths with time has at most so many coordinates, and entries of the states' own
diffusion matrices. With more, a step no longer fits in the cache."""


class ErrorField:
    """Samples of the model's error at given points."""

    def __init__(
        self,
        equation: ErrorEquation,
        clock: StepClock,
        resolution: Resolution,
        effort: Effort,
        random: Random,
        guides: Guides = Guides(),  # noqa: B008
    ) -> None:
        self.equation, self.clock, self.resolution = equation, clock, resolution
        self.problem, self.effort, self.random = equation.problem, effort, random
        self.guides, self.crowd = guides, crowd_of(self.problem)
        self.hurried = False
        """Whether the deadline has left out any paths."""
        self._steady_steps = 0

    @torch.no_grad()
    def measure(self) -> Measurement:
        """An error that stands well above the noise may still be gathered in a few places. So it is
        measured again with as many paths, spread over as many points as the noise allows."""
        effort = self.effort
        starts = self._focused(partial(self.equation.starts, random=self.random), effort.scouts)
        found = self._measure(starts(effort.points), effort.repeats, effort.rounds)
        share = (2 * found.noise**2 / (NOISE * found.rms**2 + 1e-300)) ** 2
        repeats = max(MIN_REPEATS, math.ceil(share * effort.repeats))
        if effort.rounds == 1 or 2 * repeats > effort.repeats or self._is_spent():
            return found
        return found.with_more(
            self._measure(starts(effort.points * effort.repeats // repeats), repeats, 1)
        )

    @torch.no_grad()
    def over_time(self) -> History:
        """With half the far end's paths and scouts, from more points, as they cover more."""
        effort, draw = self.effort, partial(self.equation.starts, random=self.random)
        starts = self._focused(partial(draw, at_all_times=True), effort.scouts // 2)
        chosen = starts(2 * effort.points)
        samples = self._until_clear(chosen, max(MIN_REPEATS, effort.repeats // 4), effort.rounds)
        return History.of(self.problem, chosen, samples)

    @torch.no_grad()
    def samples(self, points: Tensor, repeats: int) -> Tensor:
        """(points, repeats), or fewer repeats if the deadline is near."""
        deadline, few = self.effort.deadline, max(MIN_REPEATS, repeats // PILOT)
        if (before := deadline.left()) == math.inf or repeats < 2 * few:
            return self._samples(points, repeats)
        first = self._samples(points, few)
        more = min(repeats - few, int(few * deadline.left() / (before - deadline.left() + 1e-9)))
        self.hurried |= more < repeats - few
        return torch.cat([first, self._samples(points, more)], 1) if more >= few else first

    def walk(self, x: Tensor, made: type[Walk] | None = None, guides: Guides | None = None) -> Walk:
        """One that has yet to run, from each of the points."""
        time, share = self.problem.time, self.resolution.share / self._paths_per_sample
        made = made or (ShortenedWalk if not time else StoppedWalk if time.obstacle else Walk)
        resolution, guides = replace(self.resolution, share=share), guides or self.guides
        return made(self.equation, self.clock, resolution, guides, x[:, None], self.random)

    def batches(self, x: Tensor) -> Sequence[Tensor]:
        """The starts, in groups whose paths are run together."""
        if not self.problem.time:
            return [x]
        entries = self.problem.equation.varying_entries
        return x.split(1 + min(NUMBERS_AT_ONCE // x.shape[1], ENTRIES_AT_ONCE // (1 + entries)))

    def _focused(self, draw: Callable[[int], Starts], scouts: int) -> Callable[[int], Starts]:
        """The error is often gathered in a hundredth of the region, which few starts would hit. So
        scouts go first, one path from each of many points, and a third of the starts follow their
        sums. Another third follow the importance sampler, from more points still. The paths from
        those are fresh, so nothing is biased."""
        if not scouts or self.effort.deadline.left() < SCOUTING_SECONDS:
            return draw
        guesses = self.crowd >= CHEAP_CROWD
        offered = draw(scouts * (self.crowd if guesses else 1))
        if offered.level is not None:
            return draw
        chance, hints = torch.ones_like(offered.weights), [torch.zeros_like(offered.weights)]
        hints[0][:scouts], seen = self._scouted(offered.x[:scouts])
        if self.guides.importance and guesses:
            walks = (self.walk(x, _GuessingWalk).run() for x in self.batches(offered.x))
            hints.append(self.equation.unit(offered.x) * torch.cat([own.total for own in walks]))
        if self.guides.importance and may_go_far(self.problem):
            self.guides = replace(self.guides, splitting=Splitting(seen))
        for sums in hints:
            sizes = offered.weights * sums.abs().nan_to_num(0, 0) ** SCOUTS_POWER
            chance += sizes / (sizes.mean() + 1e-300)
        chance /= chance.mean()

        def focused(count: int) -> Starts:
            rows = self.random.choice(chance, count)
            return Starts(offered.x[rows], offered.weights[rows] / chance[rows])

        return focused

    def _scouted(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """One sum from each point, and the states looked at, which teach the importance sampler."""
        self.guides = replace(self.guides, importance=None, splitting=None)
        walks = [self._run(self.walk(x).keeping_looks()) for x in self.batches(points)]
        seen = [(looks.y, looks.pace, residual) for looks, residual in map(Walk.looks, walks)]
        y, pace, residual = (torch.cat(column) for column in zip(*seen, strict=True))
        sizes = (pace * residual).abs()
        if self.crowd > 1 and sizes.count_nonzero() >= MIN_SEEN:
            importance = ImportanceSampler(self.problem, y, pace, sizes, self.random)
            self.guides = replace(self.guides, importance=importance)
        return self.equation.unit(points) * torch.cat([walk.total for walk in walks]), y

    @property
    def _paths_per_sample(self) -> int:
        return self.crowd if self.guides.importance else 1

    def _is_spent(self) -> bool:
        has_gone_far = 4 * self._steady_steps > self.resolution.most_steps
        return self.hurried or self.effort.deadline.left() < 0 or has_gone_far

    def _samples(self, points: Tensor, repeats: int) -> Tensor:
        starts = points.repeat_interleave(repeats * self._paths_per_sample, 0)
        total = torch.cat([self._run(self.walk(x)).total for x in self.batches(starts)])
        return self.equation.unit(points)[:, None] * total.view(len(points), repeats, -1).mean(2)

    def _run(self, walk: Walk) -> Walk:
        if not walk.run().total.isfinite().all():
            raise NoEstimateError("the residual is not finite everywhere")
        self._steady_steps += 0 if self.problem.time else walk.taken
        return walk

    def _measure(self, starts: Starts, repeats: int, most_rounds: int) -> Measurement:
        return Measurement.of(starts, self._until_clear(starts, repeats, most_rounds))

    def _until_clear(self, starts: Starts, repeats: int, most_rounds: int) -> Tensor:
        """Samples (points, repeats), in rounds until the error stands above their noise."""
        rounds = []
        while True:
            rounds.append(self.samples(starts.x, repeats))
            found = Measurement.of(starts, samples := torch.cat(rounds, 1))
            if not math.isfinite(found.rms):
                raise NoEstimateError("the residual's sums along some paths overflow")
            is_clear = found.noise**2 <= NOISE / (1 + NOISE / 2) * found.rms**2
            if is_clear or len(rounds) == most_rounds or self._is_spent():
                return samples


class _GuessingWalk(Walk):
    """It sums the importance sampler's guess over two spans. Later states tell little."""

    def _has_gone_far_enough(self) -> bool:
        return self.taken >= 2 * self.resolution.steps

    def _look(self, pace: Tensor, mean: Tensor, uniform: Tensor) -> None:
        assert self.guides.importance is not None
        guess = self.guides.importance(self.live.y, pace)
        self.total.index_add_(0, self.live.rows, self.live.share * self.live.ratio * guess)

    def _reach_given_end(self, arrived: Tensor) -> None:
        pass

    def settle(self) -> None:
        pass
