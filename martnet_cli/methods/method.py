"""What the training loop asks of a method."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from martnet_cli.base.deadline import Deadline
from martnet_cli.base.errors import InputError
from martnet_cli.base.random import DeviceRandom, Random
from martnet_cli.base.settings import Settings
from martnet_cli.base.team import Team
from martnet_cli.networks.build import build_model
from martnet_cli.networks.model import Model
from martnet_cli.paths.source import Source
from martnet_cli.problem.problem import Problem
from martnet_cli.problem.traits import is_floating
from martnet_cli.structure.plan import Plan


@dataclass(frozen=True)
class Term:
    """A number to log, and the values at points `x` behind it, which locate a failure."""

    value: Tensor
    parts: Tensor | None = None
    x: Tensor | None = None

    @staticmethod
    def rms(parts: Tensor, x: Tensor) -> "Term":
        parts = parts.detach()
        return Term(parts.square().mean().sqrt(), parts, x)


NOT_LEARNED = ["network.body", "network.widths", "network.activations", "optimizer", "loss"]
"""The settings that a direct solver has no use for."""


class Method(ABC):
    """Building one is quick and refuses bad input. The work begins with `start`."""

    model: Model
    source: Source
    plan: Plan | None = None
    """The methods that are there for comparison have none."""
    default_steps: int
    terms: tuple[str, ...]
    """The names that `backward` returns, which are columns of metrics.csv."""
    least_paths: int | None = 1
    """The paths needed at once from each start point, or None if the method makes its own."""
    has_gauss_newton = False
    """Whether its loss is a sum of squares, as that optimiser needs."""
    ended_by = "tolerance"
    """Why the run is over, once a review has left no defect to train on."""

    def __init__(self, problem: Problem, settings: Settings, team: Team) -> None:
        self.problem, self.settings, self.team = problem, settings, team
        self.deadline = Deadline()
        self.direct: Model | None = None
        """A direct solver's own model, while it is better than the one that is trained."""
        self.progress = 0.0
        """The share of the run that is over."""
        name = settings.optimizer.name
        self.optimizer_name = "soap" if name == "auto" else name
        if name == "gauss_newton" and not self.has_gauss_newton:
            raise InputError(
                "optimizer: gauss_newton serves the default method's boundary value problems, "
                "without exercise dates or a family in blocks. Choose soap, adam or adamax."
            )

    @property
    def answer(self) -> Model:
        """The model that the run gives as u."""
        return self.direct or self.model

    def random(self, *key: object) -> Random:
        """A stream of this rank's own."""
        return Random(self.problem.device, self.settings.seed, self.team.rank, *key)

    def device_random(self, *key: object) -> Random:
        """The same for large draws, which the device makes itself."""
        return DeviceRandom(self.problem.device, self.settings.seed, self.team.rank, *key)

    def unused_settings(self) -> tuple[list[str], str]:
        """The keys or groups that have no effect on it, and the end of 'This run ...'."""
        return [], ""

    def parameters(self) -> list[Tensor]:
        """The weights for a gradient optimiser. Without any, the run has no such optimiser."""
        return [parameter for parameter in self.model.parameters() if parameter.numel()]

    def on_leader(self, work: Callable[[], Any]) -> Any:
        """Let rank 0 change the model and `state`, and hand both to the other ranks."""
        if self.team.size == 1:
            return work()
        result, models, state = self.team.from_leader(
            lambda: (work(), self.stored_models(), self.state())
        )
        if not self.team.leads:
            self.restore(models, state)
        return result

    def stored_models(self) -> dict[str, Any]:
        """The answer's `spec` and the weights of that `model`. If another is `trained`, that key
        has the same two for it."""
        answer, trained = (
            {"spec": own.spec, "model": own.state_dict()} for own in (self.answer, self.model)
        )
        return answer | {"trained": trained if self.direct else None}

    def restore(self, models: dict[str, Any], state: dict[str, Any]) -> None:
        """Take up what `stored_models` and `state` gave."""
        self.model.load_state_dict((models["trained"] or models)["model"])
        self.direct = None
        if models["trained"]:
            self.direct = build_model(self.model.domain, models["spec"], self.random("direct"))
            self.direct.load_state_dict(models["model"])
        self.load_state(state)

    @abstractmethod
    def start(self) -> None:
        """Prepare the first step of a new run."""

    @abstractmethod
    def backward(self, step: int) -> dict[str, Term]:
        """Leave this rank's gradient of the loss in the parameters."""

    def review(self, step: int, last: bool) -> float | None:
        """Improve the model by other means than gradients.

        Returns the relative defect on fresh states, which `tolerance` is a bound for.
        """
        return None

    def tolerance(self, step: int) -> float:
        """The defect below which a review ends the run."""
        return self.settings.trainer.tolerance or 0.0

    def settle(self) -> None:
        """Fix what the loss leaves open, once training has stopped."""
        if "shift" in self.answer.leaves and is_floating(self.problem):
            x = self.problem.region.quadrature(
                min(1 << 17, 1 << (23 - self.problem.dim.bit_length()))
            )
            self.answer.number("shift").sub_(self.answer.evaluate(x).mean())

    def eigenvalues(self) -> list[float]:
        return []

    def findings(self) -> dict[str, Any]:
        """Entries for summary.json. `warnings` and `notes` are lists of sentences."""
        return {}

    def state(self) -> dict[str, Any]:
        """Tensors and plain data, besides the model, that a resumed run needs."""
        return {}

    def load_state(self, state: dict[str, Any]) -> None:  # noqa: B027
        """Take up what `state` gave."""
