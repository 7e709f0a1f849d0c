"""What every structure offers. A structure is one file here, and a row in `plan.py`."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.geometry.domain import BoundaryPoints
from martnet_cli.networks.features.feature import Entry, Feature
from martnet_cli.networks.model import Model
from martnet_cli.structure.approach import Focus
from martnet_cli.structure.samples import ProblemSamples


@dataclass(frozen=True)
class Weighted:
    """States, and the factor by which each one's residual counts."""

    x: Tensor
    shares: Tensor


class Structure(ABC):
    """Something about a problem that a plain network would follow poorly, or that saves work.

    Making one costs nothing: it searches when it is first asked, and keeps what it found. Features
    are functions of x alone unless they say otherwise, and the model's form fits them to its kind.
    Points are the model's own, so with time they have it as their last column.
    """

    name: ClassVar[str]
    marks: ClassVar[tuple[type[Feature], ...]] = ()
    """A stored model follows the structure if it has one of these, or one that it has `marked`."""
    found_late: ClassVar[bool] = False
    """Whether the search waits for a review. Until then its features are empty."""

    def __init__(self, samples: ProblemSamples) -> None:
        self.samples, self.problem = samples, samples.problem

    @abstractmethod
    def finding(self) -> str | None:
        """What the problem has, in a few words, or None if it has nothing of this kind."""

    def left_out(self) -> list[str]:
        """Any parts of that which its features do not follow, each with the reason."""
        return []

    def features(self) -> list[Entry]:
        return []

    def marked(self, entry: Entry) -> Entry:
        """A feature of a kind that others use too, as a mark of this structure."""
        return entry | {"mark": self.name}

    def choices(self) -> dict[str, Any]:
        """Keys of the wide network's entry that it sets."""
        return {}

    def states(self, model: Model, x: Tensor, random: Random) -> Tensor:
        """The states of a gradient step or of a solve, with some moved to where it needs them."""
        return x

    def solve_states(self, model: Model, x: Tensor, random: Random) -> Tensor:
        """The same for a solve alone, which goes astray wherever it has no points."""
        return x

    def solve_boundary(
        self, model: Model, points: BoundaryPoints, random: Random
    ) -> BoundaryPoints:
        """The same along the boundary. All the points have a Dirichlet condition, or none has."""
        return points

    def more_states(self, x: Tensor, random: Random) -> list[Weighted]:
        """Further ones for a solve that has the states `x`."""
        return []

    def foci(self) -> list[Focus]:
        """The places that an eigenproblem's walkers are drawn to, since few pass there."""
        return []

    def weight(self, x: Tensor) -> Tensor | float:
        """The factor by which a residual at x changes the solution more than a usual one."""
        return 1.0

    def note(self, model: Model) -> str | None:
        """A sentence for the summary of a run that followed it."""
        return None


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"
