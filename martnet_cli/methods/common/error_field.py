"""The error of a model, without an exact solution.

The error solves the linearised equation, with the residual as its source and the boundary misfit as
its data. So the martingale's defect, summed along whole paths from x, has the error at x as its
mean, and the product of two independent sums has its square.

A kind of problem supplies that equation, and the `PathScheme` that its paths take.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import islice

import torch
from torch import Tensor

from martnet_cli.geometry.domain import BoundaryPoints
from martnet_cli.methods.common.importance import ImportanceSampler
from martnet_cli.methods.common.measurement import Measurement, Starts
from martnet_cli.methods.common.path_scheme import NoEstimateError, PathScheme, Segment, Tally
from martnet_cli.paths.feynman_kac import Functional, accumulate
from martnet_cli.paths.paths import Paths
from martnet_cli.paths.splitting import Splitting, may_go_far
from martnet_cli.problem.boundary import Conditions
from martnet_cli.problem.interfaces import Interface, find_interfaces
from martnet_cli.structure.spots import Spot

NOISE = 0.4
"""Rounds of paths are added until the noise is under this share of the mean square error."""
MIN_REPEATS = 3
SCOUTS_POWER, SCOUTING_SECONDS = 1.5, 8.0
"""Chances follow this power of the scouts' sums: 2 would be best if those had no noise. With less
time left there are no scouts."""
MIN_SEEN = 256
"""The scouts' residuals from which a `ImportanceSampler` is learned."""
GUESSED_SEGMENTS, CHEAP_CROWD = 4, 3
"""It is summed over so many segments from each start that is offered, if steps are cheap enough for
such a crowd. Later states tell little."""
PILOT = 8
"""Under a deadline one in so many paths goes first, and shows how many more there is time for."""


class ErrorField:
    """Samples of the model's error at given points."""

    def __init__(self, scheme: PathScheme, apart: Sequence[Spot] = ()) -> None:
        """The residual around the spots that are set `apart` is left out."""
        self.scheme, self.equation, self.apart = scheme, scheme.equation, apart
        self.problem, self.effort, self.random = scheme.problem, scheme.effort, scheme.random
        self.hurried = False
        """Whether the deadline has left out any paths."""
        self.importance: ImportanceSampler | None = None
        self._seen: list[tuple[Tensor, Tensor, Tensor]] | None = None
        """While scouts run: the states that they look at, with their paces and residuals."""

    def measure(self) -> Measurement:
        """An error that stands well above the noise may still be gathered in a few places. So it is
        measured again with as many paths, spread over as many points as the noise allows."""
        effort, starts = self.effort, self._focused(self.scheme.starts, self.effort.scouts)
        found = self._measure(starts(effort.points), effort.repeats, effort.rounds)
        if not math.isfinite(found.rms):
            raise NoEstimateError("the residual's sums along some paths overflow")
        share = (2 * found.noise**2 / (NOISE * found.rms**2 + 1e-300)) ** 2
        repeats = max(MIN_REPEATS, math.ceil(share * effort.repeats))
        if effort.rounds == 1 or 2 * repeats > effort.repeats or self._is_spent():
            return found
        return found.with_more(
            self._measure(starts(effort.points * effort.repeats // repeats), repeats, 1)
        )

    def _focused(self, draw: Callable[[int], Starts], scouts: int) -> Callable[[int], Starts]:
        """The error is often gathered in a hundredth of the region, which few starts would hit. So
        scouts go first, one path from each of many points, and a third of the starts follow their
        sums. Another third follow the importance sampler, from more points still. The paths from
        those are fresh, so nothing is biased."""
        if not scouts or self.effort.deadline.left() < SCOUTING_SECONDS:
            return draw
        guesses = self.scheme.crowd >= CHEAP_CROWD
        offered = draw(scouts * (self.scheme.crowd if guesses else 1))
        if offered.level is not None:
            return draw
        chance, hints = torch.ones_like(offered.weights), [torch.zeros_like(offered.weights)]
        hints[0][:scouts], seen = self._scouted(offered.x[:scouts])
        if self.importance and guesses:
            hints.append(self._guessed_sums(offered.x))
        if self.importance and may_go_far(self.problem):
            self.scheme.splitting = Splitting(seen)
        for sums in hints:
            sizes = offered.weights * sums.abs() ** SCOUTS_POWER
            chance += sizes / (sizes.mean() + 1e-300)
        chance /= chance.mean()

        def focused(count: int) -> Starts:
            rows = self.random.choice(chance, count)
            return Starts(offered.x[rows], offered.weights[rows] / chance[rows])

        return focused

    def _scouted(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """One sum from each point, and the states looked at, which teach the importance sampler."""
        self.importance, self.scheme.splitting, self._seen = None, None, []
        sums = self._samples(points, 1)[:, 0]
        x, pace, residual = (torch.cat(own) for own in zip(*self._seen, strict=True))
        sizes, self._seen = (pace * residual).abs().nan_to_num(0, 0), None
        if self.scheme.crowd > 1 and sizes.count_nonzero() >= MIN_SEEN:
            self.importance = ImportanceSampler(self.problem, x, pace, sizes, self.random)
        return sums, x

    @torch.no_grad()
    def _guessed_sums(self, points: Tensor) -> Tensor:
        """The sum of the guessed residuals along the first segments of a path from each point."""
        assert self.importance is not None
        sums = []
        for x in self.scheme.batches(points):
            tally = Tally(x)
            for segment in islice(self.scheme.segments(tally), GUESSED_SEGMENTS):
                paths = segment.paths
                guess = self.importance(paths.x(), segment.pace) * paths.duration
                value = torch.zeros_like(guess[: len(paths)])
                value.index_add_(0, torch.repeat_interleave(paths.length), guess)
                tally.add(paths, Functional(value, (~paths.exited).double(), 1.0))
            sums.append(tally.total)
        return torch.cat(sums)

    @property
    def _crowd(self) -> int:
        return self.scheme.crowd if self.importance else 1

    def samples(self, points: Tensor, repeats: int) -> Tensor:
        """(points, repeats), or fewer repeats if the deadline is near."""
        deadline, few = self.effort.deadline, max(MIN_REPEATS, repeats // PILOT)
        if (before := deadline.left()) == math.inf or repeats < 2 * few:
            return self._samples(points, repeats)
        first = self._samples(points, few)
        more = min(repeats - few, int(few * deadline.left() / (before - deadline.left() + 1e-9)))
        self.hurried |= more < repeats - few
        return torch.cat([first, self._samples(points, more)], 1) if more >= few else first

    def _is_spent(self) -> bool:
        return self.hurried or self.effort.deadline.left() < 0 or self.scheme.has_gone_far()

    def _samples(self, points: Tensor, repeats: int) -> Tensor:
        starts = points.repeat_interleave(repeats * self._crowd, 0)
        total = torch.cat([self._sums(x) for x in self.scheme.batches(starts)])
        if not total.isfinite().all():
            raise NoEstimateError("the residual is not finite everywhere")
        return total.view(len(points), repeats, -1).mean(2)

    def _measure(self, starts: Starts, repeats: int, most_rounds: int) -> Measurement:
        return Measurement.of(starts, self._until_clear(starts, repeats, most_rounds))

    def _until_clear(self, starts: Starts, repeats: int, most_rounds: int) -> Tensor:
        """Samples (points, repeats), in rounds until the error stands above their noise."""
        rounds = []
        while True:
            rounds.append(self.samples(starts.x, repeats))
            found = Measurement.of(starts, samples := torch.cat(rounds, 1))
            is_clear = found.noise**2 <= NOISE / (1 + NOISE / 2) * found.rms**2
            if is_clear or len(rounds) == most_rounds or self._is_spent():
                return samples

    @torch.no_grad()
    def _sums(self, x: Tensor) -> Tensor:
        tally = Tally(x)
        for segment in self.scheme.segments(tally):
            found = self._functional(segment)
            discount = found.largest_discount * tally.weight[tally.alive].max()
            if not discount < self.scheme.largest_discount:
                raise NoEstimateError(self.scheme.grows)
            tally.add(segment.paths, found)
        return tally.sums()

    def _functional(self, segment: Segment) -> Functional:
        """The defect is evaluated at a random share of the states, weighted to make up for it."""
        problem, equation, paths, x = self.problem, self.equation, segment.paths, segment.paths.x()
        source, rate = x.new_zeros(len(x)), self._rate(paths, x)
        inside = ((paths.face < 0) | (paths.local_time > 0)) & (segment.pace > 0)
        for spot in self.apart:
            distance = (x[:, : len(spot.x)] - spot.x).norm(dim=1)
            inside &= distance > spot.reach
        held, share = torch.zeros_like(inside), segment.share / self._crowd
        guess = self.importance(x, segment.pace) if self.importance else torch.ones_like(source)
        chances = (share * guess).clamp_max(1)
        looked = self._spread_along(paths, chances * inside)
        for rows in looked.split(equation.at_once) if len(looked) else ():
            source[rows], held[rows] = equation.held_residual(x[rows], self.scheme.frame())
        if self._seen is not None:
            self._seen.append((x[looked], segment.pace[looked], source[looked]))
        stops = Conditions(held, rate, -source / equation.stiffness) if held.any() else None
        source = source / chances
        for interface in find_interfaces(problem):
            source[inside] += self._at_interface(
                interface, x[inside], paths.dt * segment.pace[inside]
            )

        def conditions(points: BoundaryPoints) -> Conditions:
            met = problem.boundary.at(points)
            chance = torch.where(met.fixed, 1.0, share)
            looked = self.random.uniform(len(chance)) < chance
            rate, value = equation.boundary_rate(met), torch.zeros_like(met.value)
            if looked.any():
                value[looked] = equation.misfit(points[looked]).value
            return replace(met, rate=rate, value=value / chance)

        return accumulate(paths, segment.pace * rate, segment.pace * source, conditions, stops)

    def _rate(self, paths: Paths, x: Tensor) -> Tensor:
        is_new = paths.ages() % self.scheme.rate_stride == 0
        return self.equation.rate(x[is_new])[is_new.cumsum(0) - 1]

    def _spread_along(self, paths: Paths, chances: Tensor) -> Tensor:
        """States, each with its chance. They are evenly apart on a path, from a random offset."""
        passed = chances.cumsum(0) + self.random.uniform(len(paths)).repeat_interleave(paths.length)
        return (passed % 1 < chances).nonzero()[:, 0]

    def _at_interface(self, interface: Interface, x: Tensor, dt: Tensor) -> Tensor:
        """The flux's jump, as a source in a band of half a step's width w on either side.

        The local time is the time in the band over 2w.
        """
        (gap, normal), width, source = interface.gap(x), dt.sqrt() / 2, x.new_zeros(len(x))
        deviation = self.problem.equation.generator(x).diffusion.along(normal).sqrt()
        rows = (gap.abs() < width * deviation).nonzero()[:, 0]
        if len(rows):
            source[rows] = self.equation.interface_drift(interface, x[rows]) / (2 * width[rows])
        return source
