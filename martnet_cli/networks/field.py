"""u = shift + scale * B(x) * network(x) + terms, where B is the model's factor, or 1.

A field may also hold a `Shaped` model, which is then all of u once its training has begun.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.geometry.domain import Domain
from martnet_cli.jets.autograd import differentiate, gradient_of
from martnet_cli.jets.generator import Generator
from martnet_cli.jets.jet import Jet, as_jet, value_of
from martnet_cli.jets.noise import Noise, doob_transform
from martnet_cli.networks.ansatz import Ansatz, Applied
from martnet_cli.networks.model import Model
from martnet_cli.networks.network import Inputs, Span
from martnet_cli.networks.shaped.model import Shaped
from martnet_cli.networks.tape import Tape

MIN_SHAPED_CHUNK = 1024


@dataclass(frozen=True)
class Lift:
    """u = base + factor*v, so L u = L_base + factor*(generator(v) + rate*v)."""

    generator: Generator
    factor: Tensor
    rate: Tensor
    base: Tensor
    L_base: Tensor

    def __getitem__(self, rows: Tensor | slice) -> "Lift":
        parts = (self.factor, self.rate, self.base, self.L_base)
        return Lift(self.generator[rows], *(part[rows] for part in parts))

    def __call__(self, v: Tensor) -> tuple[Tensor, Tensor]:
        """u and L u, from the jet of v under this generator, with shape (N, 1)."""
        value, Lv = as_jet(v).value[:, 0], as_jet(v).Lf[:, 0]
        return self.base + self.factor * value, self.L_base + self.factor * (Lv + self.rate * value)


@dataclass(frozen=True)
class Prepared:
    """All that no weight changes at the points `x`: the `lift`, and the network's `inputs`."""

    x: Tensor
    lift: Lift
    inputs: Inputs

    def __getitem__(self, rows: Tensor | slice) -> "Prepared":
        return Prepared(self.x[rows], self.lift[rows], self.inputs[rows])


def values_alone(u: Tensor) -> Applied:
    """For a condition that takes no derivative of u."""
    return Applied(u, u.new_zeros(()), lambda: u.new_zeros(()))


class Field(Model):
    """Without a shaped model, it is its own `Ansatz`."""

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
    def chunk(self) -> int:
        if self.shaped:
            return min(super().chunk, max(MIN_SHAPED_CHUNK, (1 << 20) // self.shaped.units()))
        return super().chunk

    @property
    def ansatz(self) -> Ansatz:
        """The form of u that is trained."""
        return self.shaped or self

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
        zero = x.new_zeros(len(x))
        seed = self.network.seed(x, generator) if self.terms.size else x
        base = as_jet(sum((term(seed)[:, 0] for term in self.terms.present()), self.shift + zero))
        if not self.factor:
            return Lift(generator, self.scale + zero, zero, base.value, base.Lf)
        pushed, rate = doob_transform(self.factor.log, x, generator, self.domain.coordinates.moving)
        return Lift(pushed, self.scale * self.factor(x)[:, 0], rate, base.value, base.Lf)

    def as_it_stands(self, x: Tensor, generator: Generator | None, frame: Tensor | None) -> Applied:
        """u under any generator: in float64, and with what a head solve has added."""
        if generator is None:
            return values_alone(self(x)[:, 0])
        if shaped := self.in_use:
            return shaped.applied(shaped.prepare(x, generator, torch.float64))
        lift = self.lift(x, generator)
        u, Lu = lift(self.network.jet(x, lift.generator, frame))
        return Applied(u, Lu, lambda: self.gradient(x))

    def gradient(self, x: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
        """grad u at the points, (N, d)."""
        return differentiate(lambda y: self(y, dtype)[:, 0], x)[1]

    def columns(
        self, x: Tensor, generator: Generator, frame: Tensor | None, which: Span
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The derivatives of u by the weights of the head's columns, L of those, u and L u."""
        lift = self.lift(x, generator)
        columns, L_columns = self.network.features(x, lift.generator, frame, which)
        if self.factor:
            L_columns.addcmul_(columns, lift.rate[:, None])
        columns.mul_(lift.factor[:, None])
        L_columns.mul_(lift.factor[:, None])
        weights = self.network.weights()[: columns.shape[1], 0]
        return columns, L_columns, lift.base + columns @ weights, lift.L_base + L_columns @ weights

    def prepare(self, x: Tensor, generator: Generator | None, dtype: torch.dtype) -> Prepared:
        lift = self.lift(x, generator or Generator.derivative_along(torch.zeros_like(x[:1])))
        seed = self.network.seed(x, lift.generator) if generator else x
        return Prepared(x, lift, self.network.inputs_at(seed, dtype))

    def values(self, prepared: Sequence[Prepared], tape: Tape | None = None) -> Sequence[Tensor]:
        """They go through the network together, since a small pass costs what its dispatch does."""
        inputs = Inputs.values_of([part.inputs for part in prepared])
        outputs = value_of(self.network.trained(inputs, None, tape)).squeeze(1).double()
        pairs = zip(prepared, outputs.split([len(part.x) for part in prepared]), strict=True)
        return [torch.addcmul(part.lift.base, part.lift.factor, v) for part, v in pairs]

    def applied(
        self, prepared: Prepared, frame: Tensor | None = None, tape: Tape | None = None
    ) -> Applied:
        v = as_jet(self.network.trained(prepared.inputs, frame, tape))
        gradient = partial(self._trained_gradient, prepared, None if tape is None else v)
        return Applied(*prepared.lift(v), gradient)

    def _trained_gradient(self, prepared: Prepared, taped: Jet | None) -> Tensor:
        """grad u as a function of the weights. A tape sees only the network's jet v, so there the
        weights enter by grad u = grad base + v grad factor + factor grad v."""
        dtype, lift = prepared.inputs.coordinates.dtype, prepared.lift
        if taped is None and torch.is_grad_enabled():
            x = prepared.x.clone().requires_grad_()
            return gradient_of(self(x, dtype), x, keep_graph=True)
        gradient = self.gradient(prepared.x, dtype)
        if taped is None:
            return gradient
        noise = Noise.of(lift.generator, self.domain.coordinates.moving, invertible=True)
        of_v = noise.gradient(as_jet(taped[:, 0]), prepared.x.shape[1])
        if self.factor:
            of_v = of_v + taped.value * differentiate(self.factor.log, prepared.x)[1]
        return gradient + lift.factor[:, None] * (of_v - of_v.detach())

    def trained_layers(self) -> list[Tensor]:
        return self.network.trained_layers()

    def units(self) -> int:
        return sum(max(layer.shape) for layer in self.trained_layers()) + self.network.axis_count
