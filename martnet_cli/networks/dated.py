"""The solution of a problem with exercise dates, as a leaf of its model.

Dates are numbered from the given end, which is date 0, to the far one. At date k the value of
waiting is C_k = size(x) * network(inputs(x), k), and u is the better of that and the payoff g. At
the share s of the way from date k - 1 to date k,

    u = (1 - s) best(g, C_(k-1)) + s C_k + sqrt(s) (1 - s) size(x) n,

where the kinks of the first term are smoothed over widths that grow as sqrt(s). A second network
gives n, and the width between g and C. So the two ends of each period are exact.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.formulas.forest import Forest
from martnet_cli.formulas.formula import Scope, restored_tree
from martnet_cli.formulas.syntax import Node, name
from martnet_cli.geometry.domain import Domain
from martnet_cli.geometry.space_time import SpaceTime, with_time
from martnet_cli.networks.chart import Chart
from martnet_cli.networks.leaf import Leaf
from martnet_cli.networks.perceptron import affine, small_network

SHARE = "the share"
"""s, in the smoothed formulas. No name of a user's has a space."""
ON_DATE = 1e-9
"""A time within this share of the whole from a date is that date."""
FEW_DATES = 64
"""Up to so many, working out every date's value is quicker than picking its weights."""
DEFAULT_WIDTH, MAX_STRETCH = 0.1, 4.0
"""Between g and C after a whole period: over the size, and the logarithm of how far it may move."""


class Seen(NamedTuple):
    """What the formulas give at some points: (N,), (N,) and (N, inputs)."""

    payoff: Tensor
    size: Tensor
    inputs: Tensor


class _Formulas:
    """The trees in one precision: the given end and the payoff, both again but smoothed, the size,
    and then the inputs."""

    def __init__(self, domain: Domain, spec: dict[str, Any], dtype: torch.dtype) -> None:
        scope = Scope(domain.space.dim, domain.device, spec["constants"], True, dtype=dtype)
        self.forest = Forest(restored_tree(spec["nodes"]).args, scope, ["x", SHARE])
        self.share = self.forest.shared(name(SHARE))

    def __call__(self, which: slice, y: Tensor, share: Tensor | None = None) -> Iterator[Tensor]:
        parts: dict[Node, Tensor] = {} if share is None else {self.share: share}
        for root in self.forest.roots[which]:
            value = self.forest.value(root, y, parts)
            yield value.reshape(value.shape[0], -1).expand(y.shape[0], -1)


_END, _SMOOTHED, _SEEN = slice(0, 1), slice(1, 3), slice(3, None)


class Dated(Leaf):
    """`corrections` has each date's own change of the last layer, from a solve."""

    kind = "dated"
    domain: SpaceTime
    lefts: Tensor
    is_date: Tensor
    clocks: Tensor
    corrections: Tensor

    def __init__(self, chart: Chart, own: dict[str, Any], random: Random) -> None:
        super().__init__(chart, own)
        domain, new = self.domain, chart.center.new_tensor
        self.side: int = own["side"]
        self.dates = len(own["lefts"]) - 1
        self.formulas = {
            kind: _Formulas(domain, own, kind) for kind in (torch.float32, torch.float64)
        }
        self.at_dates = small_network(own["at_dates"], random.normal32, variance=2)
        self.between = small_network(own["between"], random.normal32, variance=2)
        shares = new(own["lefts"]) / own["lefts"][-1]
        periods = shares.diff(prepend=-shares[1:2]) * self.dates
        clocks = torch.stack([3 * shares - 1.5, 3 * shares.sqrt() - 2, periods.log()], 1)
        self.register_buffer("lefts", new(own["lefts"]), persistent=False)
        self.register_buffer("is_date", new(own["is_date"]) > 0, persistent=False)
        self.register_buffer("clocks", clocks, persistent=False)
        self.register_buffer("corrections", shares.new_zeros(len(shares), self.at_dates.width + 1))

    @property
    def at_once(self) -> int:
        return 4096

    def drop_solves(self) -> None:
        self.corrections.zero_()

    def on_date(self, x: Tensor, date: Tensor) -> Tensor:
        direction = 1 if self.domain.given > self.domain.far else -1
        return with_time(x, (self.domain.given - direction * self.lefts[date]).to(x.dtype))

    def seen(self, x: Tensor, date: Tensor) -> Seen:
        payoff, size, *inputs = self.formulas[x.dtype](_SEEN, self.on_date(x, date))
        return Seen(payoff[:, 0], size[:, 0], torch.cat([*inputs, self.clocks[date].to(x)], 1))

    def waiting(self, seen: Seen, date: Tensor) -> Tensor:
        hidden = self.at_dates.hidden(seen.inputs)
        weights = self.at_dates.layers[-1].T.to(hidden) + self.corrections.to(hidden)
        if len(self.corrections) > FEW_DATES:
            own = weights[date]
            return seen.size * ((own[:, :-1] * hidden).sum(1) + own[:, -1])
        return seen.size * affine(hidden, weights.T).gather(1, date[:, None])[:, 0]

    def better(self, payoff: Tensor, waiting: Tensor, date: Tensor) -> Tensor:
        exercises = self.is_date[date] & (self.side * (payoff - waiting) > 0)
        return torch.where(exercises, payoff, waiting)

    def given_end(self, x: Tensor) -> Tensor:
        return next(self.formulas[x.dtype](_END, with_time(x, x.new_zeros(()))))[:, 0]

    def value(self, x: Tensor, date: Tensor) -> Tensor:
        """u at each point's date, in the precision of x."""
        at_end = date == 0
        if at_end.all():
            return self.given_end(x)
        seen = self.seen(x, date)
        u = self.better(seen.payoff, self.waiting(seen, date), date)
        return torch.where(at_end, self.given_end(x), u) if at_end.any() else u

    def period_of(self, left: Tensor) -> tuple[Tensor, Tensor]:
        """The date at which each time's period begins, and its share s."""
        passed = left[:, None] > self.lefts[1:-1] + ON_DATE * self.lefts[-1]
        date = 1 + passed.sum(1)
        first, last = self.lefts[date - 1], self.lefts[date]
        return date, ((left - first) / (last - first)).clamp(1e-24, 1)

    def within(self, x: Tensor, date: Tensor, share: Tensor, frozen: bool = False) -> Tensor:
        """The value of waiting within periods. If it is `frozen`, no gradient reaches the dates."""
        with torch.set_grad_enabled(torch.is_grad_enabled() and not frozen):
            before, after = self.seen(x, date - 1), self.seen(x, date)
            early, late = self.waiting(before, date - 1), self.waiting(after, date)
            y = self.on_date(x, date - 1)
            end, payoff = (own[:, 0] for own in self.formulas[x.dtype](_SMOOTHED, y, share))
        unit, is_first = DEFAULT_WIDTH * after.size * share.sqrt(), date == 1
        apart = torch.where(is_first | ~self.is_date[date - 1], 0, payoff - early)
        ratio = apart / unit
        more = [ratio * (4 + ratio * ratio).rsqrt(), 3 * share.sqrt() - 2, is_first.to(x)]
        inputs = torch.cat([after.inputs, torch.stack(more, 1)], 1)
        added, wider = self.between(inputs).unbind(1)
        width = unit * (MAX_STRETCH * (wider / MAX_STRETCH).tanh()).exp()
        best = early + (apart + self.side * _smoothed_size(apart, width)) / 2
        start = torch.where(is_first, end, torch.where(self.is_date[date - 1], best, early))
        return (1 - share) * (start + share.sqrt() * after.size * added) + share * late

    def forward(self, y: Tensor) -> Tensor:
        x, left = self.domain.space.wrap(y[:, :-1]), (y[:, -1] - self.domain.given).abs()
        date, share = self.period_of(left)
        u = self.within(x, date, share)
        is_on_date = left >= self.lefts[date] - ON_DATE * self.lefts[-1]
        return torch.where(is_on_date, self.better(self.seen(x, date).payoff, u, date), u)[:, None]


def _smoothed_size(a: Tensor, width: Tensor) -> Tensor:
    """The mean of |a + width Z|, for a normal Z."""
    z = a / (width * 2**0.5)
    return a * z.erf() + width * (2 / torch.pi) ** 0.5 * (-z * z).exp()
