"""The method for many bodies, meshes and open space. All its work is done before the first step."""

from typing import Any

from torch import Tensor

from martnet_cli.base.errors import InputError
from martnet_cli.base.limits import check_memory
from martnet_cli.base.random import Random
from martnet_cli.base.settings import Settings
from martnet_cli.base.team import Team
from martnet_cli.methods.common.least_squares import MAX_FEATURES
from martnet_cli.methods.conditional.sources.rounds import LAST_GROWTH, POINTS, Growth
from martnet_cli.methods.method import NOT_LEARNED, Method, Term
from martnet_cli.networks.build import basis_entry, build_model
from martnet_cli.networks.description import of_network
from martnet_cli.networks.features.sources import Sources, sources_of
from martnet_cli.networks.model import Model, kinds_in
from martnet_cli.problem.problem import Problem
from martnet_cli.structure.bodies import Bodies
from martnet_cli.structure.plan import Plan, is_wanted
from martnet_cli.structure.samples import ProblemSamples

DEFAULT_SOURCES, PER_BODY = 5000, 25
"""The most sources by default. With these a run takes about a minute on two cores."""
DEFECT_OVER_ERROR = 10.0
"""`trainer.tolerance` bounds a defect, and elsewhere the error is this much smaller, or more."""


def has_sources(problem: Problem, settings: Settings, spec: dict[str, Any] | None) -> bool:
    """A stored run keeps its form."""
    if spec is not None:
        return Sources.kind in kinds_in(spec)
    is_default = settings.method.name == "conditional"
    if is_default and is_wanted(Bodies, problem, settings):
        return Bodies(ProblemSamples(problem)).finding() is not None
    if problem.domain.near and not problem.time:
        raise InputError(
            "domain: open space is solved by point sources. Use the default method, and leave "
            "network.sources and method.head_solve on."
        )
    return False


class FromSources(Method):
    model: Model
    plan: Plan
    least_paths = None
    terms = ("residual",)
    default_steps = 0
    has_gauss_newton = True

    def __init__(
        self, problem: Problem, settings: Settings, team: Team, spec: dict[str, Any] | None = None
    ) -> None:
        super().__init__(problem, settings, team)
        self.plan = Plan(ProblemSamples(problem), settings)
        if spec is None:
            entry = basis_entry(self.plan.features(), **self.plan.choices())
            spec = of_network(problem, entry).spec()
        self.model = build_model(problem.domain, spec, Random(problem.device))
        self.most, self.is_resumed = self._most(), False
        check_memory(24 * self.most**2, "The solve", "Lower network.sources.", problem.device)

    def _most(self) -> int:
        """With a time limit, that is what ends the rounds."""
        if isinstance(given := self.settings.network.sources, int):
            return given
        bodies = sum(own.bodies for own in self.problem.domain.pieces)
        wanted = MAX_FEATURES if self.settings.trainer.max_seconds else PER_BODY * bodies
        return min(max(DEFAULT_SOURCES, wanted), MAX_FEATURES)

    def start(self) -> None:
        rounds = Growth(self.plan.samples, self.model, self.random("sources"), self.deadline)
        goal = self.tolerance(0) / DEFECT_OVER_ERROR
        self.ended_by = self.on_leader(lambda: rounds.run(self.most, goal))

    def load_state(self, state: dict[str, Any]) -> None:
        """A resumed run adds no sources, so it meets a tolerance only if it did already."""
        self.is_resumed = True
        u = self.model.evaluate(self.problem.region.uniform(POINTS, self.random("size")))
        goal = self.tolerance(0) / DEFECT_OVER_ERROR * u.square().mean().sqrt()
        self.ended_by = "tolerance" if sources_of(self.model).doubt <= goal else "sources"

    def parameters(self) -> list[Tensor]:
        return []

    def unused_settings(self) -> tuple[list[str], str]:
        return NOT_LEARNED, "is solved by point sources. To train a network, set network.sources=0"

    def backward(self, step: int) -> dict[str, Term]:
        """There is nothing to learn."""
        return {"residual": Term(0 * self.model.number("shift"))}

    def review(self, step: int, last: bool) -> float:
        return 0.0

    def findings(self) -> dict[str, Any]:
        notes = self.plan.notes(self.model)
        if self.is_resumed:
            notes.append("Resuming adds no sources. For a smaller error, train again.")
        if LAST_GROWTH * sources_of(self.model).size > self.most:
            notes.append(f"They are limited to {self.most:,}. For more, set network.sources.")
        return {"notes": notes}
