"""Fitting a feature to a model with time or with ranges, whatever the feature is."""

from torch import Tensor

from martnet_cli.geometry.box import Box
from martnet_cli.geometry.domain import Domain
from martnet_cli.geometry.space_time import SpaceTime, with_time
from martnet_cli.networks.chart import Chart
from martnet_cli.networks.features.feature import Entry, Feature
from martnet_cli.networks.features.plain import Plain
from martnet_cli.networks.features.timed import Ramp, Traits


class Partial(Feature):
    """A function of some `axes` alone, at points that have others too: a time, or parameters."""

    def __init__(self, chart: Chart, inner: Feature, axes: list[int]) -> None:
        super().__init__(chart, inner.entry)
        self.inner, self.size, self.axes = inner, inner.size, axes

    def forward(self, x: Tensor) -> Tensor:
        return self.inner(x[:, self.axes])

    def clearance(self, x: Tensor) -> Tensor:
        return self.inner.clearance(x[:, self.axes])


def of_ranges(chart: Chart, degree: int) -> Feature:
    """The polynomials of a family's parameters, up to a total degree."""
    space = chart.domain.space
    axes = list(range(space.moving, space.dim))
    ranges = Domain("bounded", Box(space.low[axes], space.high[axes]), {"shape": "box"})
    return Partial(chart, Plain(Chart(ranges, levels_off=False), Plain.of(degree)), axes)


class Slowed(Feature):
    """A column at the time s T, where T is left, for a `share` s that is a formula in the
    parameters. Its time passes s times as fast."""

    def __init__(self, inner: Feature, share: Entry) -> None:
        super().__init__(inner.chart, inner.entry)
        assert isinstance(self.domain, SpaceTime)
        self.inner, self.share, self.size = inner, Traits(inner.chart, share), inner.size
        self.given = self.domain.given

    def forward(self, x: Tensor) -> Tensor:
        slowed = self.given + (x[:, -1] - self.given) * self.share(x)[:, 0]
        return self.inner(with_time(x[:, :-1], slowed))

    def clearance(self, x: Tensor) -> Tensor:
        return self.inner.clearance(x)


class Modulated(Feature):
    """Each of a column's functions f, times each of the `outer` ones T: polynomials of a clock, or
    of the parameters."""

    def __init__(self, inner: Feature, outer: Feature) -> None:
        super().__init__(inner.chart, inner.entry)
        self.inner, self.outer = inner, outer
        self.size = inner.size * outer.size

    def forward(self, x: Tensor) -> Tensor:
        return _pairs(self.inner(x), self.outer(x))

    def mixed(self, x: Tensor, weights: Tensor) -> Tensor:
        """The sum is taken without making the pairs."""
        inner, outer = self.inner(x).to(weights.dtype), self.outer(x).to(weights.dtype)
        partly = inner @ weights.reshape(inner.shape[1], -1)
        return (partly.unflatten(1, (outer.shape[1], -1)) * outer[:, :, None]).sum(1)

    def clearance(self, x: Tensor) -> Tensor:
        return self.inner.clearance(x)


class Varying(Feature):
    """Each of a gate's functions f, times each of some polynomials P of x."""

    def __init__(self, inner: Feature, plain: Entry) -> None:
        super().__init__(inner.chart, inner.entry)
        space = Chart(self.domain.space, levels_off=False)
        self.inner = inner
        self.plain = Partial(inner.chart, Plain(space, plain), list(range(space.dim)))
        self.size = inner.size * self.plain.size

    def forward(self, x: Tensor) -> Tensor:
        return _pairs(self.inner(x), self.plain(x))

    def clearance(self, x: Tensor) -> Tensor:
        return self.inner.clearance(x)


class Unramped(Feature):
    """A column f over the ramp R that will multiply it, for an f that vanishes at the given end."""

    def __init__(self, inner: Feature, ramp: Entry) -> None:
        super().__init__(inner.chart, inner.entry)
        self.inner, self.ramp, self.size = inner, Ramp(inner.chart, ramp), inner.size

    def forward(self, x: Tensor) -> Tensor:
        return self.inner(x) / self.ramp(x)

    def clearance(self, x: Tensor) -> Tensor:
        return self.inner.clearance(x)


def _pairs(left: Tensor, right: Tensor) -> Tensor:
    """From (N, m) and (N, k) to (N, m*k). The points run last in memory, as the head's do."""
    return (left.T.contiguous()[:, None] * right.T.contiguous()).flatten(0, 1).T
