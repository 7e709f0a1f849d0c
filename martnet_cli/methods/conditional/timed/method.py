"""The conditional method for a problem with time. The martingale is the same."""

import copy
import math
from contextlib import suppress
from typing import Any, cast

from martnet_cli.base.random import Random
from martnet_cli.base.settings import Settings
from martnet_cli.base.team import Team
from martnet_cli.estimate.effort import effort_after
from martnet_cli.estimate.equation import NoEstimateError
from martnet_cli.methods.common.timed_model import frame
from martnet_cli.methods.conditional.defect import Defect
from martnet_cli.methods.conditional.errors import error_field
from martnet_cli.methods.conditional.method import Conditional
from martnet_cli.methods.conditional.timed.at_point import at_point
from martnet_cli.methods.conditional.timed.form import timed_form
from martnet_cli.methods.conditional.timed.states import fresh_paths, timed_states
from martnet_cli.networks.build import build_model
from martnet_cli.networks.model import Model
from martnet_cli.paths.paths import Paths
from martnet_cli.paths.scales import diffusivity, exit_time
from martnet_cli.problem.problem import Problem
from martnet_cli.problem.traits import sample_count
from martnet_cli.structure.plan import Plan
from martnet_cli.structure.samples import ProblemSamples
from martnet_cli.structure.scaling import Scales

STEERED_PATHS = 2048
FULL_STEPS_DIM, STEERED_COST, OBSTACLE_COST = 12, 3.0, 1.4
"""Steps cost more above this dimension, and with a control or an obstacle, so a run takes fewer."""
INTERFACE_COST, SOLVES_COST, MANY_COLUMNS = 1.5, 2.0, 2500
"""The same with an interface, and with so many columns that the solves take half of a run."""


class Timed(Conditional):
    default_steps = 6000

    def __init__(
        self, problem: Problem, settings: Settings, team: Team, spec: dict[str, Any] | None = None
    ) -> None:
        super().__init__(problem, settings, team, spec)
        self.steered = problem.equation.is_steered
        slower = max(1.0, problem.dim / FULL_STEPS_DIM) ** 0.75
        slower *= STEERED_COST if self.steered else OBSTACLE_COST if problem.horizon.obstacle else 1
        slower *= INTERFACE_COST if "interface" in self.terms else 1
        slower *= SOLVES_COST if self.first.network.counts["polynomial"] > MANY_COLUMNS else 1
        self.steered |= self.model.is_relative
        if self.optimizer_name != "gauss_newton":
            self.default_steps = 100 * math.ceil(self.default_steps / slower / 100)
        self.least_paths = None if self.steered else 1
        self.policy: dict[str, Any] = {}
        self._paths: Paths | None = None
        self.reviewed, self.value_uncertainty = 0, cast(float | None, None)

    def _build(self, spec: dict[str, Any] | None) -> tuple[Model, Model, Scales]:
        """The network's scale is what the start's defect adds up to along a path."""
        problem, random = self.problem, Random(self.problem.device, "pilot")
        paths = fresh_paths(problem, None, 1024, random)
        y = timed_states(problem, paths, sample_count(problem, 4096), random)
        self.plan = Plan(ProblemSamples(problem, y), self.settings)
        model, first = self._models(problem.horizon.domain, spec or timed_form(self.plan))
        for own in {model, first}:
            frame(own, problem, y)
        time, starts = exit_time(problem), y[: max(16, sample_count(problem, 1024) // 8)]
        size = 1e-3 * float(first.evaluate(y[:512]).std())
        with suppress(NoEstimateError):
            field = error_field(problem, first, effort_after(0, problem, self.deadline), random)
            if (controls := problem.equation.controls) and controls.is_dear:
                cast(Defect, field.equation).equation = problem.equation
            size = math.hypot(size, float(field.samples(starts, 1).square().mean().sqrt()))
        length = math.sqrt(diffusivity(problem) * time)
        return model, first, Scales(0.0, size or 1.0, time, length, 0.0)

    def start(self) -> None:
        self.first.number("scale").fill_(self.scales.scale)

    def _pool(self, step: int) -> Paths:
        """Steered paths follow the model as it was when their period began, which is kept. In the
        first period that is the direct solver's, unless u is a density."""
        if not self.steered:
            return super()._pool(step)
        period = step // self.training.period
        is_first = not (period or self.model.is_relative)
        if self.policy.get("period") != period:
            weights = self.reviewer.kept["first"]["model"] if is_first else self.model.state_dict()
            self.policy, self._paths = {"period": period, "model": copy.deepcopy(weights)}, None
        if self._paths is None:
            spec = (self.first if is_first else self.model).spec
            model = build_model(self.model.domain, spec, self.random("policy"))
            model.load_state_dict(self.policy["model"])
            defect = Defect(self.problem, model.requires_grad_(False))
            self._paths = fresh_paths(
                self.problem, defect, STEERED_PATHS, self.random("steered", period)
            )
        return self._paths

    def settle(self) -> None:
        """At a point, the mean of the defect along paths is the error, and is taken off."""
        if self.problem.horizon.point is not None:
            self.on_leader(self._correct)

    def _correct(self) -> None:
        effort = effort_after(self.reviewed, self.problem, self.deadline.for_estimates())
        offset = self.answer.number("offset").zero_()
        with suppress(NoEstimateError):
            found = at_point(error_field(self.problem, self.answer, effort, self.random("point")))
            offset.fill_(-found.error)
            self.value_uncertainty = found.uncertainty

    def review(self, step: int, last: bool) -> float:
        self.reviewed, self.value_uncertainty = step, None
        return super().review(step, last)

    def findings(self) -> dict[str, Any]:
        known = {"value_uncertainty": self.value_uncertainty} if self.value_uncertainty else {}
        return super().findings() | known

    def state(self) -> dict[str, Any]:
        return super().state() | {
            "policy": self.policy,
            "value_uncertainty": self.value_uncertainty,
        }

    def load_state(self, state: dict[str, Any]) -> None:
        state, self._paths = dict(state), None
        self.policy, self.value_uncertainty = state.pop("policy"), state.pop("value_uncertainty")
        super().load_state(state)
