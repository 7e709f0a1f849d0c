"""What is done between gradient steps: trying candidates, and keeping the best model."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, TypedDict

from martnet_cli.base.deadline import OutOfTimeError
from martnet_cli.estimate.equation import NoEstimateError
from martnet_cli.networks.model import Model

EARLY_STEP = 200
"""The first review after step 0. What would cost short runs too much is tried then."""
HOPELESS = 100
"""A model whose defect is this many times another's is not ranked against it."""


def is_review_step(step: int) -> bool:
    return step in (0, EARLY_STEP, 500, 1000) or step % 2000 == 0


class Kept(TypedDict):
    """A copy of a model's state, with its relative defect on fresh states."""

    model: dict[str, Any]
    defect: float


Candidate = Callable[[list[Kept]], float | None]
"""Given the rivals so far, it leaves another in the model and returns its defect, or else None."""


class ModelSelection(ABC):
    """One review of one form of model: what may be tried, and how the results are ranked."""

    def __init__(self, step: int, last: bool, tolerance: float) -> None:
        self.step, self.last, self.tolerance = step, last, tolerance

    @abstractmethod
    def candidates(self) -> list[Candidate]:
        """In the order in which they are tried. At least one must give a rival."""

    @abstractmethod
    def rank(self, model: Model, kept: Kept, latest: bool) -> float:
        """Of a contender for the end of the run, which is in the model. The least wins.

        Defects rank models only roughly, since a residual may cancel or may act for long.
        """


class Reviewer:
    """It keeps the `first` model and the `best` since, and a run ends with the best of all."""

    def __init__(self, model: Model, first: Model | None = None) -> None:
        """The review at step 0 is of the `first` model, if that is another than is trained."""
        self.model, self.first = model, first or model
        self.kept: dict[str, Kept] = {}

    def at_step(self, step: int) -> Model:
        return self.model if step else self.first

    def __call__(self, selection: ModelSelection) -> tuple[Model, float]:
        """The winner and its defect."""
        rivals: list[Kept] = []
        for candidate in selection.candidates():
            if (defect := candidate(rivals)) is not None:
                rivals.append(_copy(self.at_step(selection.step), defect))
        winner, name = min(rivals, key=_defect), "best" if selection.step else "first"
        if selection.last and winner["defect"] >= selection.tolerance:
            winner = self._best_of_all(selection, rivals)
        elif name not in self.kept or winner["defect"] < self.kept[name]["defect"]:
            self.kept[name] = winner
        if not selection.step:
            self.kept.setdefault("first", winner)
        return self._loaded(winner, selection.step), winner["defect"]

    def _loaded(self, kept: Kept, step: int) -> Model:
        model = self.first if kept is self.kept.get("first") else self.at_step(step)
        model.load_state_dict(kept["model"])
        return model

    def _best_of_all(self, selection: ModelSelection, rivals: list[Kept]) -> Kept:
        """An earlier stage of the training contends only if it was better than the last."""
        contenders = [(kept, True) for kept in rivals]
        for name, kept in self.kept.items():
            if name == "first" or kept["defect"] < rivals[0]["defect"]:
                contenders.append((kept, False))
        least = min((kept for kept, _ in contenders), key=_defect)
        contenders = [own for own in contenders if own[0]["defect"] <= HOPELESS * least["defect"]]

        def rank(contender: tuple[Kept, bool]) -> float:
            return selection.rank(self._loaded(contender[0], selection.step), *contender)

        try:
            return min(contenders, key=rank)[0] if len(contenders) > 1 else least
        except (NoEstimateError, OutOfTimeError):
            return least


def _copy(model: Model, defect: float) -> Kept:
    weights = {name: value.clone() for name, value in model.state_dict().items()}
    return {"model": weights, "defect": math.inf if math.isnan(defect) else defect}


def _defect(kept: Kept) -> float:
    return kept["defect"]
