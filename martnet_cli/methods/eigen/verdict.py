"""The last word on an eigenproblem: how far to trust it, and how its functions are scaled."""

from typing import Any

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.methods.common.frames import measuring_frame
from martnet_cli.methods.eigen.local_energy import Sample
from martnet_cli.methods.eigen.spectrum import Estimate, Survey, survey
from martnet_cli.networks.modes import Modes
from martnet_cli.paths.walkers import Walkers
from martnet_cli.problem.operator import differentiate
from martnet_cli.problem.problem import Problem

TRUSTED = 0.03
"""The largest uncertainty of a converged eigenvalue, as a fraction of the gap to the next."""


def bias_bound(result: Estimate, gap: float, self_adjoint: bool) -> Tensor:
    """A standard error says nothing of the bias that a poor eigenfunction brings.

    Temple's inequality bounds that by spread^2/gap for a self-adjoint operator. For others it may
    be of the order of the spread itself.
    """
    return result.spreads.square() / gap if self_adjoint else result.spreads


def bias_along_paths(
    problem: Problem, model: Modes, found: Survey, values: Tensor, gap: float, random: Random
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
    walkers.move(lambda x: 2 * model.log_ground(x), moves, random, trail=trail)
    x = torch.cat(trail)
    along, _ = survey(problem, model, Sample(x, x[:, 0]), measuring_frame(problem.dim, random))
    residual = along.applied @ model.mixing - values * along.weight[:, None] * (
        along.ratios @ model.mixing
    )
    means = residual.view(moves, count, -1).mean(0) / along.weight.mean()
    return means.square().mean(0) * relaxations / gap


def verdict(result: Estimate, bias: Tensor, gap: float) -> dict[str, Any]:
    rounding = 1e-12 * (result.values.abs() + gap)
    uncertainty = 2 * result.errors + bias + rounding
    converged = bool((uncertainty < TRUSTED * (gap + result.values - result.values[0])).all())
    warning = (
        f"The eigenvalue has not converged: it may be off by {float(uncertainty.max()):.2g}, and "
        f"the next one is about {gap:.2g} away. Raise trainer.steps or widen the network, and "
        "check that the operator has a decaying ground state."
    )
    order = result.values.argsort()
    return {
        "eigenvalue_standard_errors": result.errors[order].tolist(),
        "eigenvalue_uncertainties": uncertainty[order].tolist(),
        "converged": converged,
        "warnings": [] if converged else [warning],
    }


@torch.no_grad()
def place_peak(model: Modes, walkers: Tensor) -> None:
    """Climb from the highest walker to the top of the ground state, and scale it to 1 there."""
    candidates = torch.cat(
        [walkers, walkers.mean(0, keepdim=True), model.network.chart.center[None]]
    )
    lengths = 2.0 ** torch.arange(2, -14, -1, device=walkers.device)[:, None] * walkers.var(0)
    for _ in range(60):
        heights = torch.cat([model.log_ground(x) for x in candidates.split(model.chunk)])
        heights = torch.where(model.domain.inside(candidates), heights, -torch.inf).nan_to_num(
            -torch.inf
        )
        best = int(heights.argmax())
        peak = candidates[best : best + 1]
        if len(candidates) == len(lengths) + 1 and heights[best] - heights[0] < 1e-12:
            break
        candidates = torch.cat([peak, peak + lengths * differentiate(model.log_ground, peak)[1]])
    model.peak.copy_(model.domain.wrap(peak[0]))
    model.log_peak.copy_(heights[best])
