"""The levels of a refinement. Each has finer steps than the last, which shows their bias."""

from torch import Tensor

from martnet_cli.estimate.clock import STEPS
from martnet_cli.estimate.walk import Resolution

FINER = 8
"""Each level has this many times the steps of the one before. Level 1 has the usual number."""
LOOKS = 3.0
"""Residuals on a usual path at level 1. Each level has twice as many, as its steps cost more."""
MIXINGS = 1.5
"""For each level. In so many mixing times a path forgets all but a tenth of its start."""
LIFETIMES = 3000
"""A path with more steps than so many usual ones is given up."""


def steps_at(level: int) -> float:
    return STEPS * float(FINER) ** (level - 1)


def resolution_at(level: int, starts: Tensor) -> Resolution:
    """Residuals are taken along all directions: random ones would add noise of the size of u."""
    steps = steps_at(level)
    return Resolution(
        steps,
        share=LOOKS * 2.0 ** (level - 1) / steps,
        directions=starts.shape[-1],
        mixings=MIXINGS * (1 + level),
        most_steps=LIFETIMES * max(STEPS, int(steps)),
    )
