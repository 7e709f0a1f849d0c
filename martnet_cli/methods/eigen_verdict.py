"""The last word on an eigenproblem: how far to trust it, and how its functions are scaled."""

from typing import Any

import torch
from torch import Tensor

from martnet_cli.methods.spectrum import Estimate
from martnet_cli.networks.modes import Modes
from martnet_cli.problem.operator import differentiate

TRUSTED = 0.02
"""The largest uncertainty of a converged eigenvalue, as a fraction of the gap to the next."""


def verdict(result: Estimate, gap: float, self_adjoint: bool) -> dict[str, Any]:
    """A standard error says nothing of the bias that a poor eigenfunction brings.

    Temple's inequality bounds that by spread^2/gap for a self-adjoint operator. For others it is
    of the order of the spread itself.
    """
    bias = result.spreads.square() / gap if self_adjoint else result.spreads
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
