"""Refined values and gradients at a user's points."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

import torch
from torch import Tensor

from martnet_cli.base.errors import InputError
from martnet_cli.base.random import DeviceRandom, Random
from martnet_cli.estimate.equation import NoEstimateError
from martnet_cli.networks.model import Model
from martnet_cli.problem.problem import Problem
from martnet_cli.problem.traits import is_floating
from martnet_cli.refining.correction import Correction
from martnet_cli.refining.slopes import Slopes, inside
from martnet_cli.refining.walkers import Walker, walker_for
from martnet_cli.refining.watch import Watch
from martnet_cli.reporting.predictions import predict

log = logging.getLogger(__name__)
SCOUTS = 1536
ROUNDING = 2e-14
"""Of the solution's size. No uncertainty is less."""
UNSEEN = 2.0
"""An uncertainty of so many tolerances may hide an error that is smaller than the correction."""


@contextmanager
def refusing() -> Iterator[None]:
    try:
        yield
    except NoEstimateError as reason:
        raise InputError(f"this run cannot be refined, because {reason}.") from None


@refusing()
def refinable(problem: Problem, model: Model) -> Walker:
    return walker_for(problem, model)


@refusing()
def refine(
    walker: Walker, y: Tensor, tolerance: float, watch: Watch, seed: int = 0, gradient: bool = False
) -> tuple[Tensor, Tensor]:
    """The values and their uncertainties: (N, 1), or (N, 1 + d) with the gradient. Points outside
    the domain have nan."""
    problem, model = walker.problem, walker.model
    values = predict(model, y, "value")
    if gradient:
        values = torch.cat([values, predict(model, y, "gradient")[:, 0, : problem.dim]], 1)
    uncertainty, rows = torch.full_like(values, torch.nan), model.domain.contains(y)
    if rows.any():
        starts, random = inside(problem, y[rows]), DeviceRandom(problem.device, "refine", seed)
        added, uncertainty[rows] = _corrected(
            walker, starts, values[rows], tolerance, watch, random
        )
        values[rows] += added
    return values, uncertainty


def scout(walker: Walker, y: Tensor, random: Random, watch: Watch) -> None:
    """Some start elsewhere, since all the paths from one point may happen to agree."""
    if is_floating(walker.problem):
        log.info("u is fixed only up to a constant. The refined one keeps the run's own mean.")
    count = min(SCOUTS, walker.batch())
    own, others = y[random.integers(len(y), count)], walker.problem.anywhere(count // 4, random)
    walker.scout(torch.cat([own, others]), random, watch.check)


def what_limits(walker: Walker) -> str:
    if walker.is_bracket:
        return "the gap between the two bounds"
    if walker.problem.equation.is_linear:
        return "the bias of the finest steps"
    return "what linearising the equation leaves out"


def _corrected(
    walker: Walker, y: Tensor, values: Tensor, tolerance: float, watch: Watch, random: Random
) -> tuple[Tensor, Tensor]:
    """A derivative's size is its median at these points, and at least u's over the paths' reach."""
    dim, size = walker.problem.dim, values.new_full([1], walker.size)

    def at_points(items: Tensor, *_: object) -> tuple[Tensor, Tensor]:
        return y[items, None], y.new_ones(len(items), 1)

    jobs = [Correction(walker, at_points, size.expand(len(y)), tolerance, random)]
    if values.shape[1] > 1:
        slopes, axes = Slopes(walker.problem), torch.eye(dim).to(y)
        steepness = values[:, 1:].square().median(0).values.sqrt().maximum(size / slopes.lengths)

        def along_axes(items: Tensor, level: int, _: Random) -> tuple[Tensor, Tensor]:
            return slopes(y[items // dim], axes[items % dim], level)

        jobs.append(Correction(walker, along_axes, steepness.repeat(len(y)), tolerance, random))
    with watch.guarding():
        scout(walker, y, random, watch)
        jobs[0].usual = walker.variance
        watch.finish(jobs)
    results = zip(*((*job.result(), job.sizes(), job.is_lost()) for job in jobs), strict=True)
    added, uncertainty, sizes, lost = (
        torch.cat([own.view(len(y), -1) for own in part], 1) for part in results
    )
    if count := int(lost.any(1).sum()):
        log.warning(
            "%d of %d points keep the run's own value, with an infinite uncertainty. There %s.",
            count, len(y), walker.grows,
        )  # fmt: skip
    reached = float((uncertainty / sizes).masked_fill(lost, 0).max())
    watch.warn_of_miss(reached, tolerance, what_limits(walker))
    if reached > UNSEEN * tolerance and (added.abs() <= uncertainty).all():
        log.warning(
            "The run's own values all lie within these uncertainties, and may be the nearer ones."
        )
    return added, uncertainty + ROUNDING * sizes
