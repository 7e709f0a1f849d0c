"""Break points on [-1, 1] that crowd towards its ends, and towards what is sharp in the data."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np
import torch
from numpy.polynomial import chebyshev
from torch import Tensor

from martnet_cli.networks.splines import DEGREE

FINEST = 1e-7
GROWTH = 0.2
"""An interval is longer than the finest nearby by this share of the distance between them."""
RESOLVED = 1e-9
"""The last Chebyshev coefficients of the data on an interval, over the data's size."""
STENCIL = 3
"""That is tested over this many times the interval, since a spline spans several."""
MAX_INTERVALS, ROUNDS = 500, 24
JUMP_CELLS, JUMP_HALVINGS = 4099, 40
"""The first is prime, so that no node falls on a pole at a round number."""
MAX_OVER_WIDEST = 4
"""A short stretch is divided as if it were at least the whole over this number."""


def break_points(
    data: Callable[[Tensor], Tensor],
    ends: list[float],
    widest: float,
    spots: list[tuple[float, float]],
) -> Tensor:
    """`data` maps N places to (N, groups, functions), and each group is resolved to its own size.

    `ends` are the lengths of the first and the last interval, and `spots` are places with theirs.
    """
    places, lengths = np.array([(-1.0, widest), (1.0, widest), *spots]).T
    nodes = chebyshev.chebpts2(DEGREE + 3)
    last_coefficients = np.linalg.inv(chebyshev.chebvander(nodes, DEGREE + 2))[-2:]
    breaks = _march(places, lengths, widest)
    for _ in range(ROUNDS):
        middles, sizes = (breaks[1:] + breaks[:-1]) / 2, np.diff(breaks)
        reach = STENCIL * sizes[:, None] / 2
        z = (middles[:, None].clip(reach - 1, 1 - reach) + reach * nodes) * (1 - 1e-12)
        values = data(torch.from_numpy(z.ravel())).numpy()
        values = values / (np.abs(values).max((0, 2), keepdims=True) + 1e-300)
        rest = np.abs(last_coefficients @ values.reshape(*z.shape, -1)).max((1, 2))
        rough = (rest > RESOLVED) & (sizes > 4 * FINEST)
        if not rough.any():
            break
        places = np.append(places, middles[rough])
        lengths = np.append(lengths, sizes[rough] / np.where(rest[rough] > 1e-3, 8, 2))
        breaks = _march(places, lengths.clip(FINEST), widest)
        if len(breaks) > MAX_INTERVALS:
            places, lengths = places[: -rough.sum()], lengths[: -rough.sum()]
            break
    lengths[:2] = ends
    return torch.from_numpy(_march(places, lengths.clip(FINEST), widest))


def jumps_of(data: Callable[[Tensor], Tensor]) -> list[float]:
    """The places within (-1, 1) at which `data`, from N places to (N, functions), jumps.

    Each cell of an even grid is halved for as long as one half holds most of its change.
    """
    edges = torch.linspace(-1, 1, JUMP_CELLS + 1, dtype=torch.float64, device="cpu") * (1 - FINEST)
    values = data(edges)
    scale = values.nan_to_num(0, 0, 0).abs().amax(0) + 1e-300
    cells = edges.unfold(0, 2, 1)
    for _ in range(JUMP_HALVINGS):
        z = torch.stack([cells[:, 0], cells.mean(1), cells[:, 1]], 1)
        changes = (data(z.flatten()).view(*z.shape, -1).diff(dim=1) / scale).abs().sum(2)
        largest, half = changes.max(1)
        is_sharp = (largest > 0.6 * changes.sum(1)) & (largest > RESOLVED)
        if not len(cells := z.unfold(1, 2, 1)[is_sharp, half[is_sharp]]):
            return []
    places = cells.mean(1)
    return places[places.diff(prepend=edges[:1]) > FINEST].tolist()


def break_points_between(
    jumps: list[float],
    data: Callable[[Tensor], Tensor],
    end: float,
    widest: float,
    spots: list[tuple[float, float]],
) -> Tensor:
    """`break_points` on each stretch between the jumps. The outermost intervals are `end` long.

    A jump is repeated as a knot, so that the splines have a continuous slope there and no more.
    """
    parts = []
    for low, high in pairwise([-1.0, *jumps, 1.0]):
        middle, half = (high + low) / 2, (high - low) / 2
        longest = min(widest / half, MAX_OVER_WIDEST * widest)
        ends = [min(end / half, longest) if abs(own) == 1 else longest / 16 for own in (low, high)]
        within = [((place - middle) / half, length / half) for place, length in spots]
        within = [own for own in within if abs(own[0]) <= 1]
        own = break_points(lambda z: data(middle + half * z), ends, longest, within)  # noqa: B023
        parts += [middle + half * own[1:-1], own.new_full([DEGREE - 1], high)]
    return torch.cat([parts[0].new_tensor([-1.0]), *parts[:-1], parts[0].new_ones(1)])


def _march(places: np.ndarray, lengths: np.ndarray, widest: float) -> np.ndarray:
    breaks = [-1.0]
    while breaks[-1] < 1:
        distances = places - breaks[-1]
        # Towards a place, the interval's far end is the one that counts.
        allowed = (lengths + GROWTH * np.abs(distances)) / np.where(distances > 0, 1 + GROWTH, 1)
        breaks.append(breaks[-1] + 1 / (1 / allowed.min() ** 2 + 1 / widest**2) ** 0.5)
    return np.array([*breaks[:-2], (breaks[-3] + 1) / 2, 1.0])  # the last two share what is left
