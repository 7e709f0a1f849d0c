"""The mean length of a path's steps, which is shorter wherever the residual is sharp."""

import math

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.networks.features.sources import Sources
from martnet_cli.networks.model import Model
from martnet_cli.networks.singularities import SEAM_REACH, seam_weight
from martnet_cli.paths.scales import diffusivity, drift_time, exit_time
from martnet_cli.paths.tempo import tempo_of
from martnet_cli.paths.timed import step_count
from martnet_cli.problem.problem import Problem
from martnet_cli.problem.traits import is_floating
from martnet_cli.structure.scaling import find_scales

STEPS = 32
"""The usual number of steps in a span."""
SLOWEST = 1e-8
"""The least pace, at a seam."""
STIFF = 2.0
"""A span lasts at most this many times the drift's own time."""
AGEING, OLDEST = 3.0, 4.0
"""A steady path's span grows to its age over the first number, since one that has lasted will last.
It grows to the second times the time to a wall."""
MIN_LIFE = 1e-4
"""A path that has less than this share of the time is stepped as if it had that much."""
STRIDE = 4.0
"""Among point sources, a span's steps go so many times as far as the nearest is, on each axis."""
EDGE_SHARE, AT_EDGES = 0.25, 0.03
"""An edge counts as a source at this share of its distance, down to this share of the nearest
source's. A step takes the wall for a plane, and exits crowd to edges, where the misfit is
largest."""


class StepClock:
    """A step's mean length is `span` * `slowing` * a growth, over the number of steps in a span.
    The slowing depends on the place, and the growth on the time.

    A usual path lasts for its `lifetime`, and forgets its start in the time `mixing`. Where the
    error is `floating`, which is fixed only up to a constant, paths end once they have mixed.
    """

    is_regular = False
    """Whether the times of a path's steps can be laid out before it starts."""

    def __init__(self, span: float, mixing: float = math.inf, floating: bool = False) -> None:
        self.span, self.lifetime, self.mixing, self.floating = span, span, mixing, floating

    def slowing(self, y: Tensor) -> Tensor:
        """The factor (N,) that depends on how near a singularity is."""
        return y.new_ones(len(y))

    def advance(self, y: Tensor, age: Tensor, spans: Tensor) -> tuple[Tensor, Tensor | float]:
        """The time that so many spans take from each state, and the growth at their end."""
        return self.span * spans, 1.0

    def left(self, y: Tensor, age: Tensor, mixings: float) -> Tensor:
        """The time for which each path may go on."""
        return (mixings * self.mixing if self.floating else math.inf) - age


class SeamClock(StepClock):
    """Steps shrink as the square of the distance from a seam, within the `reach`."""

    def __init__(self, problem: Problem, model: Model, span: float) -> None:
        x = problem.region.uniform(256, Random(problem.device, "clock"))
        mixing = 4 * float(x.var(0)[: problem.domain.moving].max()) / diffusivity(problem)
        super().__init__(span, mixing, is_floating(problem))
        self.problem, self.model, self.reach = problem, model, SEAM_REACH
        if model.is_shaped:  # among many walls all clearances are small, and paths would crawl
            self.reach = min(SEAM_REACH, float(model.clearance(x).median()))

    def slowing(self, y: Tensor) -> Tensor:
        return seam_weight(self.model, y, self.reach).clamp_min(SLOWEST)


class SteadyClock(SeamClock):
    def __init__(self, problem: Problem, model: Model, oldest: float) -> None:
        self.longest = _longest_span(problem, oldest)
        super().__init__(problem, model, min(find_scales(problem).time, self.longest))
        self.lifetime = find_scales(problem).time

    def advance(self, y: Tensor, age: Tensor, spans: Tensor) -> tuple[Tensor, Tensor]:
        span = (age / AGEING).clamp(self.span, self.longest)
        return span * spans, span / self.span


class SourcesClock(SeamClock):
    """Each step is in proportion to the nearest point source's distance. So paths slow down at
    small bodies and edges, and stride through open space."""

    def __init__(self, problem: Problem, model: Model) -> None:
        super().__init__(problem, model, _longest_span(problem, OLDEST))

    def slowing(self, y: Tensor) -> Tensor:
        problem, domain = self.problem, self.problem.domain
        reach = domain.size * self.model.clearance(y)
        edges = torch.stack([piece.edge_distance(y) for piece in domain.pieces]).amin(0)
        reach = reach.minimum(EDGE_SHARE * edges + AT_EDGES * reach)
        pace = (STRIDE * reach) ** 2 / (diffusivity(problem) * self.span)
        pace = pace * min(1.0, 3 / problem.dim)
        return pace if domain.near else pace / (1 + pace)


class TimedClock(StepClock):
    """Steps shrink near events, and as the root of the time that is left, in which a smoothed kink
    is smooth. A path takes as many of them however little time it has."""

    def __init__(self, problem: Problem, seams: SeamClock | None = None) -> None:
        self.time, self.tempo, self.seams = problem.horizon, tempo_of(problem), seams
        super().__init__(self.time.length * STEPS / step_count(problem, STEPS))
        self.is_regular = seams is None

    def slowing(self, y: Tensor) -> Tensor:
        return self.seams.slowing(y) if self.seams else super().slowing(y)

    def advance(self, y: Tensor, age: Tensor, spans: Tensor) -> tuple[Tensor, Tensor]:
        """A path began with the share `life` of the time, and has the share s left. The root of
        life (s + life/STEPS^2) falls evenly with the spans."""
        left, length = self.time.left(y), self.time.length
        life = (self.tempo.reading(left + age) / length).clamp_min(MIN_LIFE)
        root = (life * (self.tempo.reading(left) / length + life / STEPS**2)).sqrt()
        root = (root - spans * life * self.span / length).clamp_min(0)
        later = self.tempo.left(length * (root**2 / life - life / STEPS**2))
        return left - later, 2 * root / self.tempo.rate(later)

    def left(self, y: Tensor, age: Tensor, mixings: float) -> Tensor:
        return self.time.left(y).clamp_min(1e-12 * self.time.length)


def clock_for(problem: Problem, model: Model, is_rough: bool = False) -> StepClock:
    """A `rough` one has few steps to a span, so without time no span outlasts the time to a wall.
    With time it does not slow down at seams, which would take three times as long."""
    if problem.time:
        return TimedClock(problem, None if is_rough else SeamClock(problem, model, math.inf))
    if model.has(Sources):
        return SourcesClock(problem, model)
    return SteadyClock(problem, model, 1.0 if is_rough else OLDEST)


def _longest_span(problem: Problem, oldest: float) -> float:
    return min(oldest * exit_time(problem), STIFF * drift_time(problem))
