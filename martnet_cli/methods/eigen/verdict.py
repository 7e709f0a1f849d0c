"""The last word on an eigenproblem: how far to trust it, and how its functions are scaled."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.jets.autograd import differentiate
from martnet_cli.methods.common.frames import measuring_frame
from martnet_cli.methods.eigen.gap import MARGIN, gap_below, slowest_share
from martnet_cli.methods.eigen.local_energy import Sample
from martnet_cli.methods.eigen.missed import search_next
from martnet_cli.methods.eigen.spectrum import RayleighQuotients, Survey, survey
from martnet_cli.networks.model import Model
from martnet_cli.paths.walkers import Walkers
from martnet_cli.problem.problem import Problem

TRUSTED = 0.03
"""The largest uncertainty of a converged eigenvalue, as a fraction of the gap to the next."""
ROUGH, HOPELESS = 0.05, 10.0
"""Between these residuals, over the gap, a ground state's bias is measured along paths too."""
USELESS, POOR_STATE = 1.0, 0.01
"""A state is in doubt if a bound of its relative error passes the first, or a measure the
second."""
ROUNDING = 1e-12


def judge(
    problem: Problem,
    model: Model,
    found: Survey,
    result: RayleighQuotients,
    self_adjoint: bool,
    further: Tensor,
    random: Random | None,
) -> dict[str, Any]:
    """Entries for summary.json. A standard error says nothing of a poor eigenfunction's bias.

    For a self-adjoint operator, Temple's inequality bounds that by spread^2/gap, where the gap is
    the distance to the first state that was not solved for. It is at most the spread itself, and
    for other operators it may be that large. `further` is any bias from other causes.
    With `random`, paths may sharpen the bound.

    A state's relative error is at most spread/gap (Davis and Kahan), and the ground state's at most
    the root of its bias over the gap.
    """
    spacing, bias, doubts, notes = found.spacing(problem), result.spreads, [], []
    gap = gap_below(problem, found)
    states = result.spreads / gap
    if self_adjoint and problem.eigenpairs == 1:
        bias = bias.minimum(bias.square() / gap)
        is_rough = ROUGH < float(result.spreads) / spacing < HOPELESS
        if random and is_rough and found.inside == len(found.x):
            along = bias_along_paths(problem, model, found, result.values, spacing, random)
            bias = bias.minimum(along * MARGIN * spacing / gap)
            states = states.minimum((bias / gap).sqrt())
    elif self_adjoint:
        beyond, excitations = search_next(problem, model, found), result.values - result.values[0]
        gaps = MARGIN * (beyond.excitation - beyond.margin - excitations)
        gaps = gaps * slowest_share(problem, found)
        bias = bias.minimum(bias.square() / gaps.clamp_min(1e-300))
        lower = excitations - beyond.excitation
        if (missed := lower > beyond.margin + 2 * result.errors).any():
            bias = bias + missed * (lower + beyond.margin)
            doubts.append(
                f"A state near lam = {float(result.values[0]) + beyond.excitation:.4g} was missed, "
                "or is poorly solved, so those above it are not the lowest. Raise "
                "network.cross_features, or ask for fewer eigenpairs."
            )
        notes.append(
            "Missed states were sought among products of those found and of the slowest "
            f"coordinates. One within {beyond.margin:.1g} of the highest eigenvalue would not "
            "show, nor would one that lives where those found do not."
        )
    uncertainty = 3 * result.errors + bias + further + ROUNDING * (result.values.abs() + spacing)
    if not (uncertainty < TRUSTED * (spacing + result.values - result.values[0])).all():
        doubts.append(
            f"The eigenvalue has not converged: it may be off by {float(uncertainty.max()):.2g}, "
            f"and the next one is about {spacing:.2g} away. Raise trainer.steps or widen the "
            "network, and check that the operator has a decaying ground state."
        )
    if not (doubts or (states < USELESS).all()):
        doubts.append(
            "The states have not converged: their residual is larger than the gap to the next "
            "eigenvalue, so they may be any mixture. Raise trainer.steps or trainer.max_seconds."
        )
    order = result.values.argsort()
    return _entries(result.errors[order], uncertainty[order], states[order], doubts, notes)


def separated_verdict(levels: Tensor, changes: Tensor, states: Tensor) -> dict[str, Any]:
    note = (
        "The problem separates, so its states are products along the axes and none is missed. "
        "Below about 1e-12 of its peak, each factor is rounding error."
    )
    doubts = [
        f"The states have not converged: they change by {float(states.max()):.1e} on the finest "
        "mesh. Look for a potential that is singular, or for levels that nearly coincide."
    ] * bool(states.max() > POOR_STATE)
    uncertainty = changes + ROUNDING * levels.abs()
    return _entries(torch.zeros_like(levels), uncertainty, states, doubts, [note])


def _entries(
    errors: Tensor, uncertainty: Tensor, states: Tensor, doubts: list[str], notes: list[str]
) -> dict[str, Any]:
    return {
        "eigenvalue_standard_errors": errors.tolist(),
        "eigenvalue_uncertainties": uncertainty.tolist(),
        "state_error_estimates": (states + ROUNDING).tolist(),
        "converged": not doubts,
        "warnings": doubts,
        "notes": notes,
    }


def bias_along_paths(
    problem: Problem, model: Model, found: Survey, values: Tensor, gap: float, random: Random
) -> Tensor:
    """A sharper figure, for a residual that is large but rough, as it is at a re-entrant corner.

    The bias is the residual's autocovariance along guided paths, integrated over time. That is read
    off the variance of the residual's mean over paths that last 1.5 relaxation times.
    """
    count, moves, relaxations = 128, 800, 1.5
    # Walkers relax at the rate 1/2 in their own units, and their mean squared step is stride^2/2.
    start = found.x[random.choice(found.share[: found.inside], count)]
    walkers, trail = (
        Walkers(problem.domain, start, (4 * relaxations / moves) ** 0.5),
        list[Tensor](),
    )
    walkers.move(lambda x: 2 * model.scalar("log_ground", x), moves, random, trail=trail)
    x = torch.cat(trail)
    along, _ = survey(problem, model, Sample(x, x[:, 0]), measuring_frame(problem.dim, random))
    mixing = model.number("mixing")
    residual = along.applied @ mixing - values * along.weight[:, None] * (along.ratios @ mixing)
    means = residual.view(moves, count, -1).mean(0) / along.weight.mean()
    return means.square().mean(0) * relaxations / gap


@torch.no_grad()
def place_peak(model: Model, walkers: Tensor) -> None:
    """Climb from the highest walker to the top of the ground state, and scale it to 1 there."""
    candidates = torch.cat([walkers, walkers.mean(0, keepdim=True), model.chart.center[None]])
    lengths = 2.0 ** torch.arange(2, -14, -1, device=walkers.device)[:, None] * walkers.var(0)
    for _ in range(60):
        heights = torch.cat([model.scalar("log_ground", x) for x in candidates.split(model.chunk)])
        heights = torch.where(model.domain.inside(candidates), heights, -torch.inf).nan_to_num(
            -torch.inf
        )
        best = int(heights.argmax())
        peak = candidates[best : best + 1]
        if len(candidates) == len(lengths) + 1 and heights[best] - heights[0] < 1e-12:
            break
        uphill = differentiate(partial(model.scalar, "log_ground"), peak)[1]
        candidates = torch.cat([peak, peak + lengths * uphill])
    model.number("peak").copy_(model.domain.wrap(peak[0]))
    model.number("log_peak").copy_(heights[best])
