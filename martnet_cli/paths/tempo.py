"""A clock that gives a problem's brief events their share of the steps and of the states.

With the time left T, and events at T_k of the widths w_k, it runs at a rate in proportion to

    (1 - s)/length + s mean_k c_k/(w_k + |T - T_k|),

where each c_k makes its term's integral 1. So each event is seen at all scales from its own up.
"""

from functools import lru_cache

import torch
from torch import Tensor

from martnet_cli.problem.events import find_events, oscillation_steps
from martnet_cli.problem.problem import Problem

AT_EVENTS = 0.6
"""The share s."""
KNOTS = 257
"""Of the table, for the whole time and on each side of each event."""
STEPS_EACH = 8
"""The steps that an event needs for each factor e between its width and the whole time."""
MAX_EVENTS = 48
REACH = 0.02
"""Residuals count for less within this share of the time from an event, as they act briefly."""


class Tempo:
    """It reads 0 at the given end and the time's length at the far one. Without events it reads
    the time left."""

    def __init__(self, problem: Problem) -> None:
        time, events = problem.horizon, find_events(problem)[:MAX_EVENTS]
        new, self.length, self.is_even = problem.domain.center.new_tensor, time.length, not events
        self.centers = new([abs(event.t - time.given) for event in events])
        self.widths = new([event.width for event in events])
        scales = (self.length / self.widths).log1p()
        self.steps = int(STEPS_EACH * scales.sum()) + oscillation_steps(problem)
        """Further ones, for a path through all the events and any oscillation."""
        unit = torch.linspace(0, 1, KNOTS, dtype=scales.dtype, device=scales.device)[:, None]
        away = (self.widths * (unit * scales).expm1()).T
        knots = [self.length * unit, self.centers[:, None] - away, self.centers[:, None] + away]
        self.lefts = torch.cat([own.flatten() for own in knots]).clamp(0, self.length).unique()
        apart = self.lefts[:, None] - self.centers
        rises = apart.sign() * (apart.abs() / self.widths).log1p()
        at_events = ((rises - rises[0]) / (rises[-1] - rises[0])).mean(1)
        self.readings = self.lefts.lerp(self.length * at_events, AT_EVENTS)

    def reading(self, left: Tensor) -> Tensor:
        return left if self.is_even else _between(left, self.lefts, self.readings)[0]

    def left(self, reading: Tensor) -> Tensor:
        return reading if self.is_even else _between(reading, self.readings, self.lefts)[0]

    def rate(self, left: Tensor) -> Tensor | float:
        return 1.0 if self.is_even else _between(left, self.lefts, self.readings)[1]

    def weight(self, left: Tensor) -> Tensor | float:
        if self.is_even:
            return 1.0
        nearest = (self.widths + (left[:, None] - self.centers).abs()).amin(1)
        return nearest / (nearest + REACH * self.length)


@lru_cache(maxsize=4)
def tempo_of(problem: Problem) -> Tempo:
    return Tempo(problem)


def _between(x: Tensor, knots: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
    """A table's value by linear interpolation, and its slope."""
    after = torch.searchsorted(knots, x.contiguous()).clamp(1, len(knots) - 1)
    slope = (values[after] - values[after - 1]) / (knots[after] - knots[after - 1]).clamp_min(
        1e-300
    )
    return values[after - 1] + slope * (x - knots[after - 1]), slope
