"""The largest value of a smooth function over a box, for many such functions at once.

A scan of each lone variable picks the hill. Then each round maximises the function's quadratic
model: along each variable in turn, which is exact at a bound and for a convex model, and then by
Newton's step in those that are not at a bound.

That finds the top of one hill. For a function with several, `maximise_globally` also climbs from
the best points of a scan of the whole box.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from martnet_cli.jets.autograd import gradient_of

Gain = Callable[[Tensor, Tensor], Tensor]
"""From values (n, m), and the numbers (n,) of the functions that they are for."""
RUNGS, DECADES = 9, 8.0
"""Of a scan. From a lone bound they are spread over so many powers of ten."""
ROUNDS, HALVINGS, SETTLED = 40, 30, 1e-6
"""A function is done when a step is this share of the values' size."""
STRIDE, ENDLESS = 100.0, 1e14
"""A model without a top moves a value by this multiple of its size, until it passes that."""


STARTS, APART = 3, 0.2
"""A scan of the box gives so many starts, which differ by this share of some variable's range."""
VALUES_AT_ONCE = 1 << 21


class ControlBounds(NamedTuple):
    """(N, m) each. The ends may be infinite, and the search begins at `usual`."""

    low: Tensor
    high: Tensor
    usual: Tensor


def maximise(gain: Gain, bounds: ControlBounds, scanned: list[int]) -> Tensor:
    """The best values. Those that have none pass `ENDLESS`, and among equals the usual stays."""
    values, rows = bounds.usual.clone(), torch.arange(len(bounds.low), device=bounds.low.device)
    for column in scanned:
        values[:, column] = _scan(gain, values, bounds, column)
    for _ in range(ROUNDS):
        start, low, high = values[rows], bounds.low[rows], bounds.high[rows]
        height, slope, bend = _quadratic(gain, start, rows)
        step = _top(slope, bend, low - start, high - start, STRIDE * (1 + start.abs()))
        going = step.abs().amax(1) > SETTLED * start.abs().amax(1)
        rows, start = rows[going], start[going]
        if not len(rows):
            break
        moved = _uphill(gain, start, step[going], height[going], rows)
        values[rows] = moved = moved.clamp(low[going], high[going])
        rows = rows[(moved != start).any(1) & (moved.abs().amax(1) < ENDLESS)]
        if not len(rows):
            break
    return values


def maximise_globally(gain: Gain, bounds: ControlBounds, scanned: list[int], points: int) -> Tensor:
    """The best of several climbs: those of `maximise` with every variable scanned in turn and with
    the `scanned` ones, and those from a scan of so many of Sobol's `points`."""
    count, size = bounds.usual.shape
    starts = _scan_of_box(gain, bounds, points)
    tops = [maximise(gain, bounds, scanned), maximise(gain, bounds, list(range(size)))]
    tops += [maximise(gain, bounds._replace(usual=start), []) for start in starts]
    rows = torch.arange(count, device=bounds.usual.device)
    best, height = tops[0], gain(tops[0], rows).nan_to_num(-torch.inf)
    for top in tops[1:]:
        other = gain(top, rows)
        is_higher = other - height > 1e-12 * other.abs()
        best, height = top.where(is_higher[:, None], best), other.where(is_higher, height)
    return best


def _scan_of_box(gain: Gain, bounds: ControlBounds, points: int) -> list[Tensor]:
    """`STARTS` sets of values (N, m). Each is the best point that is not near an earlier one."""
    (count, size), device = bounds.usual.shape, bounds.usual.device
    with torch.device("cpu"):
        unit = torch.quasirandom.SobolEngine(size, scramble=True, seed=0).draw(points)
    unit, parts = unit.to(bounds.usual), []
    for rows in torch.arange(count, device=device).split(1 + VALUES_AT_ONCE // unit.numel()):
        tried = _spread(unit[:, None], *(own[rows] for own in bounds))
        heights = gain(tried.flatten(0, 1), rows.repeat(points)).view(points, -1)
        heights, chosen = heights.nan_to_num(-torch.inf), []
        for _ in range(STARTS):
            chosen.append(unit[heights.argmax(0)])
            is_near = torch.cdist(unit, chosen[-1], torch.inf) < APART
            heights = heights.masked_fill(is_near, -torch.inf)
        parts.append(torch.stack(chosen))
    return list(_spread(torch.cat(parts, 1), *bounds))


def _spread(unit: Tensor, low: Tensor, high: Tensor, usual: Tensor) -> Tensor:
    """Values for numbers in [0, 1]: evenly between two bounds, over `DECADES` from a lone one, and
    by Cauchy's law about the usual value where there is none."""
    away = 10 ** (DECADES * (unit - 0.5))
    values = torch.where(high.isinf(), low + away, high - away)
    values = torch.where((high - low).isfinite(), low + unit * (high - low), values)
    return torch.where(low.isinf() & high.isinf(), usual + (math.pi * (unit - 0.5)).tan(), values)


def top_of_linear(gain: Gain, bounds: ControlBounds) -> Tensor:
    """The same for linear functions: each value goes to the bound that its slope leads to."""
    with torch.enable_grad():
        values = bounds.usual.clone().requires_grad_()
        slope = gradient_of(gain(values, torch.arange(len(values), device=values.device)), values)
    return bounds.high.where(slope > 0, bounds.low.where(slope < 0, bounds.usual))


def top_of_quadratic(gain: Gain, bounds: ControlBounds) -> Tensor:
    """The same for functions that are their own model."""
    values, rows = bounds.usual.clone(), torch.arange(len(bounds.low), device=bounds.low.device)
    _, slope, bend = _quadratic(gain, values, rows)
    is_coupled = bool(bend.triu(1).any())
    for _ in range(ROUNDS):
        start, low, high = values[rows], bounds.low[rows], bounds.high[rows]
        step = _top(slope, bend, low - start, high - start, torch.full_like(start, 2 * ENDLESS))
        values[rows] = moved = (start + step).clamp(low, high)
        going = step.abs().amax(1) > SETTLED * start.abs().amax(1)
        going &= moved.abs().amax(1) < ENDLESS
        if not (is_coupled and going.any()):
            break
        slope = slope + (bend @ step[..., None])[..., 0]
        rows, slope, bend = rows[going], slope[going], bend[going]
    return values


def _scan(gain: Gain, values: Tensor, bounds: ControlBounds, column: int) -> Tensor:
    low, high, present = (own[:, column] for own in (bounds.low, bounds.high, values))
    if not (low.isfinite() | high.isfinite()).any():
        return present
    even = torch.linspace(0, 1, RUNGS, dtype=low.dtype, device=low.device)[:, None]
    rungs = _spread(even, low, high, present)
    tried = values.repeat(RUNGS + 1, 1, 1)
    tried[1:, :, column] = rungs
    rows = torch.arange(len(values), device=values.device)
    heights = gain(tried.flatten(0, 1), rows.repeat(RUNGS + 1)).view(RUNGS + 1, -1)
    return tried[heights.nan_to_num(-torch.inf).argmax(0), rows, column]


def _quadratic(gain: Gain, values: Tensor, rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    with torch.enable_grad():
        values = values.clone().requires_grad_()
        height = gain(values, rows)
        slope = gradient_of(height, values, keep_graph=True)
        bend = torch.stack([gradient_of(own, values) for own in slope.unbind(1)], 1)
    return height.detach(), slope.detach().nan_to_num(0, 1e100, -1e100), bend.nan_to_num(0, 0, 0)


def _top(slope: Tensor, bend: Tensor, down: Tensor, up: Tensor, stride: Tensor) -> Tensor:
    """A step s from `down` to `up` that raises slope.s + s.bend s/2."""
    step, slope = torch.zeros_like(slope), slope.clone()
    ends = torch.where(down.isinf(), -stride, down), torch.where(up.isinf(), stride, up)
    is_coupled, diagonal = bool(bend.triu(1).any()), bend.diagonal(dim1=1, dim2=2)
    for column in range(slope.shape[1]) if is_coupled else [slice(None)]:
        g, h, low, high = (own[:, column] for own in (slope, diagonal, *ends))
        at_low, at_high = (end * (g + h * end / 2) for end in (low, high))
        end = torch.where(at_high >= at_low, high, low) * (at_low.maximum(at_high) > 0)
        step[:, column] = torch.where(h < 0, (-g / h).clamp(down[:, column], up[:, column]), end)
        if not is_coupled:
            return step
        slope += bend[:, column] * step[:, column, None]
    free = (step > down) & (step < up) & (diagonal < 0)
    matrix = -bend * (free[:, None] & free[:, :, None]) + (~free).to(bend).diag_embed()
    root, failed = torch.linalg.cholesky_ex(matrix)
    more = torch.cholesky_solve((slope * free)[..., None], root)[..., 0]
    more = torch.where(failed[:, None] == 0, more, 0)
    room = torch.where(more == 0, 1, (torch.where(more > 0, up, down) - step) / more)
    return step + room.amin(1, keepdim=True).clamp(0, 1) * more


def _uphill(gain: Gain, start: Tensor, step: Tensor, height: Tensor, rows: Tensor) -> Tensor:
    """After the longest of the halved steps that does not lose."""
    moved, waiting = start.clone(), torch.arange(len(rows), device=rows.device)
    for halvings in range(HALVINGS):
        tried = start[waiting] + step[waiting] / 2**halvings
        gains = gain(tried, rows[waiting]) >= height[waiting] - 1e-14 * height[waiting].abs()
        moved[waiting[gains]], waiting = tried[gains], waiting[~gains]
        if not len(waiting):
            break
    return moved
