"""Adding paths until each of some linear functions of the error is known well enough.

Each is sampled at two levels of steps, with `FINER` times as many at the second. That one gives the
answer, and their difference tells its bias. Where the bias is too large, both move a level up.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.estimate.equation import NoEstimateError
from martnet_cli.estimate.walk import HEAVY
from martnet_cli.methods.common.bounds import MARGIN
from martnet_cli.refining.walkers import Walker
from martnet_cli.refining.watch import Check

Stencils = Callable[[Tensor, int, Random], tuple[Tensor, Tensor]]
"""From the numbers of N items and a level: starts (N, k, d), and weights (N, k) of their errors."""
MIN_PATHS, COARSE = 256, 0.25
"""An item's fewest paths, and the share of their number that the coarser level gets."""
BIAS_SHARE = 0.25
"""Of the difference between the levels. A bias of the first order is 1/7 of it, and one of the
order 2/3, as at a corner, 1/3."""
TOP_LEVEL = 4
RARE = 2.0
"""Each variance gets so many further samples of the usual size. Beside a wall nearly all paths end
at once, and the few that matter may not have come yet."""
TAIL = 2.5
"""The chance of a heavy weight has to be under this power of it. At 2 there is no variance."""
SURE = 3.0
"""Standard errors by which the levels must differ, for finer ones to be taken early."""
NARROWEST = 0.25
"""Where the two ends lie apart, paths go on until they add this share to the half width."""
GROWTH, MIN_ROUND, FIRST = 3.0, 2048, 16
"""An item gains at most this multiple of its paths at once, and a batch has at least so many. With
the first few an item has an uncertainty, widened as Student's law is for a skewed sample."""


@dataclass(frozen=True)
class Parts:
    """The middle of the two ends, and the parts of its uncertainty. `gap` is half their distance.
    `sure` is the bias that noise cannot explain."""

    middle: Tensor
    gap: Tensor
    margin: Tensor
    bias: Tensor
    sure: Tensor

    @property
    def uncertainty(self) -> Tensor:
        return (self.gap + self.margin + self.bias).nan_to_num(torch.inf, torch.inf)


class Correction:
    """Each item's uncertainty is to be the share `tolerance` of its size."""

    def __init__(
        self, walker: Walker, stencils: Stencils, sizes: Tensor, tolerance: float, random: Random
    ) -> None:
        """`sizes` are those that the model gives."""
        self.walker, self.stencils, self.random = walker, stencils, random
        self.tolerance, self.usual = tolerance, 0.0
        """The second is a variance that the items might have, whatever their paths have shown."""
        self.units, self.level = sizes, torch.ones_like(sizes, dtype=torch.long)
        self.least, self.remainder = MIN_PATHS, 0.0
        """The second is a further uncertainty, which paths cannot narrow."""
        self.moments = sizes.new_zeros(len(sizes), 2, 3, 2)
        """Of each item, coarse and fine: the sums of the powers 0 to 2 of each end."""
        self.earlier = torch.stack([0 * sizes, sizes + torch.inf])
        """The middles and the uncertainties, as a coarser level left them."""
        self.heavy, self.taken = torch.zeros_like(sizes), 0

    def result(self) -> tuple[Tensor, Tensor]:
        """What to add to the model's numbers, and the uncertainty then."""
        parts = self.parts()
        now = torch.stack([parts.middle, parts.uncertainty])
        middle, uncertainty = torch.where(now[1] < self.earlier[1], now, self.earlier)
        lost = self.is_lost()
        return middle.masked_fill(lost, 0), uncertainty.masked_fill(lost, torch.inf)

    def sizes(self) -> Tensor:
        """Where the model is far too small, they are those of its correction."""
        added = self.result()[0] / self.units
        return self.units * max(1.0, float(added.square().mean().sqrt()))

    def is_lost(self) -> Tensor:
        return self.heavy > 1 + HEAVY**-TAIL * self.moments[:, :, 0, 0].sum(1)

    def parts(self) -> Parts:
        count, total, squares = self.moments.unbind(2)
        mean = total / count
        spread = (squares - total * mean).clamp_min(0)
        unit = self.units[:, None, None] ** 2
        usual = (spread / count / unit)[self.heavy == 0].nanmean(0).nan_to_num(0) * unit
        variance = (spread + RARE * usual.clamp_min(self.usual)) / (count * (count - 1))
        apart, noise = (mean[:, 1] - mean[:, 0]).abs(), variance.sum(1).sqrt()
        bias, sure = (BIAS_SHARE * (apart - own * noise).relu().mean(1) for own in (1, SURE))
        margin = MARGIN * (variance.sqrt() * (1 + FIRST / 2 / count))[:, 1].mean(1)
        margin = margin.masked_fill(count[:, 1, 0] < FIRST, torch.inf)
        low, high = mean[:, 1].unbind(1)
        gap = (high - low).relu() / 2 + self.remainder
        return Parts((low + high) / 2, gap, margin, bias, sure)

    def _room(self, parts: Parts) -> Tensor:
        """What sampling and bias may take."""
        return (self.tolerance * self.sizes() - parts.gap).maximum(NARROWEST * parts.gap)

    def _wanted(self) -> Tensor:
        """(items, 2): the paths that each level should have in the end."""
        parts, count = self.parts(), self.moments[:, 1, 0, 0]
        room = self._room(parts)
        factor = (parts.margin / (room - parts.bias.minimum(room / 2))).square()
        fine = torch.where(factor.isfinite(), count * factor, 0).clamp_min(self.least)
        fine = fine.masked_fill(self.is_lost(), 0)
        return torch.stack([COARSE * fine, fine], 1).floor()

    def missing(self) -> float:
        """About how many more paths it takes. With 0 it is done."""
        return float((self._wanted() - self.moments[:, :, 0, 0]).relu().sum())

    def advance(self, check: Check, most: float) -> None:
        """By a batch of about `most` paths at most, shared by what each item lacks."""
        count, wanted = self.moments[:, :, 0, 0], self._wanted()
        lacking = (1.05 * wanted - count).relu() * (wanted > count)
        first = (FIRST + 4) * count.new_tensor([COARSE, 1])
        lacking = lacking.minimum((GROWTH * count).maximum(first))
        total = float(lacking.sum())
        fewest = max(MIN_ROUND, self.taken / 4)
        lacking *= min(max(total, fewest), max(most, MIN_ROUND), self.walker.batch()) / total
        levels = torch.stack([self.level - 1, self.level], 1)
        for level in levels[lacking > 0].unique().tolist():
            shares = (lacking * (levels == level)).sum(1)
            ends = (shares.cumsum(0) + self.random.uniform(1)).floor()
            items = torch.repeat_interleave(ends.diff(prepend=ends.new_zeros(1)).long())
            if len(items):
                self._sample(items, level, check)
        self._move_up()

    def _sample(self, items: Tensor, level: int, check: Check) -> None:
        starts, weights = self.stencils(items, level, self.random)
        mixed = self.random.permutation(len(items))
        for rows in mixed.split(1 + self.walker.batch() // starts.shape[1]):
            ends, is_heavy = self.walker(starts[rows], level, self.random, check)
            own, weight = items[rows], weights[rows, :, None]
            samples = (weight * torch.where(weight > 0, ends, ends.flip(2))).sum(1)
            powers = torch.stack([samples**power for power in range(3)], 1)
            is_fine = self.level[own] == level
            self.moments.index_put_((own, is_fine.long()), powers, accumulate=True)
            self.heavy.index_add_(0, own, (is_heavy.any(1) & is_fine).double())
            self.taken += len(rows)
        if self.is_lost().all():
            raise NoEstimateError(self.walker.grows)

    def _move_up(self) -> None:
        parts = self.parts()
        room = self._room(parts)
        is_stuck = (parts.margin < 0.55 * room) & (parts.margin + parts.bias > room)
        rises = ((parts.sure > room / 3) | is_stuck) & (self.level < TOP_LEVEL)
        rises &= self.moments[:, 1, 0, 0] >= self.least
        moved = torch.stack([self.moments[:, 1], 0 * self.moments[:, 1]], 1)
        self.earlier = torch.where(rises, torch.stack(self.result()), self.earlier)
        self.moments = torch.where(rises[:, None, None, None], moved, self.moments)
        self.level = self.level + rises
