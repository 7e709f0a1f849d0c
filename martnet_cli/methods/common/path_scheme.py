"""What a kind of problem supplies, so that its error can be measured along paths."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from martnet_cli.base.deadline import Deadline
from martnet_cli.base.random import Random
from martnet_cli.geometry.domain import BoundaryPoints
from martnet_cli.jets.generator import Generator
from martnet_cli.methods.common.measurement import Starts
from martnet_cli.networks.model import Model
from martnet_cli.paths.feynman_kac import Functional
from martnet_cli.paths.paths import Paths
from martnet_cli.paths.skew import deviations
from martnet_cli.paths.splitting import Splitting
from martnet_cli.problem.boundary import Conditions
from martnet_cli.problem.interfaces import Crossings, Interface
from martnet_cli.problem.problem import Problem

SHARING_A_FRAME = 512
"""Residuals along the same random directions. With few, the directions' noise averages out."""


class NoEstimateError(Exception):
    """The theory does not hold. The message completes 'There is no estimate, because ...'.

    `defect` is how far the answer misses its equations, over its size, if that is known.
    """

    def __init__(self, reason: str, defect: float = math.inf) -> None:
        super().__init__(reason)
        self.defect = defect


@dataclass(frozen=True)
class Effort:
    """`repeats` paths start from each of the `points`, and up to `rounds` times as many while the
    error is lost in the noise.

    The rest is for paths that no time ends. `steps` resolve the time over which a residual acts.
    Paths run until `cutoff` of their weight is left, and the defect is evaluated at about `looks`
    places of each in that time.
    """

    points: int
    repeats: int
    rounds: int = 1
    steps: int = 48
    looks: float = 12
    cutoff: float = 0.002
    most_steps: int = 50_000
    scouts: int = 0
    deadline: Deadline = field(default_factory=Deadline)


THOROUGH = Effort(256, repeats=128, scouts=4096)


class ErrorEquation(ABC):
    """`motion`(e) = `rate`*e + residual, with the `misfit` on the boundary."""

    problem: Problem
    model: Model
    stiffness = 0.0
    """Where an obstacle holds the solution, the error is the residual over this, and paths stop."""

    @property
    def at_once(self) -> int:
        """The states whose residuals are taken together."""
        return min(SHARING_A_FRAME, self.model.chunk)

    @abstractmethod
    def motion(self, x: Tensor) -> Generator: ...

    @abstractmethod
    def rate(self, x: Tensor) -> Tensor: ...

    @abstractmethod
    def held_residual(self, x: Tensor, frame: Tensor) -> tuple[Tensor, Tensor]:
        """The residual, and where an obstacle holds the solution."""

    @abstractmethod
    def misfit(self, points: BoundaryPoints) -> Conditions: ...

    def boundary_rate(self, met: Conditions) -> Tensor:
        """The Robin rate of the error's condition, given the problem's own."""
        return met.rate

    @abstractmethod
    def flux_jump(self, crossings: Crossings) -> Tensor:
        """The jump of the flux across an interface, over the sum of the conductances."""

    def interface_drift(self, interface: Interface, x: Tensor) -> Tensor:
        """The martingale's drift for each unit of local time, at the nearest points of an
        interface: jump/(sum of c/s), with each side's conductance c and deviation s."""
        crossings, valid = interface.nearest(self.problem, x)
        conductance = crossings.conductance
        speed = conductance.sum(0) / (conductance / deviations(self.problem, crossings)).sum(0)
        return torch.where(valid, speed * self.flux_jump(crossings), 0)


@dataclass(frozen=True)
class Segment:
    """Some steps of the paths that are still going. The defect is evaluated at a `share` of their
    states. `pace` is the equation's time per unit of the paths' own, at each state."""

    paths: Paths
    pace: Tensor
    share: float


class Tally:
    """Each path's `total` and discount `weight` so far, and where those that are `alive` stand.

    A copy is numbered as a further path. It has a `share` of its `origin`, in both its numbers.
    """

    def __init__(self, x: Tensor) -> None:
        self.x, self.alive = x, torch.arange(len(x), device=x.device)
        self.total, self.weight = x.new_zeros(len(x)), x.new_ones(len(x))
        self.begun, self.origin, self.share = len(x), self.alive, x.new_ones(len(x))

    def add(self, paths: Paths, found: Functional) -> None:
        self.total[self.alive] += self.weight[self.alive] * found.value
        self.weight[self.alive] *= found.remaining
        going = ~paths.exited
        self.alive, self.x = self.alive[going], paths.x(paths.last[going])

    def split(self, chosen: Tensor) -> None:
        """Halve these of the paths that are alive. The copies come last."""
        rows = self.alive[chosen]
        for numbers in (self.total, self.weight, self.share):
            numbers[rows] /= 2
        added = len(self.total) + torch.arange(len(rows), device=rows.device)
        self.x, self.alive = torch.cat([self.x, self.x[chosen]]), torch.cat([self.alive, added])
        self.total, self.weight, self.share, self.origin = (
            torch.cat([own, own[rows]])
            for own in (self.total, self.weight, self.share, self.origin)
        )

    def sums(self) -> Tensor:
        """Of each path that was begun, with its copies."""
        return self.total.new_zeros(self.begun).index_add(0, self.origin, self.total)


class PathScheme(ABC):
    """Where paths start, how they are stepped, and when they have gone far enough."""

    largest_discount: float
    grows: str
    """Why there is no estimate, if the discount passes that."""
    crowd = 1
    """With a `ImportanceSampler` there are this many times as many paths, for as many residuals."""
    rate_stride = 1
    """A path keeps its rate for so many steps."""
    splitting: Splitting | None = None
    """Once scouts have shown which states are usual."""

    def __init__(self, equation: ErrorEquation, effort: Effort, random: Random) -> None:
        self.equation, self.problem = equation, equation.problem
        self.effort, self.random = effort, random

    @abstractmethod
    def starts(self, count: int) -> Starts: ...

    @abstractmethod
    def segments(self, tally: Tally) -> Iterator[Segment]:
        """Each begins where the tally stands. After the last it adds what is left to the total."""

    @abstractmethod
    def frame(self) -> Tensor:
        """The directions for one batch of residuals."""

    def batches(self, x: Tensor) -> Sequence[Tensor]:
        """The starts, in groups whose paths are run together."""
        return [x]

    def has_gone_far(self) -> bool:
        """Whether further rounds would take too long."""
        return False
