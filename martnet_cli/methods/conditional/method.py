"""The conditional method for boundary value problems: E[dM | state] = 0 at every sampled state."""

from typing import Any

from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.base.settings import DEFAULT_TOLERANCE, ConditionalSettings, Settings
from martnet_cli.base.team import Team
from martnet_cli.geometry.domain import Domain
from martnet_cli.methods.common.review import Reviewer
from martnet_cli.methods.conditional.defect import Defect
from martnet_cli.methods.conditional.descent import Descent
from martnet_cli.methods.conditional.form import steady_form
from martnet_cli.methods.conditional.places import Places
from martnet_cli.methods.conditional.selection import FieldSelection
from martnet_cli.methods.conditional.updates import Updates
from martnet_cli.methods.conditional.weights import square_weights
from martnet_cli.methods.method import Method, Term
from martnet_cli.networks.build import build_model
from martnet_cli.networks.features.bump import Bump
from martnet_cli.networks.model import Model
from martnet_cli.networks.network import Network
from martnet_cli.paths.paths import Paths
from martnet_cli.problem.pace import paced
from martnet_cli.problem.problem import Problem
from martnet_cli.structure.idle import Idle, idle_axes, without_idle
from martnet_cli.structure.plan import Plan, is_wanted
from martnet_cli.structure.samples import ProblemSamples
from martnet_cli.structure.scaling import Scales

FINEST = 1e-7
"""The defect at which a shaped model's float32 networks have nothing more to give."""


class Conditional(Method):
    model: Model
    plan: Plan
    default_steps = 12_000
    has_gauss_newton = True

    def __init__(
        self, problem: Problem, settings: Settings, team: Team, spec: dict[str, Any] | None = None
    ) -> None:
        assert isinstance(settings.method, ConditionalSettings)
        if is_wanted(Idle, problem, settings):
            problem = without_idle(problem, tuple(idle_axes(problem)))
        problem = paced(problem) if settings.sampler.paced else problem
        super().__init__(problem, settings, team)
        self.model, self.first, self.scales = self._build(spec)
        self.defect, self.reviewer = Defect(problem, self.model), Reviewer(self.model, self.first)
        self.places = Places(self.defect, self.scales, square_weights(settings.loss))
        self.terms = self.places.terms
        if settings.optimizer.name == "auto" and self.model.is_shaped:
            self.optimizer_name = "gauss_newton"
        made = Updates if self.optimizer_name == "gauss_newton" else Descent
        self.training = made(self, self.places, self._pool)
        if isinstance(self.training, Updates):
            self.default_steps = self.training.work.steps

    def parameters(self) -> list[Tensor]:
        """Gauss-Newton updates move the weights themselves."""
        return [] if isinstance(self.training, Updates) else super().parameters()

    def unused_settings(self) -> tuple[list[str], str]:
        if isinstance(self.training, Descent):
            return super().unused_settings()
        keys = ["optimizer", "method.directions", "method.dt", "method.gradient"]
        return keys, "takes Gauss-Newton updates. For gradient steps, choose optimizer=soap"

    def _build(self, spec: dict[str, Any] | None) -> tuple[Model, Model, Scales]:
        self.plan = Plan(ProblemSamples(self.problem), self.settings)
        models = self._models(self.problem.original.domain, spec or steady_form(self.plan))
        return *models, self.plan.samples.scales

    def _models(self, domain: Domain, spec: dict[str, Any]) -> tuple[Model, Model]:
        """The one that is trained, and the one that direct solvers try before that. They differ if
        the first of them is shaped."""
        random = Random(self.problem.device, self.settings.seed, "weights")
        model = build_model(domain, spec, random)
        return model, build_model(domain, spec["first"], random) if "first" in spec else model

    def start(self) -> None:
        self.first.number("shift").fill_(self.scales.shift)
        if self.first.has(Network):
            scale = self.first.number("scale").fill_(self.scales.scale)
            if bump := self.first.leaf(Bump):
                x = self.problem.region.mixture(256, Random(self.problem.device, "bump"))
                scale /= bump(x).square().mean().sqrt()

    def backward(self, step: int) -> dict[str, Term]:
        self.direct = None
        self.model.drop_solves()
        return self.training.step(step)

    def _pool(self, step: int) -> Paths:
        return self.source.pool(step)

    def tolerance(self, step: int) -> float:
        """A shaped model was sized for its time, so the default does not end it once it trains."""
        given = super().tolerance(step)
        has_time = self.model.is_shaped and step and self.settings.trainer.max_seconds
        return FINEST if has_time and given == DEFAULT_TOLERANCE else given

    def review(self, step: int, last: bool) -> float:
        return float(self.on_leader(lambda: self._review(step, last)))

    def _review(self, step: int, last: bool) -> float:
        source, random = getattr(self, "source", None), self.random("review", step)
        places = self.places
        if (model := self.reviewer.at_step(step)) is not self.model:
            places = Places(Defect(self.problem, model), self.scales, places.weights)
        selection = FieldSelection(
            step,
            last,
            self.tolerance(step),
            places,
            self.model.is_shaped,
            self.settings,
            source,
            self.reviewer.kept,
            random,
            self.deadline,
        )
        winner, found = self.reviewer(selection)
        self.direct = None if winner is self.model else winner
        return selection.assessed(found)

    def findings(self) -> dict[str, Any]:
        return {"notes": self.plan.notes(self.answer)}

    def state(self) -> dict[str, Any]:
        updates = self.training.state() if isinstance(self.training, Updates) else None
        return {**self.reviewer.kept, "updates": updates}

    def load_state(self, state: dict[str, Any]) -> None:
        self.reviewer.kept = {name: state[name] for name in ("first", "best") if state.get(name)}
        if isinstance(self.training, Updates):
            self.training.load_state(state["updates"])
