"""The verdict on a problem with exercise dates."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from martnet_cli.base.deadline import Deadline
from martnet_cli.base.random import Random
from martnet_cli.estimate.effort import Effort
from martnet_cli.estimate.equation import NoEstimateError
from martnet_cli.estimate.history import History, judged_times
from martnet_cli.estimate.measurement import Measurement, Starts
from martnet_cli.evaluation.corner import worst_corner
from martnet_cli.evaluation.over_time import judged_over_time
from martnet_cli.evaluation.verdict import Estimate, verdict
from martnet_cli.methods.dated.bounds import bounds_at
from martnet_cli.methods.dated.defects import Defects
from martnet_cli.methods.dated.transition import even_normals
from martnet_cli.methods.dated.work import DatedWork
from martnet_cli.networks.dated import Dated
from martnet_cli.networks.model import Model
from martnet_cli.problem.problem import Problem

POINTS, REPEATS = 256, 8
FEW_NOISES, GROUP = 32, 64
"""Paths that take so few normal numbers go in groups of this size."""
UNHURRIED = 10.0
"""Seconds. With fewer left it takes fewer paths."""
DEFAULT_PATHS = 3072
"""An effort of so many paths gets the usual time."""


class DatedErrors:
    """What the model's own rule is worth, less the model. That leaves out what the rule loses
    against the best one, which is of the second order."""

    def __init__(self, problem: Problem, model: Dated, effort: Effort, random: Random) -> None:
        self.defects, self.random = Defects.to_judge(problem, model), random
        self.work = DatedWork.of(self.defects.transition, model)
        self.noises, share = (
            model.dates * problem.dim,
            effort.points * effort.repeats / DEFAULT_PATHS,
        )
        share *= min(1.0, max(0.0, effort.deadline.left()) / UNHURRIED)
        self.paths, self.branches = self.work.for_estimate(share, POINTS * REPEATS)

    def samples(self, y: Tensor, repeats: int, group: int = 1) -> Tensor:
        """(points, repeats), of the error. Each is the mean of a `group` of Sobol paths."""
        starts, normals = y.repeat_interleave(repeats * group, 0), None
        if group > 1:
            normals = even_normals(len(y) * repeats, group, self.noises, self.random).double()
            normals = normals.view(len(starts), self.defects.model.dates, -1)
        gains = self.defects.along_paths(starts, self.branches, self.random, normals=normals).rule
        if not gains.isfinite().all():
            raise NoEstimateError("the model or the equation is not finite where paths go")
        return -gains.view(len(y), repeats, group).mean(2)

    def sampled(self, at_all_times: bool) -> tuple[Starts, Tensor]:
        """Points of the region, and samples (points, repeats) of the error there."""
        repeats, group = (2, GROUP) if self.noises <= FEW_NOISES else (REPEATS, 1)
        problem = self.defects.transition.problem
        count = max(POINTS // 16, self.paths // repeats // group)
        time = problem.horizon
        x, weights = time.with_tails(count, self.random)
        y = time.at(x, judged_times(problem, count, self.random) if at_all_times else time.length)
        return Starts(y, weights), self.samples(y, repeats, group)


def estimate_dated(
    problem: Problem, model: Model, effort: Effort, random: Random, known: Mapping[str, Any]
) -> dict[str, Any]:
    """At a point it is half the bracket, which a run has already."""
    time, errors = problem.horizon, DatedErrors(problem, model.the(Dated), effort, random)
    y = time.at(time.draw(1024, random), time.length)
    u, entries = model.evaluate(y), dict[str, Any]()
    size = float(u.square().mean().sqrt()) + 1e-300
    if time.point is not None and "bounds" not in known:
        work = errors.work.for_bounds(1 / 4)
        entries = bounds_at(errors.defects, y[0], *work, random, Deadline()).entries()

    def measure() -> Estimate:
        if time.point is None:
            return Estimate(Measurement.of(*errors.sampled(False)).rms, size, float(u.std()))
        return Estimate({**known, **entries}["value_uncertainty"], size, size)

    def history() -> History:
        return History.of(problem, *errors.sampled(True))

    entries |= verdict(problem, measure) | worst_corner(problem, model, errors.samples, random)
    return judged_over_time(entries, problem, model, history)
