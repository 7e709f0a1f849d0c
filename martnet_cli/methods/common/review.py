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
    """A copy of the model's state, with its relative defect on fresh states."""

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
    def rank(self, kept: Kept, latest: bool) -> float:
        """Of a contender for the end of the run, which is in the model. The least wins.

        Defects rank models only roughly, since a residual may cancel or may act for long.
        """


class Reviewer:
    """It keeps the `first` model and the `best` since, and a run ends with the best of all."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.kept: dict[str, Kept] = {}

    def __call__(self, selection: ModelSelection) -> Kept:
        """Returns the winner, which it leaves in the model."""
        rivals: list[Kept] = []
        for candidate in selection.candidates():
            if (defect := candidate(rivals)) is not None:
                rivals.append(self._copy(defect))
        winner, name = min(rivals, key=_defect), "best" if selection.step else "first"
        if selection.last and winner["defect"] >= selection.tolerance:
            winner = self._best_of_all(selection, rivals)
        elif name not in self.kept or winner["defect"] < self.kept[name]["defect"]:
            self.kept[name] = winner
        self.model.load_state_dict(winner["model"])
        return winner

    def _copy(self, defect: float) -> Kept:
        weights = {name: value.clone() for name, value in self.model.state_dict().items()}
        return {"model": weights, "defect": math.inf if math.isnan(defect) else defect}

    def _best_of_all(self, selection: ModelSelection, rivals: list[Kept]) -> Kept:
        """An earlier stage of the training contends only if it was better than the last."""
        contenders = [(kept, True) for kept in rivals]
        for name, kept in self.kept.items():
            if name == "first" or kept["defect"] < rivals[0]["defect"]:
                contenders.append((kept, False))
        least = min((kept for kept, _ in contenders), key=_defect)
        contenders = [own for own in contenders if own[0]["defect"] <= HOPELESS * least["defect"]]

        def rank(contender: tuple[Kept, bool]) -> float:
            self.model.load_state_dict(contender[0]["model"])
            return selection.rank(*contender)

        try:
            return min(contenders, key=rank)[0] if len(contenders) > 1 else least
        except (NoEstimateError, OutOfTimeError):
            return least


def _defect(kept: Kept) -> float:
    return kept["defect"]
