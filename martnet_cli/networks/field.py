"""u = shift + scale * B(x) * network(x) + terms, where B is the model's factor, or 1.

A field may also hold a `Shaped` model, which is then all of u once its training has begun.
"""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.geometry.domain import Domain
from martnet_cli.jets.generator import Generator
from martnet_cli.jets.jet import as_jet
from martnet_cli.jets.noise import doob_transform
from martnet_cli.networks.model import Model
from martnet_cli.networks.shaped.model import Shaped


@dataclass(frozen=True)
class Lift:
    """u = base + factor*v, so L u = L_base + factor*(generator(v) + rate*v)."""

    generator: Generator
    factor: Tensor
    rate: Tensor
    base: Tensor
    L_base: Tensor

    def __getitem__(self, rows: slice) -> "Lift":
        parts = (self.factor, self.rate, self.base, self.L_base)
        return Lift(self.generator[rows], *(part[rows] for part in parts))

    def __call__(self, v: Tensor) -> tuple[Tensor, Tensor]:
        """u and L u, from the jet of v under this generator, with shape (N, 1)."""
        value, Lv = as_jet(v).value[:, 0], as_jet(v).Lf[:, 0]
        return self.base + self.factor * value, self.L_base + self.factor * (Lv + self.rate * value)


class Field(Model):
    shift: Tensor
    scale: Tensor

    def __init__(self, domain: Domain, spec: dict[str, Any], random: Random) -> None:
        super().__init__(domain, spec, random)
        self.register_buffer("shift", domain.center.new_zeros(()))
        self.register_buffer("scale", domain.center.new_ones(()))
        self.shaped = Shaped(domain, spec["shaped"], random) if spec.get("shaped") else None

    @property
    def in_use(self) -> Shaped | None:
        return self.shaped if self.shaped and self.shaped.has_begun else None

    @property
    def holds_walls(self) -> bool:
        return self.in_use.spec["holds_walls"] if self.in_use else super().holds_walls

    @property
    def is_relative(self) -> bool:
        """Whether its errors are in proportion to u."""
        return bool(self.in_use and self.in_use.spec["relative"])

    @property
    def is_rough(self) -> bool:
        """Whether it has sharp parts at the walls."""
        return bool(self.network.gates or self.shaped)

    def clearance(self, x: Tensor) -> Tensor:
        """The distance from where it is singular, over the domain's size."""
        return (self.shaped or self.network).clearance(x)

    def forward(self, x: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
        if shaped := self.in_use:
            return shaped(x)
        x = self.domain.wrap(x) if self.domain.glued else x
        output: Tensor = self.network(x, dtype).double()
        if self.factor:
            output = output * self.factor(x)
        return sum((term(x) for term in self.terms.present()), self.shift + self.scale * output)

    def lift(self, x: Tensor, generator: Generator) -> Lift:
        zero, seed = x.new_zeros(len(x)), self.network.seed(x, generator)
        base = as_jet(sum((term(seed)[:, 0] for term in self.terms.present()), self.shift + zero))
        if not self.factor:
            return Lift(generator, self.scale + zero, zero, base.value, base.Lf)
        pushed, rate = doob_transform(self.factor.log, x, generator, self.domain.coordinates.moving)
        return Lift(pushed, self.scale * self.factor(x)[:, 0], rate, base.value, base.Lf)
