"""Fitting a feature to a model with time, whatever the feature is."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from martnet_cli.formulas.jet import FeatureJet
from martnet_cli.formulas.operator import Generator
from martnet_cli.networks.chart import Chart
from martnet_cli.networks.features.feature import Entry, Feature
from martnet_cli.networks.features.plain import Plain
from martnet_cli.networks.features.timed import Clock, Ramp
from martnet_cli.paths.timed import in_space


class InSpace(Feature):
    """A function of x alone, at points that have a time too."""

    def __init__(self, chart: Chart, inner: Feature) -> None:
        super().__init__(chart, inner.entry)
        self.inner, self.size = inner, inner.size

    def forward(self, x: Tensor) -> Tensor:
        return self.inner(x[:, :-1])

    def jet(self, x: Tensor, generator: Generator) -> FeatureJet:
        jet = self.inner.jet(x[:, :-1], in_space(generator))
        return FeatureJet(jet.value, pad(jet.gradient, (0, 1)), jet.image)

    def image(self, x: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        return self.inner.image(x[:, :-1], in_space(generator))

    def clearance(self, x: Tensor) -> Tensor:
        return self.inner.clearance(x[:, :-1])


class OverTime(Feature):
    """Each of a column's functions f, times each of a clock's polynomials T.

    The clock has no diffusion, so L(f T) = T L f + f L T.
    """

    def __init__(self, inner: Feature, clock: Entry) -> None:
        super().__init__(inner.chart, inner.entry)
        self.inner, self.clock = inner, Clock(inner.chart, clock)
        self.size = inner.size * self.clock.size

    def forward(self, x: Tensor) -> Tensor:
        return _pairs(self.inner(x), self.clock(x))

    def image(self, x: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        values, images = self.inner.image(x, generator)
        clock, ticks = self.clock.image(x, generator)
        return _pairs(values, clock), _pairs(images, clock).add_(_pairs(values, ticks))

    def mixed(self, x: Tensor, weights: Tensor) -> Tensor:
        return _mixed(self.inner(x).to(weights.dtype), self.clock(x).to(weights.dtype), weights)

    def mixed_image(
        self, x: Tensor, generator: Generator, weights: Tensor
    ) -> tuple[Tensor, Tensor]:
        values, images = self.inner.image(x, generator)
        clock, ticks = self.clock.image(x, generator)
        image = _mixed(images, clock, weights) + _mixed(values, ticks, weights)
        return _mixed(values, clock, weights), image

    def clearance(self, x: Tensor) -> Tensor:
        return self.inner.clearance(x)


class Varying(Feature):
    """Each of a gate's functions f, times each of some polynomials P of x.

    L(f P) = P L f + f L P + grad P . A grad f.
    """

    def __init__(self, inner: Feature, plain: Entry) -> None:
        super().__init__(inner.chart, inner.entry)
        space = Chart(self.domain.space, levels_off=False)
        self.inner, self.plain = inner, InSpace(inner.chart, Plain(space, plain))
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
