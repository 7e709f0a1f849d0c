"""The records that a walk keeps. Each has a row for each item, and `rows` names the sum that the
item belongs to."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass
class Live:
    """The paths that are still going, at the points `y`. A `bundle` shares its noise.

    A copy has a `share` of its path. Its `weight` is that times its discount and its likelihood
    `ratio`. `rate` and `slowing` are those at y, and `stray` is the state of any straying.
    """

    rows: Tensor
    bundle: Tensor
    y: Tensor
    age: Tensor
    share: Tensor
    ratio: Tensor
    weight: Tensor
    rate: Tensor
    slowing: Tensor
    stray: Tensor

    @staticmethod
    def at(y: Tensor, together: int, rate: Tensor, slowing: Tensor, stray: Tensor) -> "Live":
        """New paths, of which so many in a row go `together`."""
        rows = torch.arange(len(y), device=y.device)
        share, ratio, weight = y.new_ones(3, len(y))
        age = y.new_zeros(len(y))
        return Live(rows, rows // together, y, age, share, ratio, weight, rate, slowing, stray)


@dataclass(frozen=True)
class Looks:
    """States at which the residual counts for a `time`, which includes the path's weight. `pace` is
    the length of a step there over the usual one, and `ratio` is the path's likelihood ratio."""

    rows: Tensor
    y: Tensor
    pace: Tensor
    time: Tensor
    ratio: Tensor

    @staticmethod
    def of(live: Live, which: Tensor | slice, pace: Tensor, time: Tensor) -> "Looks":
        """At some of the live paths. `pace` and the unweighted `time` are given for all."""
        columns = (live.rows, live.y, pace, live.weight * time, live.ratio)
        return Looks(*(column[which] for column in columns))

    @staticmethod
    def none(live: Live) -> "Looks":
        return Looks.of(live, slice(0), live.age, live.age)


@dataclass(frozen=True)
class Contacts:
    """Places on a `face` at which the misfit counts by a `weight`."""

    rows: Tensor
    y: Tensor
    face: Tensor
    weight: Tensor


@dataclass(frozen=True)
class Passes:
    """States beside an interface, at which its drift counts for a local `time`."""

    rows: Tensor
    y: Tensor
    time: Tensor
