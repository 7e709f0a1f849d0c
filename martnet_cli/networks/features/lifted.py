"""Fitting a feature to a model with time or with ranges, whatever the feature is."""

import torch
from torch import Tensor

from martnet_cli.formulas.jet import FeatureJet
from martnet_cli.formulas.operator import Generator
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

    def jet(self, x: Tensor, generator: Generator) -> FeatureJet:
        jet = self.inner.jet(x[:, self.axes], generator.restricted(self.axes))
        gradient = jet.gradient.new_zeros(*jet.gradient.shape[:2], x.shape[1])
        gradient[..., self.axes] = jet.gradient
        return FeatureJet(jet.value, gradient, jet.image)

    def image(self, x: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        return self.inner.image(x[:, self.axes], generator.restricted(self.axes))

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
        return self.inner(self._slowed(x))

    def image(self, x: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        assert generator.drift is not None
        drift = generator.drift.expand_as(x)
        drift = with_time(drift[:, :-1], drift[:, -1] * self.share(x)[:, 0])
        return self.inner.image(self._slowed(x), Generator(generator.diffusion, drift))

    def clearance(self, x: Tensor) -> Tensor:
        return self.inner.clearance(x)

    def _slowed(self, x: Tensor) -> Tensor:
        return with_time(x[:, :-1], self.given + (x[:, -1] - self.given) * self.share(x)[:, 0])


class Modulated(Feature):
    """Each of a column's functions f, times each of the `outer` ones T: polynomials of a clock, or
    of the parameters.

    Those have no diffusion, so L(f T) = T L f + f L T.
    """

    def __init__(self, inner: Feature, outer: Feature) -> None:
        super().__init__(inner.chart, inner.entry)
        self.inner, self.outer = inner, outer
        self.size = inner.size * outer.size

    def forward(self, x: Tensor) -> Tensor:
        return _pairs(self.inner(x), self.outer(x))

    def image(self, x: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        values, images = self.inner.image(x, generator)
        outer, ticks = self.outer.image(x, generator)
        return _pairs(values, outer), _pairs(images, outer).add_(_pairs(values, ticks))

    def mixed(self, x: Tensor, weights: Tensor) -> Tensor:
        return _mixed(self.inner(x).to(weights.dtype), self.outer(x).to(weights.dtype), weights)

    def mixed_image(
        self, x: Tensor, generator: Generator, weights: Tensor
    ) -> tuple[Tensor, Tensor]:
        values, images = self.inner.image(x, generator)
        outer, ticks = self.outer.image(x, generator)
        image = _mixed(images, outer, weights) + _mixed(values, ticks, weights)
        return _mixed(values, outer, weights), image

    def clearance(self, x: Tensor) -> Tensor:
        return self.inner.clearance(x)


class Varying(Feature):
    """Each of a gate's functions f, times each of some polynomials P of x.

    L(f P) = P L f + f L P + grad P . A grad f.
    """

    def __init__(self, inner: Feature, plain: Entry) -> None:
        super().__init__(inner.chart, inner.entry)
        space = Chart(self.domain.space, levels_off=False)
        self.inner = inner
        self.plain = Partial(inner.chart, Plain(space, plain), list(range(space.dim)))
        self.size = inner.size * self.plain.size

    def forward(self, x: Tensor) -> Tensor:
        return _pairs(self.inner(x), self.plain(x))

    def image(self, x: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        gates, (values, images) = self.inner.jet(x, generator), self.plain.image(x, generator)
        image = _pairs(gates.image, values).add_(_pairs(gates.value, images))
        pulls = generator.diffusion.times(gates.gradient)
        for axis, unit in enumerate(torch.eye(x.shape[1], device=x.device).to(x)[:-1]):
            slopes = self.plain.image(x, Generator.derivative_along(unit.expand_as(x)))[1]
            image += _pairs(pulls[..., axis], slopes)
        return _pairs(gates.value, values), image

    def clearance(self, x: Tensor) -> Tensor:
        return self.inner.clearance(x)


class Unramped(Feature):
    """A column f over the ramp R that will multiply it, for an f that vanishes at the given end.

    With g = grad log R, R L(f/R) = L f - A g . grad f + (g . A g/2 - L log R) f.
    """

    def __init__(self, inner: Feature, ramp: Entry) -> None:
        super().__init__(inner.chart, inner.entry)
        self.inner, self.ramp, self.size = inner, Ramp(inner.chart, ramp), inner.size

    def forward(self, x: Tensor) -> Tensor:
        return self.inner(x) / self.ramp(x)

    def image(self, x: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        gradient, of_log = self.ramp.log_derivatives(x, generator)
        pull = generator.diffusion.times(gradient)
        values, images = self.inner.image(x, generator.pushed(-pull))
        rate, ramp = (pull * gradient).sum(1) / 2 - of_log, self.ramp(x)
        return values / ramp, torch.addcmul(images, values, rate[:, None]) / ramp

    def clearance(self, x: Tensor) -> Tensor:
        return self.inner.clearance(x)


def _pairs(left: Tensor, right: Tensor) -> Tensor:
    """From (N, m) and (N, k) to (N, m*k). The points run last in memory, as the head's do."""
    return (left.T.contiguous()[:, None] * right.T.contiguous()).flatten(0, 1).T


def _mixed(left: Tensor, right: Tensor, weights: Tensor) -> Tensor:
    """`_pairs(left, right) @ weights`, without making the pairs."""
    partly = left @ weights.reshape(left.shape[1], -1)
    return (partly.unflatten(1, (right.shape[1], -1)) * right[:, :, None]).sum(1)
