"""Samples of what must be added to a model to make it the solution."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.estimate.clock import clock_for
from martnet_cli.estimate.equation import NoEstimateError
from martnet_cli.estimate.importance import MIN_SEEN, ImportanceSampler
from martnet_cli.estimate.stopping import BracketWalk
from martnet_cli.estimate.tallies import Looks
from martnet_cli.estimate.walk import HEAVY, Guides, Walk
from martnet_cli.evaluation.estimate import check_followed
from martnet_cli.evaluation.policy import control_side, no_reading
from martnet_cli.evaluation.verdict import LARGEST_LINEARISED, TOO_POOR
from martnet_cli.methods.common.bounds import standard_error
from martnet_cli.methods.conditional.errors import error_equation
from martnet_cli.methods.dated.defects import Defects
from martnet_cli.methods.dated.transition import Transition
from martnet_cli.networks.dated import Dated
from martnet_cli.networks.model import Model
from martnet_cli.paths.splitting import Splitting, may_go_far
from martnet_cli.problem.problem import Problem
from martnet_cli.problem.traits import is_floating, sample_count
from martnet_cli.refining.levels import FINER, resolution_at
from martnet_cli.refining.remainder import Remainder
from martnet_cli.refining.watch import Check

NUMBERS, MAX_PATHS = 400_000, 65_536
"""Of a batch: the coordinates of its paths, and their number."""
PROBED = 0.25
"""The share of the looks at which a nonlinear equation's remainder is probed."""
BRANCHES, DATED_PATHS = 32, 2048
"""From each date at level 0, and the paths of a batch, each of which has so many."""


class Samples(NamedTuple):
    """Of (bundles, k) paths. The correction lies between the means of their two `ends`, up to a
    bias that falls with the level."""

    ends: Tensor
    is_heavy: Tensor


class Walker(ABC):
    is_bracket = False
    """Whether a control or a stopping rule gives one of the two ends."""
    variance = 0.0
    """Of a usual path, once it has scouted."""
    grows = (
        "the term in u makes errors grow so fast along a few paths, as in a shock or near a "
        "resonance, that no standard error can be trusted"
    )
    """Why heavy paths leave a point without an uncertainty."""

    def __init__(self, problem: Problem, model: Model) -> None:
        self.problem, self.model, self.size = problem, model, size_of(problem, model)

    @abstractmethod
    def batch(self) -> int:
        """The paths that it takes at once."""

    def scout(self, starts: Tensor, random: Random, check: Check) -> None:  # noqa: B027
        """Before any samples, learn what paths from such `starts` (N, d) meet."""

    @abstractmethod
    def __call__(self, starts: Tensor, level: int, random: Random, check: Check) -> Samples:
        """From starts (bundles, k, d). Those of a bundle share their noise."""


def size_of(problem: Problem, model: Model) -> float:
    """The RMS of u there."""
    y = problem.anywhere(sample_count(problem, 4096), Random(problem.device, "size"))
    return float(model.evaluate(y).square().mean().sqrt()) + 1e-100


def walker_for(problem: Problem, model: Model) -> Walker:
    if problem.is_eigen:
        raise NoEstimateError("paths have no end in an eigenproblem or a stationary density")
    if model.domain.spec.get("only_far"):
        raise NoEstimateError("this run's method gives u at the far end of time alone")
    if model.has(Dated):
        return DatedWalker(problem, model)
    return (RelativeWalker if model.is_relative else FieldWalker)(problem, model)


def _control_side(problem: Problem) -> int:
    """That on which u lies from the value of any control, or 0 if there is no such bound."""
    y = problem.anywhere(64, random := Random(problem.device, "side"))
    if not problem.equation.is_steered or no_reading(problem, y, random):
        return 0
    return control_side(problem, y, random)


@dataclass(frozen=True)
class Sums:
    """Each path's two `ends`, and its `square`: that of its sum, less the noise of its looks."""

    ends: Tensor
    square: Tensor
    looks: Looks
    residual: Tensor
    is_heavy: Tensor


class FieldWalker(Walker):
    def __init__(self, problem: Problem, model: Model) -> None:
        super().__init__(problem, model)
        check_followed(problem, model, self.size)
        self.defect = error_equation(problem, model)
        self.clock, self.floats = clock_for(self.defect.problem, model), is_floating(problem)
        self.is_stopped = bool(problem.time and problem.time.obstacle)
        self.guides = Guides()
        self.remainder: Remainder | None = None
        self.side = _control_side(problem)
        self.is_bracket = self.is_stopped or bool(self.side)

    def batch(self) -> int:
        return min(MAX_PATHS, 16 + NUMBERS // self.problem.dim) // (8 if self.is_stopped else 1)

    def scout(self, starts: Tensor, random: Random, check: Check) -> None:
        problem, sums = self.problem, self._sums(starts[:, None], 0, random, check)
        looks, squares = sums.looks, sums.square[~sums.is_heavy & sums.square.isfinite()]
        if len(squares) > 1:
            self.variance = max(0.0, float(squares.mean()))
        sizes = (looks.pace * sums.residual).abs()
        if sizes.count_nonzero() >= MIN_SEEN and not self.is_stopped:
            splits = may_go_far(problem) and not self.model.is_relative
            self.guides = Guides(
                ImportanceSampler(self.defect.problem, looks.y, looks.pace, sizes, random),
                Splitting(looks.y) if splits else None,
            )
        if not problem.equation.is_linear:
            square = float(squares.mean()) + standard_error(squares)
            if not square < (LARGEST_LINEARISED * self.size) ** 2:
                raise NoEstimateError(TOO_POOR)
            time = max(float(looks.time.sum()) / len(starts), 1e-6 * self.clock.span)
            self.remainder = Remainder(self.defect, max(square, 1e-200), time)

    def __call__(self, starts: Tensor, level: int, random: Random, check: Check) -> Samples:
        """Where u is fixed only up to a constant, the error's mean is taken off."""
        found = self._samples(starts, level, random, check)
        if not self.floats:
            return found
        others = self.problem.anywhere(len(starts), random)[:, None]
        mean = self._samples(others, level, random, check)
        return Samples(found.ends - mean.ends.flip(2), found.is_heavy)

    def _samples(self, starts: Tensor, level: int, random: Random, check: Check) -> Samples:
        sums = self._sums(starts, level, random, check)
        ends = sums.ends
        if self.remainder:
            ways = ends.new_tensor([-(self.side <= 0), self.side >= 0])
            ends = ends + self._left_out(self.remainder, sums, random)[:, None] * ways
        if not level:  # it only shows the bias, and its long steps may take a price below 0
            ends = ends.nan_to_num(0, 0, 0)
        if not ends.isfinite().all():
            raise NoEstimateError("the residual is not finite everywhere that paths go")
        return Samples(ends.view(*starts.shape[:2], 2), sums.is_heavy.view(starts.shape[:2]))

    def _sums(self, starts: Tensor, level: int, random: Random, check: Check) -> Sums:
        made, resolution = BracketWalk if self.is_stopped else Walk, resolution_at(level, starts)
        walk = made(self.defect, self.clock, resolution, self.guides, starts, random)
        looks, residual = walk.keeping_looks().run(check).looks()
        if isinstance(walk, BracketWalk):
            return Sums(walk.ends(), walk.total.square(), looks, 0 * residual, walk.is_heavy)
        return self._summed(starts.flatten(0, 1), walk, looks, residual)

    def _summed(self, starts: Tensor, walk: Walk, looks: Looks, residual: Tensor) -> Sums:
        gain, terms = -walk.total, looks.time * residual
        square = gain.square().index_add(0, looks.rows, -terms.square())
        return Sums(gain[:, None].expand(-1, 2), square, looks, residual, walk.is_heavy)

    def _left_out(self, remainder: Remainder, sums: Sums, random: Random) -> Tensor:
        """The probes have the usual size, so each path's sum is scaled to its own."""
        looks, total = sums.looks, torch.zeros_like(sums.square)
        probed = (random.uniform(len(looks.time)) < PROBED).nonzero()[:, 0]
        for rows in probed.split(self.defect.model.chunk) if len(probed) else ():
            rates = remainder(looks.y[rows], sums.residual[rows], random)
            total.index_add_(0, looks.rows[rows], looks.time[rows] * rates / PROBED)
        return total * (1 + sums.square / remainder.square) / 2


class RelativeWalker(FieldWalker):
    """For a density, u/model is the mean of exp(the integral of r/model) along Doob's paths.

    Looks are a Poisson process, so that is the mean of the product of their 1 + time r/model.
    A path whose product is far from 1 stands for others that are rare and far larger.
    """

    grows = "the run's density is off by a large factor along some paths, and needs longer training"

    def scout(self, starts: Tensor, random: Random, check: Check) -> None:
        """Points differ too much in size for a usual variance."""
        super().scout(starts, random, check)
        self.variance = 0.0

    def _summed(self, starts: Tensor, walk: Walk, looks: Looks, residual: Tensor) -> Sums:
        terms, zero = looks.time * residual, torch.zeros_like(walk.total)
        ratio = (1 + zero).scatter_reduce(0, looks.rows, 1 + terms, "prod")
        is_heavy = ~(walk.total.abs() < math.log(HEAVY))
        gain = (ratio - 1).nan_to_num(0, 0, 0) * self.defect.unit(starts)
        return Sums(gain[:, None].expand(-1, 2), gain.square(), looks, residual, is_heavy)


class DatedWalker(Walker):
    """More branches narrow the dual bound, so each level has four times as many."""

    is_bracket = True

    def batch(self) -> int:
        return DATED_PATHS

    def __call__(self, starts: Tensor, level: int, random: Random, check: Check) -> Samples:
        dated = self.model.the(Dated)
        defects = Defects(dated, Transition(self.problem, finer=FINER**level))
        branches, found = BRANCHES * 4**level, []
        for own in starts.split(1 + DATED_PATHS * BRANCHES // branches // starts.shape[1]):
            check()
            normals = random.normal(len(own), dated.dates, self.problem.dim)
            normals = normals.repeat_interleave(own.shape[1], 0)
            gains = defects.along_paths(own.flatten(0, 1), branches, random, True, normals)
            found.append(torch.stack([gains.rule, gains.dual][:: dated.side], 1))
        if not (ends := torch.cat(found)).isfinite().all():
            raise NoEstimateError("the model or the equation is not finite where paths go")
        ends = ends.view(*starts.shape[:2], 2)
        return Samples(ends, torch.zeros_like(ends[..., 0], dtype=torch.bool))
