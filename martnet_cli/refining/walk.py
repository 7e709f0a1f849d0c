"""Paths along which the model's defect is summed. The sum's mean is the error at their start.

A step lasts a random time tau, which is exponential with the mean h. For the residual r,

    E[integral from 0 to tau of r(X_t) dt] = h E[r(X_tau)],

where r is 0 once the path has ended. So h r at the end of each step sums r with no bias, however
rough it is. What bias is left is that of the steps themselves.
"""

from collections import defaultdict
from dataclasses import dataclass

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.base.records import joined, selected
from martnet_cli.methods.common.importance import ImportanceSampler
from martnet_cli.methods.common.path_scheme import NoEstimateError
from martnet_cli.methods.conditional.defect import Defect
from martnet_cli.networks.features.sources import Sources
from martnet_cli.paths.splitting import Splitting
from martnet_cli.paths.step import Step, Stepper
from martnet_cli.paths.timed import in_space
from martnet_cli.problem.interfaces import Interface, find_interfaces
from martnet_cli.refining.clock import STEPS, StepClock, steps_at
from martnet_cli.refining.watch import Check

LOOKS = 3.0
"""Residuals on a usual path at level 1. Each level has twice as many, as its steps cost more."""
FAINT = 0.25
"""A steady path of less weight plays Russian roulette for this one."""
HEAVY = 30.0
"""A path is noted if the term in u gives it so large a weight."""
LIFETIMES = 3000
"""A path with more steps than so many usual ones would be given up."""
UNSETTLED = 128
"""The steps whose contacts and passes are kept at most, which bounds their memory."""
TANGENTS = 8192
"""Of the residuals that are taken at once. Each has d."""


@dataclass
class Live:
    """The paths that are still going. `rows` number them, and a `bundle` shares its noise.
    A copy has a `share` of its path, and its `weight` is that times its discount."""

    rows: Tensor
    bundle: Tensor
    share: Tensor
    y: Tensor
    weight: Tensor
    rate: Tensor
    age: Tensor


@dataclass(frozen=True)
class Looks:
    """States at which the residual counts for a `time`, towards the sums of these `rows`. Each is
    the end of a step from a `start`."""

    rows: Tensor
    start: Tensor
    y: Tensor
    pace: Tensor
    time: Tensor


@dataclass(frozen=True)
class Contacts:
    """Places on a `face` at which the misfit counts by a `weight`."""

    rows: Tensor
    y: Tensor
    face: Tensor
    weight: Tensor


@dataclass(frozen=True)
class Passes:
    """States beside an interface, at which its drift counts for a local `time`."""

    rows: Tensor
    y: Tensor
    time: Tensor


@dataclass(frozen=True)
class Guides:
    """What scouts have learned: where to look at the residual, and where to split paths."""

    importance: ImportanceSampler | None = None
    splitting: Splitting | None = None


def residual_at(defect: Defect, y: Tensor) -> tuple[Tensor, Tensor]:
    """u and the residual, along all directions: random ones would add noise of the size of u."""
    frame = torch.eye(y.shape[1], dtype=y.dtype, device=y.device)
    is_wide = defect.model.in_use or defect.model.has(Sources)
    size = defect.model.chunk if is_wide else 1 + TANGENTS // y.shape[1]
    parts = [defect.free_residual(own, frame) for own in y.split(size)]
    return torch.cat([u for u, _ in parts]), torch.cat([residual for _, residual in parts])


class Walk:
    """One path from each of `starts` (bundles, k, d). Those of a bundle share their noise, so that
    differences between them have little.

    After `run`, `total` holds all of each sum but the residuals, which are left in `looks`.
    """

    def __init__(
        self,
        defect: Defect,
        clock: StepClock,
        guides: Guides,
        starts: Tensor,
        level: int,
        random: Random,
    ) -> None:
        self.defect, self.clock, self.guides = defect, clock, guides
        self.problem, self.level, self.random = defect.problem, level, random
        self.stepper, self.together = Stepper(self.problem, 1.0, random), starts.shape[1]
        self.share = LOOKS * 2.0 ** (level - 1) / steps_at(level)
        y = starts.flatten(0, 1)
        self.total = y.new_zeros(len(y))
        self.is_heavy = torch.zeros_like(self.total, dtype=torch.bool)
        self.contacts: list[Contacts] = []
        self.passes: dict[Interface, list[Passes]] = defaultdict(list)
        self.domain = self.problem.time.domain if self.problem.time else self.problem.domain
        rows = torch.arange(len(y), device=y.device)
        bundle, ones = rows // self.together, 1 + self.total
        self.live = Live(rows, bundle, ones, y, ones.clone(), defect.rate(y), self.total.clone())
        self.looks = [Looks(rows[:0], y[:0], y[:0], self.total[:0], self.total[:0])]

    @torch.no_grad()
    def run(self, check: Check) -> None:
        """`check` is called before each step."""
        for count in range(1, LIFETIMES * max(STEPS, int(steps_at(self.level)))):
            check()
            self._step()
            if not len(self.live.rows):
                self.settle()
                return
            if count % UNSETTLED == 0:
                self.settle()
            self._note_growth()
            if self.guides.splitting:
                self._split(self.guides.splitting)
        raise NoEstimateError("paths take too many steps to leave the domain")

    def _note_growth(self) -> None:
        """With time, a growth that all paths share does no harm."""
        live = self.live
        if live.weight.max() < HEAVY:
            return
        limit = HEAVY * (max(1.0, float(live.weight.median())) if self.problem.time else 1.0)
        self.is_heavy[live.rows[~(live.weight < limit)]] = True
        live.weight = live.weight.clamp_max(HEAVY**3 * limit)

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
        live, time, dim = self.live, self.problem.time, self.problem.dim
        normals, (for_length, for_look, for_fate) = self._draws()
        start, pace = live.y, self.clock.pace(live.y, live.age)
        mean = pace * (self.clock.span / steps_at(self.level))
        left = self.clock.left(live.y, live.age, self.level)
        dt = (-mean * (-for_length).log1p()).clamp_min(1e-30 * self.clock.span).minimum(left)
        for interface in find_interfaces(self.problem):
            self._cross(interface, mean, for_look)
        generator = self.defect.motion(live.y)
        step = self.stepper.over(
            dt, live.y[:, :dim], in_space(generator) if time else generator, normals
        )
        passed = dt * step.fraction
        live.y, live.age = time.at(step.x, left - passed) if time else step.x, live.age + passed
        self._discount(passed, step.exited)
        self._touch(step, for_look)
        is_over = step.exited | (dt >= left)
        if time and (ended := is_over & ~step.exited).any():
            y = live.y[ended]
            misfit = self.defect.model.evaluate(y)[:, 0] - time.data.scalar(y)
            self.total.index_add_(0, live.rows[ended], live.weight[ended] * misfit)
        if not time:
            is_over |= (for_fate * FAINT > live.weight) | self.domain.has_escaped(live.y)
            live.weight = live.weight.clamp_min(FAINT)
        going = (~is_over).nonzero()[:, 0]
        self.live = selected(live, going)
        if len(going):
            self._look(start[going], pace[going], mean[going], for_look[going])

    def _draws(self) -> tuple[Tensor, Tensor]:
        """A step's normal numbers, and three uniform ones."""
        bundle, dim = self.live.bundle, self.problem.dim
        if self.together == 1:
            return self.random.normal(len(bundle), dim), self.random.uniform(3, len(bundle))
        bundles, own = bundle.unique_consecutive(return_inverse=True)
        count = len(bundles)
        return self.random.normal(count, dim)[own], self.random.uniform(3, count)[:, own]

    def _discount(self, passed: Tensor, exited: Tensor) -> None:
        """By the trapezoid rule."""
        live, before = self.live, self.live.rate
        if self.defect.equation.rate_varies:
            live.rate = torch.where(exited, before, self.defect.rate(live.y))
        live.weight = live.weight * (-(before + live.rate) / 2 * passed).exp()

    def _look(self, start: Tensor, pace: Tensor, mean: Tensor, uniform: Tensor) -> None:
        live, chance = self.live, torch.full_like(pace, self.share)
        if self.guides.importance:
            chance = chance * self.guides.importance(live.y, pace)
        rows = (uniform < chance).nonzero()[:, 0]
        time = (live.weight * mean / chance.clamp_max(1))[rows]
        self.looks.append(Looks(live.rows[rows], start[rows], live.y[rows], pace[rows], time))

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
            kept = boundary.at(points).on_contact(local_time)[1].where(valid, 1)
            live.weight[rows] *= kept
            chance = min(1.0, self.share)
            paid = local_time * kept.sqrt() * (uniform[rows] < chance) / chance
            weight = weight * torch.where(exited, 1, paid)
        rows, weight = rows[weight > 0], weight[weight > 0]
        self.contacts.append(Contacts(live.rows[rows], live.y[rows], step.face[rows], weight))

    def settle(self) -> None:
        """Add what contacts and passes are paid. The model takes many at once far more cheaply."""
        if self.contacts and len((own := joined(self.contacts)).rows):
            misfit = self.defect.misfit(self.domain.touch(own.y, own.face)[0]).value
            self.total.index_add_(0, own.rows, own.weight * misfit)
        for interface, parts in self.passes.items():
            met = joined(parts)
            drifts = [self.defect.interface_drift(interface, y) for y in met.y.split(TANGENTS)]
            self.total.index_add_(0, met.rows, -met.time * torch.cat(drifts))
        self.contacts.clear()
        self.passes.clear()

    def _cross(self, interface: Interface, mean: Tensor, uniform: Tensor) -> None:
        """From z deviations away, a step gains the mean local time exp(-k z)/k, with k^2 = 2/h.

        The exponential is the chance that it is counted.
        """
        live, k = self.live, (2 / mean).sqrt()
        gap, normal = interface.gap(live.y)
        deviation = self.problem.equation.generator(live.y).diffusion.along(normal).sqrt()
        rows = (uniform < (-k * gap.abs() / deviation).exp()).nonzero()[:, 0]
        if len(rows):
            time = live.weight[rows] / k[rows]
            self.passes[interface].append(Passes(live.rows[rows], live.y[rows], time))
