"""u = shift + scale * B(x) * network(x), where B is the model's factor, or 1."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.geometry.domain import Domain
from martnet_cli.networks.model import Model
from martnet_cli.problem.operator import Generator


@dataclass(frozen=True)
class Lift:
    """The product rule: u = shift + factor*v and L u = factor*(generator(v) + rate*v)."""

    generator: Generator
    factor: Tensor
    rate: Tensor

    def __getitem__(self, rows: slice) -> "Lift":
        return Lift(self.generator[rows], self.factor[rows], self.rate[rows])


class Field(Model):
    shift: Tensor
    scale: Tensor

    def __init__(self, domain: Domain, spec: dict[str, Any], random: Random) -> None:
        super().__init__(domain, spec, random)
        self.register_buffer("shift", domain.center.new_zeros(()))
        self.register_buffer("scale", domain.center.new_ones(()))

    def forward(self, x: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
        output: Tensor = self.network(x, dtype).double()
        if self.factor:
            output = output * self.factor(x)
        return self.shift + self.scale * output

    def lift(self, x: Tensor, generator: Generator) -> Lift:
        if not self.factor:
            return Lift(generator, self.scale.expand(len(x)), x.new_zeros(len(x)))
        gradient, image = self.factor.log_derivatives(x, generator)
        pull = generator.diffusion.times(gradient)
        rate = image + (pull * gradient).sum(1) / 2
        return Lift(generator.pushed(pull), self.scale * self.factor(x)[:, 0], rate)

    def lifted(self, lift: Lift, value: Tensor, image: Tensor) -> tuple[Tensor, Tensor]:
        """u and L u from the network's output and image, each of shape (N, 1)."""
        value, image = value[:, 0], image[:, 0]
        return self.shift + lift.factor * value, lift.factor * (image + lift.rate * value)
