"""The times at which a problem's formulas change briefly: pulses, switches and steep ramps.

The time is halved again and again wherever the bounds on some part of a formula are wide apart for
that part's own range. So a faint pulse is found as surely as a strong one.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import pairwise

import torch
from torch import Tensor

from martnet_cli.base.errors import InputError
from martnet_cli.base.random import Random
from martnet_cli.formulas.chain_rule import stand_ins
from martnet_cli.formulas.extremes import extremes
from martnet_cli.formulas.formula import Formula
from martnet_cli.formulas.intervals import Interval, IntervalBounds
from martnet_cli.formulas.syntax import Node, difference
from martnet_cli.problem.problem import Problem
from martnet_cli.problem.timed_equation import TimedEquation

CELLS, SHARE = 64, 0.25
"""A change is brief if this share of it comes within one of so many equal parts of the time."""
HALVINGS, MAX_CELLS = 61, 2048
POINTS, SHARP_POINTS = 5, 4
"""The formulas are watched at so many random points, and at so many where they are sharp in x."""
SWITCH = 1e-9
"""A change within this share of the time is a jump."""
AROUND_SWITCH = 1 / 256
"""The share of the time that counts as a jump's width, if no other event is nearer."""


@dataclass(frozen=True)
class Event:
    """The formula under `key` changes within about `width` of the time `t`."""

    t: float
    width: float
    key: str
    jumps: bool = False


def find_events(problem: Problem) -> list[Event]:
    """In the order of time. A manufactured problem has no formula for its data."""
    return _search(problem.original)[0]


def oscillation_steps(problem: Problem) -> int:
    """The equal steps that resolve what changes quickly all the time. It is 0 if nothing does."""
    return _search(problem.original)[1]


@lru_cache(maxsize=4)
def _search(problem: Problem) -> tuple[list[Event], int]:
    if problem.time is None or problem.equation.manufactured:
        return [], 0
    time, equation = problem.horizon, problem.equation
    assert isinstance(equation, TimedEquation)
    formulas = [*equation.formulas, equation.capacity, *filter(None, [time.obstacle])]
    formulas += [own for entry in problem.boundary.entries for own in entry.formulas]
    found, steps = list[Event](), 0
    for formula in (own for own in formulas if "t" in own.inlined().names):
        events, cells = _Watch(problem, formula).events()
        steps = max(steps, cells)
        for event in events:
            if not any(_is_same(event, own) and own.key == event.key for own in found):
                found.append(event)
    found.sort(key=lambda event: event.t)
    return [_widened(own, found, time.length) if own.jumps else own for own in found], steps


def _is_same(first: Event, second: Event) -> bool:
    """The two flanks of a pulse are one event."""
    return abs(first.t - second.t) <= 3 * min(first.width, second.width)


def _widened(jump: Event, events: list[Event], length: float) -> Event:
    apart = [abs(own.t - jump.t) / 4 for own in events if not _is_same(own, jump)]
    return replace(jump, width=min([AROUND_SWITCH * length, *apart]))


class _Watch:
    """One formula, at a few points."""

    def __init__(self, problem: Problem, formula: Formula) -> None:
        self.time, self.formula, region = problem.horizon, formula, problem.region
        sharp = extremes([formula], region)[:SHARP_POINTS]
        self.x = torch.cat([region.uniform(POINTS, Random(problem.device, "events")), sharp])
        self.tree = formula.inlined().rewritten(_with_remainder)
        self.bounds = IntervalBounds(self.tree, formula.scope, list(self._given(1)))

    def events(self) -> tuple[list[Event], int]:
        """Each run of cells that is brief at some size, and holds no briefer one.

        If the brief cells of twice that size fill most of the time, the formula oscillates, and has
        no events there. The number is then that of the cells into which this size divides the time.
        """
        found: list[Event] = []
        for level, (larger, cells) in reversed(list(enumerate(pairwise(self._brief_cells())))):
            if len(cells) and 2 * len(larger) > (CELLS // 2 << level):
                return found, CELLS << level
            for low, high in _runs(cells):
                if any(low - own.width <= own.t <= high + own.width for own in found):
                    continue
                jumps = high - low < SWITCH * self.time.length
                if jumps:
                    self._refuse_instant(low, high)
                width = max(high - low, SWITCH * self.time.length)
                found.append(Event((low + high) / 2, width, self.formula.key, jumps))
        return found, 0

    def _brief_cells(self) -> list[Tensor]:
        """(cells, 2) for each size, from twice that of `CELLS` down. A part's range is known only
        once its spikes have been met."""
        edges = torch.linspace(
            self.time.start, self.time.end, CELLS // 2 + 1, dtype=self.x.dtype, device="cpu"
        )
        cells, levels = edges.to(self.x).unfold(0, 2, 1), list[tuple[Tensor, Tensor]]()
        low = high = self._parts(cells[:1, 0], cells[:1, 0]).low[0]
        for _ in range(HALVINGS):
            middle = cells.mean(1)
            values = self._parts(middle, middle).low.nan_to_num(torch.nan, torch.nan, torch.nan)
            low = low.fmin(values.nan_to_num(torch.inf).amin(0))
            high = high.fmax(values.nan_to_num(-torch.inf).amax(0))
            bounds = self._parts(cells[:, 0], cells[:, 1])
            levels.append((cells, bounds.high - bounds.low))
            brief = torch.ones_like(middle, dtype=torch.bool)
            if len(levels) > 1:
                brief = _is_brief(levels[-1][1], levels[1][1], low, high)
            brief &= (cells[:, 0] < middle) & (middle < cells[:, 1])
            cells = torch.stack([cells[:, 0], middle, cells[:, 1]], 1)[brief]
            cells = cells.unfold(1, 2, 1).flatten(0, 1)[:MAX_CELLS]
            if not len(cells):
                break
        return [own[_is_brief(widths, levels[1][1], low, high)] for own, widths in levels]

    def _parts(self, early: Tensor, late: Tensor) -> Interval:
        """(cells, points, entries of all the parts)."""
        x = self.x.repeat(len(early), 1)
        t = Interval(*(own.repeat_interleave(len(self.x)) for own in (early, late)))
        ends = zip(*self.bounds(x, t, self._given(len(x))), strict=True)
        flat = (torch.cat([own.reshape(len(x), -1) for own in end], 1) for end in ends)
        return Interval(*(own.view(len(early), len(self.x), -1) for own in flat))

    def _given(self, count: int) -> dict[str, Tensor]:
        return stand_ins(self.tree, self.x[:1].expand(count, -1))

    def _refuse_instant(self, low: float, high: float) -> None:
        """The cell holds a few floating-point numbers, or is next to 0."""
        time, away = self.time, SWITCH * self.time.length
        within = torch.linspace(low, high, 17, dtype=self.x.dtype, device="cpu").tolist()
        t = self.x.new_tensor([low - away, high + away, *within, min(max(0, low), high)])
        y = torch.cat([self.x.repeat(len(t), 1), t.repeat_interleave(len(self.x))[:, None]], 1)
        values = self.formula(y, self._given(len(y))).reshape(len(t), -1)
        before, after, there = values[0], values[1], values[2:].nan_to_num(0, 0, 0)
        size = before.abs().maximum(after.abs()).nan_to_num(0).max()
        apart = (there - before).abs() - (after - before).abs()
        stands_out = ((after - before).abs() <= 1e-6 * size) & (apart.amax(0) > 1e-3 * size)
        if stands_out.any() and abs(low - time.given) > away:
            instant = round(high / away) * away
            remedy = f"Give that a duration, as in abs(t - {instant:.8g}) < {time.length / 50:.2g}."
            if self.formula.key == "obstacle":
                remedy = f"Write obstacle: {{condition: u >= payoff, at: [{instant:.8g}, ...]}}."
            raise InputError(
                f"{self.formula.key}: it has another value at the instant t = {instant:.8g} alone, "
                f"which no path would meet. {remedy}"
            )


def _with_remainder(node: Node) -> Node:
    """floor(a) as a - (a - floor(a)), as each of its steps is all the range of that remainder."""
    return difference(node.args[0], difference(node.args[0], node)) if node.op == "floor" else node


def _is_brief(widths: Tensor, coarsest: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """For each cell. What comes to each point at another time is on the move, and is no event."""
    least = SHARE * (high - low) + 1e-9 * low.abs().maximum(high.abs())
    points, watching = (widths > least).sum(1), (coarsest > least).any(0).sum(0)
    return (2 * points > watching).any(1)


def _runs(cells: Tensor) -> list[tuple[float, float]]:
    runs: list[tuple[float, float]] = []
    for low, high in cells.tolist():
        runs.append((runs.pop()[0] if runs and runs[-1][1] == low else low, high))
    return runs
