"""A generator applied to u = base + factor * v, where v is the wide network.

Doob's transform takes the factor into the generator, so v and the columns of its head need no
tangent, and the network's body can be sketched.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from martnet_cli.jets.autograd import differentiate, gradient_of
from martnet_cli.jets.generator import Generator
from martnet_cli.jets.jet import Jet, as_jet, value_of
from martnet_cli.jets.noise import Noise, coordinates_jet
from martnet_cli.networks.applied import Applied
from martnet_cli.networks.model import Model
from martnet_cli.networks.network import Inputs, Network, Span
from martnet_cli.networks.tape import Tape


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


class Affine:
    """The `Ansatz` of a wide network, which also gives the columns for a head solve."""

    def __init__(self, model: Model) -> None:
        self.model, self.moving = model, model.domain.coordinates.moving

    def lift(self, x: Tensor, generator: Generator) -> Lift:
        base, (pushed, rate) = (
            self._jet("base", x, generator),
            self.model.under_factor(x, generator),
        )
        return Lift(pushed, self.model.scalar("factor", x), rate, base.value, base.Lf)

    def _jet(self, tree: str, x: Tensor, generator: Generator) -> Jet:
        return as_jet(self.model.scalar(tree, coordinates_jet(x, generator, self.moving)))

    def as_it_stands(self, x: Tensor, generator: Generator, frame: Tensor | None) -> Applied:
        """A direct solver's model may have no network, and then all of u is its base."""
        if network := self.model.leaf(Network):
            lift = self.lift(x, generator)
            u, Lu = lift(network.jet(x, lift.generator, frame))
        else:
            jet = self._jet("u", x, generator)
            u, Lu = jet.value, jet.Lf
        return Applied(u, Lu, lambda: self.model.gradient(x))

    def columns(
        self, x: Tensor, generator: Generator, frame: Tensor | None, which: Span
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The derivatives of u by the weights of the head's columns, L of those, u and L u."""
        lift, network = self.lift(x, generator), self.model.network
        columns, L_columns = network.features(x, lift.generator, frame, which)
        if "log_factor" in self.model.trees:
            L_columns.addcmul_(columns, lift.rate[:, None])
        columns.mul_(lift.factor[:, None])
        L_columns.mul_(lift.factor[:, None])
        weights = network.weights()[: columns.shape[1], 0]
        return columns, L_columns, lift.base + columns @ weights, lift.L_base + L_columns @ weights

    def prepare(self, x: Tensor, generator: Generator | None, dtype: torch.dtype) -> Prepared:
        lift = self.lift(x, generator or Generator.derivative_along(torch.zeros_like(x[:1])))
        seed = coordinates_jet(x, lift.generator, self.moving) if generator else x
        return Prepared(x, lift, self.model.network.inputs_at(seed, dtype))

    def values(self, prepared: Sequence[Prepared], tape: Tape | None = None) -> Sequence[Tensor]:
        """They go through the network together, since a small pass costs what its dispatch does."""
        inputs = Inputs.values_of([part.inputs for part in prepared])
        outputs = value_of(self.model.network.trained(inputs, None, tape)).squeeze(1).double()
        pairs = zip(prepared, outputs.split([len(part.x) for part in prepared]), strict=True)
        return [torch.addcmul(part.lift.base, part.lift.factor, v) for part, v in pairs]

    def applied(
        self, prepared: Prepared, frame: Tensor | None = None, tape: Tape | None = None
    ) -> Applied:
        v = as_jet(self.model.network.trained(prepared.inputs, frame, tape))
        gradient = partial(self._trained_gradient, prepared, None if tape is None else v)
        return Applied(*prepared.lift(v), gradient)

    def _trained_gradient(self, prepared: Prepared, taped: Jet | None) -> Tensor:
        """grad u as a function of the weights. A tape sees only the network's jet v, so there the
        weights enter by grad u = grad base + v grad factor + factor grad v."""
        model, dtype, lift = self.model, prepared.inputs.coordinates.dtype, prepared.lift
        if taped is None and torch.is_grad_enabled():
            x = prepared.x.clone().requires_grad_()
            return gradient_of(model(x, dtype), x, keep_graph=True)
        gradient = model.gradient(prepared.x, dtype)
        if taped is None:
            return gradient
        noise = Noise.of(lift.generator, self.moving, invertible=True)
        of_v = noise.gradient(as_jet(taped[:, 0]), prepared.x.shape[1])
        if "log_factor" in model.trees:
            of_log = differentiate(partial(model.scalar, "log_factor"), prepared.x)[1]
            of_v = of_v + taped.value * of_log
        return gradient + lift.factor[:, None] * (of_v - of_v.detach())

    def trained_layers(self) -> list[Tensor]:
        return self.model.network.trained_layers()

    def units(self) -> int:
        widths = sum(max(layer.shape) for layer in self.trained_layers())
        return widths + self.model.network.axis_count
