"""Eigenfunctions: the ground state is B(x) exp(N(x)), and the others are that times f_k(x).

This form cannot collapse to zero, and its logarithm does not underflow. B is the product of the
factors. In `space`, N is a fixed confinement plus a bounded network, so the state always decays.
The confinement is -q/2 for a quadratic q, or with a `tail` c it is c - sqrt(c^2 + c q), which is
the same near the centre and makes the decay exponential.
"""

import math
from typing import Any

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.geometry.domain import Domain
from martnet_cli.jets.generator import Generator
from martnet_cli.jets.noise import doob_transform
from martnet_cli.networks.features.products import Products
from martnet_cli.networks.model import Model


class Modes(Model):
    """The network's first output is N. `mixing` combines 1 and its other outputs into the f_k."""

    precision: Tensor
    mixing: Tensor
    log_peak: Tensor
    peak: Tensor
    anchors: Tensor
    """Points, and the logarithms of weights with which u^2 there adds up to its integral."""

    def __init__(self, domain: Domain, spec: dict[str, Any], random: Random) -> None:
        super().__init__(domain, spec, random)
        self.confined = domain.kind == "space"
        side = domain.dim if self.confined else 0
        self.register_buffer("precision", domain.center.new_zeros(side, side))
        self.register_buffer("mixing", domain.center.new_ones(spec["outputs"]).diag())
        self.register_buffer("log_peak", domain.center.new_zeros(()))
        self.register_buffer("peak", domain.center.clone())
        self.tail: float | None = spec.get("tail")
        count = spec.get("anchors", 0)
        self.register_buffer("anchors", self.peak.new_zeros(count, domain.dim + 1), count > 0)

    def forward(self, x: Tensor) -> Tensor:
        x = self.domain.wrap(x) if self.domain.glued else x
        if self.terms.size:
            return self.terms(x)
        output = self.network(x)
        ground = (output[:, 0] + self._confinement(x) - self.log_peak).exp()
        for factor in self.factors:
            ground = ground * factor(x)[:, 0]
        return ground[:, None] * (self.ratios(output) @ self.mixing)

    def log_magnitude(self, x: Tensor) -> Tensor:
        x = self.domain.wrap(x) if self.domain.glued else x
        if (products := self.terms.of_kind(Products)) and products.size:
            return products.factors(x).abs().clamp_min(1e-300).log().sum(1)
        output = self.network(x)
        ground = output[:, 0] + self.log_envelope(x) - self.log_peak
        return ground[:, None] + (self.ratios(output) @ self.mixing).abs().log()

    def divide(self, logarithm: float) -> None:
        """All states, by the number with this logarithm."""
        self.log_peak += logarithm
        if (products := self.terms.of_kind(Products)) and products.size:
            products.coefficients *= math.exp(-logarithm / self.domain.dim)

    @torch.no_grad()
    def keep_norm(self, dtype: torch.dtype = torch.float64) -> None:
        """Scale the ground state so that u^2 has the integral 1, if there are anchors."""
        if len(self.anchors):
            terms = 2 * self.log_ground(self.anchors[:, :-1], dtype) + self.anchors[:, -1]
            self.log_peak.copy_(terms.logsumexp(0) / 2)

    def log_ground(self, x: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
        """Up to a constant."""
        return self.network(x, dtype)[:, 0] + self.log_envelope(x)

    def log_squares(self, x: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
        """The logarithm of the sum of all states' squares, up to a constant."""
        output = self.network(x, dtype).double()
        ratios = self.ratios(output) @ self.mixing
        return 2 * (output[:, 0] + self.log_envelope(x)) + ratios.square().sum(1).log()

    @staticmethod
    def ratios(output: Tensor) -> Tensor:
        return torch.cat([torch.ones_like(output[:, :1]), output[:, 1:]], 1)

    def log_envelope(self, x: Tensor) -> Tensor:
        """The part of the logarithm that is not trained."""
        return sum((factor.log(x) for factor in self.factors), self._confinement(x))

    def under_envelope(self, x: Tensor, generator: Generator) -> tuple[Generator, Tensor]:
        """Doob's transform of the generator by the part of the ground state that is not trained."""
        return doob_transform(self.log_envelope, x, generator, self.domain.coordinates.moving)

    def _confinement(self, x: Tensor) -> Tensor:
        if not self.confined:
            return torch.zeros_like(x[:, 0])
        if self.tail is None:
            return -self._quadratic(x) / 2
        return self.tail * (1 - (1 + self._quadratic(x) / self.tail).sqrt())

    def _quadratic(self, x: Tensor) -> Tensor:
        offset = x - self.chart.center
        return ((offset @ self.precision) * offset).sum(1)
