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
from martnet_cli.methods.common.timed_model import framed_model
from martnet_cli.methods.conditional.defect import Defect
from martnet_cli.methods.conditional.errors import error_field
from martnet_cli.methods.conditional.method import Conditional
from martnet_cli.methods.conditional.timed.at_point import at_point
from martnet_cli.methods.conditional.timed.form import timed_form
from martnet_cli.methods.conditional.timed.states import fresh_paths, timed_states
from martnet_cli.networks.features.timed import Start
from martnet_cli.networks.field import Field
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
        slower *= SOLVES_COST if self.model.network.counts["polynomial"] > MANY_COLUMNS else 1
        if self.model.shaped:
            self.steered |= self.model.shaped.spec["relative"]
        if self.optimizer_name != "gauss_newton":
            self.default_steps = 100 * math.ceil(self.default_steps / slower / 100)
        self.least_paths = None if self.steered else 1
        self.policy: dict[str, Any] = {}
        self._paths: Paths | None = None
        self.reviewed, self.value_uncertainty = 0, cast(float | None, None)

    def _build(self, spec: dict[str, Any] | None) -> tuple[Field, Scales]:
        """The network's scale is what the start's defect adds up to along a path."""
        problem, random = self.problem, Random(self.problem.device, "pilot")
        paths = fresh_paths(problem, None, 1024, random)
        y = timed_states(problem, paths, sample_count(problem, 4096), random)
        self.plan = Plan(ProblemSamples(problem, y), self.settings)
        weights = Random(problem.device, self.settings.seed, "weights")
        model = framed_model(problem.horizon.domain, spec or timed_form(self.plan), y, weights)
        time, starts = exit_time(problem), y[: max(16, sample_count(problem, 1024) // 8)]
        size = 1e-3 * float(model.evaluate(y[:512]).std())
        with suppress(NoEstimateError):
            field = error_field(problem, model, effort_after(0, problem, self.deadline), random)
            if (controls := problem.equation.controls) and controls.is_dear:
                cast(Defect, field.equation).equation = problem.equation
            size = math.hypot(size, float(field.samples(starts, 1).square().mean().sqrt()))
        return model, Scales(0.0, size or 1.0, time, math.sqrt(diffusivity(problem) * time), 0.0)

    def start(self) -> None:
        self.model.scale.fill_(self.scales.scale)

    def _pool(self, step: int) -> Paths:
        """Steered paths follow the model as it was when their period began, which is kept."""
        if not self.steered:
            return super()._pool(step)
        period = step // self.training.period
        if self.policy.get("period") != period:
            weights = (
                self.reviewer.kept["first"]["model"] if not period else self.model.state_dict()
            )
            self.policy, self._paths = {"period": period, "model": copy.deepcopy(weights)}, None
        if self._paths is None:
            model = Field(self.model.domain, self.model.spec, self.random("policy"))
            model.load_state_dict(self.policy["model"])
            if model.shaped and model.shaped.spec["relative"]:
                model.shaped.begin()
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
        self._offset(0.0)
        with suppress(NoEstimateError):
            found = at_point(error_field(self.problem, self.model, effort, self.random("point")))
            self._offset(-found.error)
            self.value_uncertainty = found.uncertainty

    def _offset(self, value: float) -> None:
        holder = self.model.in_use or self.model.terms.of_kind(Start)
        assert holder is not None
        holder.offset = self.model.shift.new_tensor([value])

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
