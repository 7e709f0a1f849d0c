"""Paths along which a model's residual is summed. The sum's mean is the error at their start.

The closing estimate, `verify`, `--refine` and `integrate` all take these paths, and differ in their
`Resolution`. A step lasts a random time tau, which is exponential with the mean h. For the
residual r,

    E[integral from 0 to tau of r(X_t) dt] = h E[r(X_tau)],

where r is 0 once the path has ended. So h r at the end of each step sums r with no bias, however
rough it is. What bias is left is that of the steps themselves. Where h does not depend on the path,
steps of that very length have less noise, and a first one of uniform length keeps them unbiased.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.base.records import joined, selected
from martnet_cli.estimate.clock import StepClock
from martnet_cli.estimate.equation import TANGENTS, ErrorEquation, NoEstimateError
from martnet_cli.estimate.importance import ImportanceSampler
from martnet_cli.estimate.straying import Straying
from martnet_cli.estimate.tallies import Contacts, Live, Looks, Passes
from martnet_cli.jets.sketch import draw_frame
from martnet_cli.paths.splitting import Splitting
from martnet_cli.paths.step import Step, Stepper
from martnet_cli.paths.timed import in_space
from martnet_cli.problem.interfaces import Interface, find_interfaces
from martnet_cli.structure.spots import Spot

FAINT = 0.25
"""A steady path of less weight plays Russian roulette for this one."""
HEAVY = 30.0
"""A path is noted if the term in u gives it so large a weight."""
NEGLIGIBLE = 0.01
"""A path with a smaller likelihood ratio may stray to where the formulas have no value."""
SUDDEN = 16.0
"""A step counts for at most so many of those that would start where it ends. At the distance z from
a seam the residual grows as 1/z^2, so the rare long step that lands there would leave the sums
without a variance. What this cuts off is a bias, which falls quickly with the steps' length."""
LONGEST = 2.0
"""A step is cut short at so many times its mean, and counts for nothing. The exponential law has no
memory, so the sums stay unbiased. A rare long step of Euler's would take a price below 0."""
UNSETTLED = 128
"""The steps whose looks, contacts and passes are kept at most, which bounds their memory."""


@dataclass(frozen=True)
class Resolution:
    """A span has so many `steps`, and the residual is taken after a `share` of them, along so many
    `directions`. A path has forgotten its start after so many `mixings`, and it is given up after
    `most_steps`. It keeps its rate for `rate_stride` steps. The walk ends when the share `cutoff`
    of its paths is left, and fails if a discount passes `max_weight`."""

    steps: float
    share: float
    directions: int
    mixings: float
    most_steps: int
    rate_stride: int = 1
    cutoff: float = 0.0
    max_weight: float = math.inf


@dataclass(frozen=True)
class Guides:
    """Where to look at the residual, where to split paths, and how they stray. None of these
    changes a mean. The residual around the spots that are set `apart` is left out."""

    importance: ImportanceSampler | None = None
    splitting: Splitting | None = None
    straying: Straying | None = None
    apart: Sequence[Spot] = ()


class Walk:
    """One path from each of `starts` (bundles, k, d). Those of a bundle share their noise, so that
    differences between them have little. `run` leaves each one's sum in `total`."""

    grows = "the term in u makes errors grow a millionfold along paths"
    """Why there is no estimate, if a discount passes the largest."""

    def __init__(
        self,
        equation: ErrorEquation,
        clock: StepClock,
        resolution: Resolution,
        guides: Guides,
        starts: Tensor,
        random: Random,
    ) -> None:
        self.equation, self.clock, self.resolution = equation, clock, resolution
        self.problem, self.guides, self.random = equation.problem, guides, random
        self.stepper, self.together = Stepper(self.problem, 1.0, random), starts.shape[1]
        self.domain = self.problem.time.domain if self.problem.time else self.problem.domain
        y = starts.flatten(0, 1)
        self.total, self.taken = y.new_zeros(len(y)), 0
        self.is_heavy = torch.zeros_like(self.total, dtype=torch.bool)
        stray = guides.straying.begin(len(y), random) if guides.straying else y[:, :0]
        self.live = Live.at(y, self.together, equation.rate(y), clock.slowing(y), stray)
        self.check: Callable[[], None] = lambda: None
        self._looks, self._contacts = list[Looks](), list[Contacts]()
        self._passes: dict[Interface, list[Passes]] = defaultdict(list)
        self._seen: list[tuple[Looks, Tensor]] | None = None

    def keeping_looks(self) -> "Walk":
        """Call this before `run`, to have the `looks` afterwards."""
        self._seen = [(Looks.none(self.live), self.total[:0])]
        return self

    def looks(self) -> tuple[Looks, Tensor]:
        """The states at which the residual was taken, and its values there."""
        assert self._seen is not None
        looks, residuals = zip(*self._seen, strict=True)
        return joined(looks), torch.cat(residuals)

    @torch.no_grad()
    def run(self, check: Callable[[], None] = lambda: None) -> "Walk":
        """`check` is called often, and may raise to end the work."""
        self.check = check
        while len(self.live.rows) and not self._has_gone_far_enough():
            check()
            self._step()
            self.taken += 1
            if self.taken % UNSETTLED == 0:
                self.settle()
            self._note_growth()
            if self.guides.splitting:
                self._split(self.guides.splitting)
        self.settle()
        return self

    def _has_gone_far_enough(self) -> bool:
        if self.taken >= self.resolution.most_steps:
            raise NoEstimateError("paths take too many steps to leave the domain")
        return bool(self.live.share.sum() < self.resolution.cutoff * len(self.total))

    def _note_growth(self) -> None:
        """With time, a growth that all paths share does no harm."""
        live = self.live
        if not len(live.rows) or (largest := float(live.weight.max())) < HEAVY:
            return
        if largest > self.resolution.max_weight:
            raise NoEstimateError(self.grows)
        limit = HEAVY * (max(1.0, float(live.weight.median())) if self.problem.time else 1.0)
        self.is_heavy[live.rows[~(live.weight < limit)]] = True
        live.weight = live.weight.clamp_max(HEAVY**4 * limit)

    def _split(self, splitting: Splitting) -> None:
        """A bundle is split as a whole, and its copy is a new one."""
        live = self.live
        is_due = splitting.is_due(live.y, live.share, len(self.total))
        if not is_due.any():
            return
        if self.together > 1:
            is_due = torch.isin(live.bundle, live.bundle[is_due])
        live.share[is_due] /= 2
        live.weight[is_due] /= 2
        copies = selected(live, is_due)
        copies.bundle = live.bundle.max() + 1 + copies.bundle.unique(return_inverse=True)[1]
        self.live = joined([live, copies])

    def _step(self) -> None:
        live, time, clock = self.live, self.problem.time, self.clock
        normals, (for_length, for_look, for_fate) = self._draws()
        spans = live.slowing / self.resolution.steps
        left = clock.left(live.y, live.age, self.resolution.mixings)
        lengths, is_whole = self._lengths(for_length)
        dt, growth = clock.advance(live.y, live.age, spans * lengths)
        dt = dt.clamp_min(1e-30 * clock.span).minimum(left)
        pace, mean = live.slowing * growth, clock.span * spans * growth * is_whole
        for interface in find_interfaces(self.problem):
            self._cross(interface, dt, for_look)
        if straying := self.guides.straying:
            life = live.age + left
            ratio = straying.push(live.stray, normals, live.age / life, (live.age + dt) / life)
            live.weight, live.ratio = live.weight * ratio / live.ratio, ratio.clamp_min(1e-300)
        generator = self.equation.motion(live.y)
        step = self.stepper.over(
            dt, live.y[:, : self.problem.dim], in_space(generator) if time else generator, normals
        )
        passed = dt * step.fraction
        live.y, live.age = time.at(step.x, left - passed) if time else step.x, live.age + passed
        self._discount(passed, step.exited)
        self._touch(step, for_look)
        is_over = step.exited | (dt >= left)
        if straying:
            is_over |= (live.ratio < NEGLIGIBLE) & ~(live.weight + live.y.sum(1)).isfinite()
        if time:
            self._reach_given_end((dt >= left) & ~step.exited)
        else:
            is_over |= (for_fate * FAINT > live.weight) | self.domain.has_escaped(live.y)
            live.weight = live.weight.clamp_min(FAINT)
        if is_over.any():
            going = (~is_over).nonzero()[:, 0]
            self.live = live = selected(live, going)
            pace, mean, for_look = pace[going], mean[going], for_look[going]
        if len(live.rows):
            before, live.slowing = live.slowing, clock.slowing(live.y)
            self._look(pace, mean * (SUDDEN * live.slowing / before).clamp_max(1), for_look)

    def _lengths(self, uniform: Tensor) -> tuple[Tensor | float, Tensor | bool]:
        """That of this step over its mean, and whether it has not been cut short."""
        if self.clock.is_regular:
            return 1.0 if self.taken else uniform, True
        lengths = -(-uniform).log1p()
        return lengths.clamp_max(LONGEST), lengths <= LONGEST

    def _draws(self) -> tuple[Tensor, Tensor]:
        """A step's normal numbers, and three uniform ones."""
        bundle, dim = self.live.bundle, self.problem.dim
        if self.together == 1:
            return self.random.normal(len(bundle), dim), self.random.uniform(3, len(bundle))
        bundles, which = bundle.unique_consecutive(return_inverse=True)
        count = len(bundles)
        return self.random.normal(count, dim)[which], self.random.uniform(3, count)[:, which]

    def _discount(self, passed: Tensor, exited: Tensor) -> None:
        """Take the rate over the time that has passed, by the trapezoid rule."""
        live, before = self.live, self.live.rate
        if self.equation.rate_varies and (self.taken + 1) % self.resolution.rate_stride == 0:
            live.rate = torch.where(exited, before, self.equation.rate(live.y))
        live.weight = live.weight * (-(before + live.rate) / 2 * passed).exp()

    def _reach_given_end(self, arrived: Tensor) -> None:
        if len(rows := arrived.nonzero()[:, 0]):
            y, live = self.live.y[rows], self.live
            misfit = self.equation.model.evaluate(y)[:, 0] - self.problem.horizon.data.scalar(y)
            paid = _unless_negligible(live.weight[rows] * misfit, live.ratio[rows])
            self.total.index_add_(0, live.rows[rows], paid)

    def _share(self) -> Tensor | float:
        """The chance that the residual is taken after this step, without an importance sampler."""
        return self.resolution.share

    def _look(self, pace: Tensor, mean: Tensor, uniform: Tensor) -> None:
        """Note the states at which to take the residual, after steps of these `mean` lengths."""
        chance = self._share() * torch.ones_like(pace)
        if self.guides.importance:
            chance = chance * self.guides.importance(self.live.y, pace)
        is_passed_over = (uniform >= chance) | (mean == 0)  # a chance of nan must show in the sum
        rows = (~is_passed_over).nonzero()[:, 0]
        self._looks.append(Looks.of(self.live, rows, pace, mean / chance.clamp_max(1)))

    def _touch(self, step: Step, uniform: Tensor) -> None:
        """An exit is paid the misfit. A reflection is paid that times its local time, and is looked
        at by chance as a residual is."""
        live, boundary = self.live, self.problem.boundary
        if not len(rows := (step.face >= 0).nonzero()[:, 0]):
            return
        exited, weight = step.exited[rows], live.weight[rows]
        if boundary.reflects:
            points, valid = self.domain.touch(live.y[rows], step.face[rows])
            if boundary.silent_points:
                valid &= ~boundary.silent_points(points)
            local_time = step.local_time[rows] * valid
            kept = self.equation.conditions(points).on_contact(local_time)[1].where(valid, 1)
            live.weight[rows] *= kept
            chance = min(1.0, self.resolution.share)
            paid = local_time * kept.sqrt() * (uniform[rows] < chance) / chance
            weight = weight * torch.where(exited, 1, paid)
        rows, weight = rows[weight > 0], weight[weight > 0]
        self._contacts.append(Contacts(live.rows[rows], live.y[rows], step.face[rows], weight))

    def _cross(self, interface: Interface, dt: Tensor, uniform: Tensor) -> None:
        """From z deviations away, with a = z/sqrt(2 dt), a step gains the mean local time

            sqrt(2 dt/pi) (exp(-a^2) - sqrt(pi) a erfc(a)).

        The second factor is the chance that the first is counted.
        """
        live = self.live
        gap, normal = interface.gap(live.y)
        deviation = self.problem.equation.generator(live.y).diffusion.along(normal).sqrt()
        a = gap.abs() / (deviation * (2 * dt).sqrt())
        rows = (uniform < (-a * a).exp() - math.sqrt(math.pi) * a * a.erfc()).nonzero()[:, 0]
        if len(rows):
            time = live.weight[rows] * (2 / math.pi * dt[rows]).sqrt()
            self._passes[interface].append(Passes(live.rows[rows], live.y[rows], time))

    def settle(self) -> None:
        """Add what has been noted to the sums. The model takes many points far more cheaply."""
        if self._looks and len((looks := joined(self._looks)).rows):
            self._pay(looks, self._residuals(looks))
        if self._contacts and len((contacts := joined(self._contacts)).rows):
            misfit = self.equation.misfit(self.domain.touch(contacts.y, contacts.face)[0]).value
            self.total.index_add_(0, contacts.rows, contacts.weight * misfit)
        for interface, parts in self._passes.items():
            met = joined(parts)
            drifts = [self.equation.interface_drift(interface, y) for y in met.y.split(TANGENTS)]
            self.total.index_add_(0, met.rows, -met.time * torch.cat(drifts))
        self._looks, self._contacts = [], []
        self._passes.clear()

    def _residuals(self, looks: Looks) -> Tensor:
        directions, parts = self.resolution.directions, []
        for y in looks.y.split(self.equation.at_once(directions)):
            self.check()
            parts.append(self.equation.source(y, draw_frame(y.shape[1], directions, self.random)))
        residuals = _unless_negligible(torch.cat(parts), looks.ratio)
        for spot in self.guides.apart:
            residuals[(looks.y[:, : len(spot.x)] - spot.x).norm(dim=1) <= spot.reach] = 0
        return residuals

    def _pay(self, looks: Looks, residuals: Tensor) -> None:
        self.total.index_add_(0, looks.rows, -looks.time * residuals)
        if self._seen is not None:
            self._seen.append((looks, residuals))


def _unless_negligible(values: Tensor, ratio: Tensor) -> Tensor:
    return values.where(values.isfinite() | (ratio >= NEGLIGIBLE), 0)
