"""Weights that follow a model's clearance, which is the distance from where it is singular."""

from torch import Tensor

from martnet_cli.networks.model import Model

SEAM_REACH = 0.2
"""Weights fall within this clearance of a seam or a peak."""
JUMP_REACH = 0.03
"""Within this clearance all states beside a jump are alike."""


def seam_weight(model: Model, x: Tensor, reach: float = SEAM_REACH) -> Tensor:
    """(r/(r + reach))^2, as paths at the distance r from a seam leave within a time of order
    r^2."""
    return (1 + reach / model.clearance(x)) ** -2


def near_jumps(model: Model, x: Tensor, share: float) -> Tensor:
    """Chances with the mean 1. A `share` follows 1/(clearance + reach)^2, since the points beside
    a model's singularities are few and hold much of its error."""
    near = (model.clearance(x) + JUMP_REACH) ** -2
    return 1 - share + share * near / near.mean()
