"""The conditional method with exercise dates: E[dM | state] = 0 from each date to the next.

A step regresses the value of waiting on its own discounted mean at the next date, which is held
fixed. At the end each date's last layer is solved for in turn, from the given end on.
"""

import math
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from martnet_cli.base.deadline import OutOfTimeError
from martnet_cli.base.errors import InputError
from martnet_cli.base.random import Random
from martnet_cli.base.settings import ConditionalSettings, Settings
from martnet_cli.base.team import Team
from martnet_cli.methods.common.timed_model import frame
from martnet_cli.methods.dated.bounds import bounds_at
from martnet_cli.methods.dated.defects import Defects
from martnet_cli.methods.dated.form import dated_form
from martnet_cli.methods.dated.states import States
from martnet_cli.methods.dated.transition import Transition
from martnet_cli.methods.dated.work import DatedWork
from martnet_cli.methods.method import Method, Term
from martnet_cli.networks.build import build_model
from martnet_cli.networks.dated import Dated
from martnet_cli.problem.problem import Problem

AT_DATES, WITHIN, BRANCHES = 256, 48, 32
"""The states of a step, at dates and within periods, and the branches from each."""
STEPPED_BRANCHES = 8
"""Those that take time steps are dear, and gain little from Sobol's points."""
RELATIVE = 0.4
"""Misfits are divided by this power of the size. Their noise grows with it, and so does their
effect on the bounds."""
REFRESH = 500
"""The steps for which a set of paths is kept."""
RIDGE = 1e-6
"""Directions of the last layer that the states see less than this are left as they are."""


class WithDates(Method):
    terms = ("martingale", "between")
    least_paths = None

    def __init__(
        self, problem: Problem, settings: Settings, team: Team, spec: dict[str, Any] | None = None
    ) -> None:
        super().__init__(problem, settings, team)
        if not problem.equation.is_linear:
            raise InputError(
                "obstacle.at: exercise dates need an equation that is linear in u, and has no "
                "controls. An obstacle at all times does not."
            )
        transition, time = Transition(problem), problem.horizon
        pilot = States(transition, Random(problem.device, "pilot"), 4096)
        weights = Random(problem.device, settings.seed, "weights")
        self.model = build_model(time.domain, spec or dated_form(problem, settings, pilot), weights)
        self.dated = self.model.the(Dated)
        lefts = self.dated.lefts.flip(0)
        states = [time.at(*own) for own in zip(pilot.x, lefts, strict=True)]
        frame(self.model, problem, torch.cat(states))
        self.defects = Defects(self.dated, transition)
        self.work = DatedWork.of(transition, self.dated)
        self.branches = BRANCHES if transition.constant else STEPPED_BRANCHES
        self.default_steps = self.work.steps(self.branches * (AT_DATES + WITHIN))
        self.result: dict[str, Any] = {}
        self.reviewed = 0
        self._states: tuple[int, States] | None = None

    def start(self) -> None:
        """Nothing comes before the first step."""

    def _pool(self, step: int) -> States:
        if self._states is None or self._states[0] != step // REFRESH:
            random = self.random("states", step // REFRESH)
            self._states = step // REFRESH, States(self.defects.transition, random)
        return self._states[1]

    def backward(self, step: int) -> dict[str, Term]:
        model, random, count = self.dated, self.random("step", step), AT_DATES + WITHIN
        model.drop_solves()
        self.result = {}
        date = 1 + random.integers(model.dates, count)
        share = torch.cat([model.lefts.new_ones(AT_DATES), random.uniform(WITHIN) ** 2 + 1e-9])
        # A state within a period stands where paths are at either of its ends.
        x = self._pool(step).at(date - (random.uniform(count) > share).long(), random)
        seen, rest = model.seen(x.float(), date), slice(AT_DATES, None)
        within = model.within(x[rest].float(), date[rest], share[rest].float(), frozen=True)
        waiting = torch.cat([model.waiting(seen, date)[:AT_DATES], within])
        left = model.lefts[date - 1].lerp(model.lefts[date], share)
        fixed = waiting.detach().double()
        wanted = fixed + self.defects(x, date, left, fixed, self.branches, random)
        unit = seen.size**RELATIVE * seen.size.median() ** (1 - RELATIVE)
        misfits = ((waiting - wanted.float()) / unit).split([AT_DATES, WITHIN])
        sum(own.square().mean() for own in misfits).backward()  # type: ignore[union-attr]
        parts = zip(self.terms, misfits, x.split([AT_DATES, WITHIN]), strict=True)
        return {name: Term.rms(misfit, places) for name, misfit, places in parts}

    def review(self, step: int, last: bool) -> None:
        assert isinstance(self.settings.method, ConditionalSettings)
        self.reviewed = step
        if last and self.settings.method.head_solve:
            self.on_leader(self._solve)

    @torch.no_grad()
    def _solve(self) -> None:
        """Each change is shrunk by the share of it that noise would explain (James and Stein)."""
        model, random = self.dated, self.random("solve", self.reviewed)
        model.drop_solves()
        states = States(self.defects.transition, random)
        count, branches = self.work.for_solve(self.reviewed / self.default_steps)
        with suppress(OutOfTimeError):
            for index in self.deadline.watch(range(1, model.dates + 1)):
                date = torch.full([count], index, device=self.problem.device)
                seen = model.seen(x := states.at(date, random), date)
                waiting = model.waiting(seen, date)
                wanted = self.defects(x, date, model.lefts[date], waiting, branches, random)
                columns = torch.nn.functional.pad(
                    model.at_dates.hidden(seen.inputs), (0, 1), value=1
                )
                model.corrections[index] = _shrunk_fit(columns, wanted / seen.size)

    def settle(self) -> None:
        if self.problem.horizon.point is not None:
            self.on_leader(self._bracket)

    @torch.no_grad()
    def _bracket(self) -> None:
        """At a point. The model then gives the bracket's middle there."""
        model, time = self.dated, self.problem.horizon
        assert time.point is not None
        defects = Defects.to_judge(self.problem, model)
        y, share = time.at(time.point[None], time.length), self.reviewed / self.default_steps
        effort, deadline = self.work.for_bounds(share), self.deadline.for_estimates()
        self.result = bounds_at(
            defects, y[0], *effort, self.device_random("bounds"), deadline
        ).entries()
        date = torch.full([1], model.dates, device=y.device)
        seen = model.seen(y[:, :-1], date)
        if (waiting := model.waiting(seen, date)) == model.better(seen.payoff, waiting, date):
            model.corrections[-1, -1] += float((self.result["value"] - waiting) / seen.size)

    def findings(self) -> dict[str, Any]:
        return dict(self.result)

    def state(self) -> dict[str, Any]:
        return {"result": self.result}

    def load_state(self, state: dict[str, Any]) -> None:
        self.result = state["result"]


def _shrunk_fit(columns: Tensor, wanted: Tensor) -> Tensor:
    left, sizes, right = torch.linalg.svd(columns, full_matrices=False)
    kept = sizes > RIDGE * sizes[0]
    parts, count = (wanted @ left)[kept], int(kept.sum())
    noise = (wanted.square().sum() - parts.square().sum()) / (len(wanted) - count)
    share = (1 - count * noise / (parts.square().sum() + math.ulp(0))).clamp_min(0)
    return (share * parts / sizes[kept] @ right[kept]).nan_to_num(0)
