"""A body and a linear head over its output, the polynomials and the features that are columns.

Gradient descent trains the body, `head`, `axis` and `gate_head`, in float32. If the network is
`gated_only` it leaves `head` and `axis` at zero, so that the output vanishes with the gates. A head
solve adds a `correction` over all columns, in float64, which is dropped whenever descent goes on.
"""

import math
from dataclasses import dataclass
from typing import Any, Literal

import torch
from torch import Tensor, nn

from martnet_cli.base.random import Random
from martnet_cli.jets.generator import Generator
from martnet_cli.jets.jet import Jet, as_jet, value_of
from martnet_cli.jets.noise import coordinates_jet
from martnet_cli.jets.sketch import sketched
from martnet_cli.networks.chart import Chart
from martnet_cli.networks.features.feature import take_stored_shapes
from martnet_cli.networks.features.kinds import Features
from martnet_cli.networks.features.ridges import Ridges
from martnet_cli.networks.leaf import Leaf, points_at_once
from martnet_cli.networks.perceptron import affine, uniform_layer, wide_body
from martnet_cli.networks.polynomials import Polynomials, chebyshev_table, cross_products
from martnet_cli.networks.tape import Tape

Span = Literal["axis", "polynomial", "all"]
"""Leading parts of the head's columns. `axis` is the constant and the one-coordinate polynomials,
`polynomial` adds their products and the features, and `all` adds the body."""


@dataclass(frozen=True)
class Inputs:
    """All that the trained output takes from the points, which can serve many steps: the
    `coordinates` and the `features` that the body sees, the `gates`, and the `axis` polynomials.
    They are all tensors or all jets."""

    coordinates: Tensor
    features: Tensor
    gates: Tensor
    axis: Tensor

    def __getitem__(self, rows: Tensor | slice) -> "Inputs":
        return Inputs(*(part[rows] for part in vars(self).values()))

    @staticmethod
    def values_of(parts: list["Inputs"]) -> "Inputs":
        """At all their points, without any jets. The polynomials keep their points last."""
        columns = zip(*(map(value_of, vars(part).values()) for part in parts), strict=True)
        coordinates, features, gates, axis = columns
        polynomials = torch.cat([part.T for part in axis], 1).T
        return Inputs(torch.cat(coordinates), torch.cat(features), torch.cat(gates), polynomials)


@dataclass(frozen=True)
class _Head:
    """The weights of each group of the head's columns."""

    constant: Tensor
    axis: Tensor
    cross: Tensor
    columns: list[Tensor]
    body: Tensor
    gated: Tensor


class Network(Leaf):
    """The wide network. One without hidden layers is a linear basis."""

    kind = "network"
    gain: Tensor
    seen: Tensor
    """1 for each coordinate that the body is fed as it is, and 0 for the others."""
    damping: Tensor
    correction: Tensor

    def __init__(self, chart: Chart, spec: dict[str, Any], random: Random) -> None:
        super().__init__(chart, spec)
        domain = chart.domain
        self.outputs, self.periodic = spec["outputs"], domain.kind == "torus"
        self.coordinates = Features(chart, spec["features"], "coordinate")
        self.inputs = Features(chart, spec["features"], "input")
        self.gates = Features(chart, spec["features"], "gate")
        self.gated_only: bool = spec["gated_only"]
        self.columns = Features(chart, spec["features"], "column")
        size, degree = domain.dim + self.coordinates.size, spec["degree"]
        products = cross_products(len(chart.active), degree, spec["cross_degree"], self.periodic)
        own = [tuple((chart.active[axis], n) for axis, n in product) for product in products]
        self.polynomials = Polynomials(domain, domain.dim, degree, own)
        self.axis_count = degree * size
        inputs = 2 * size if self.periodic else size + self.inputs.size + self.gates.size
        self.body = wide_body(inputs, spec, random)
        head = uniform_layer(self.body.width, self.outputs, random)
        self.head = nn.Parameter(head.float() * spec["head_scale"])
        self.axis = nn.Parameter(head.new_zeros(self.outputs * degree, size, dtype=torch.float32))
        self.gated_count = (self.body.width + 1) * self.gates.size
        gate_head = torch.zeros_like(self.head[:, :1]).repeat(1, self.gates.size)
        self.gate_head = nn.Parameter(gate_head) if self.gates else None
        # High degrees have large second derivatives, so an optimiser's step must move them less.
        damping = self.polynomials.orders.repeat_interleave(size) ** -2 / size**0.5
        self.register_buffer("damping", damping[:, None], persistent=False)
        self.register_buffer("gain", head.new_tensor(spec["gain"]), persistent=False)
        seen = ~domain.periodic & (self.inputs.of_kind(Ridges) is None)
        self.register_buffer("seen", seen.to(head), persistent=False)
        self.register_buffer("correction", head.new_zeros(self.counts["all"], self.outputs))
        self.corrected = False
        self.register_load_state_dict_pre_hook(take_stored_shapes)  # type: ignore[no-untyped-call]
        self.register_load_state_dict_post_hook(  # type: ignore[no-untyped-call]
            lambda module, _: module.correct(module.correction)
        )

    @property
    def counts(self) -> dict[Span, int]:
        axis = 1 + self.axis_count
        polynomial = axis + self.polynomials.cross_count + self.columns.size
        everything = polynomial + self.body.width + self.gated_count
        return {"axis": axis, "polynomial": polynomial, "all": everything}

    @property
    def at_once(self) -> int:
        width = self.counts["all"] + 4 * sum(self.entry["widths"])
        return points_at_once(max(width, self.domain.dim))

    def values(self, y: Tensor, dtype: torch.dtype) -> Tensor:
        return self.forward(y, dtype).double()

    def drop_solves(self) -> None:
        self.correct(None)

    def clearance(self, x: Tensor) -> Tensor:
        """The distance from the nearest singularity of any feature."""
        return self.gates.clearance(x).minimum(self.columns.clearance(x))

    def recount(self) -> None:
        """Call this when a column has gained or lost functions. It drops the correction."""
        self.correction = self.correction.new_zeros(self.counts["all"], self.outputs)
        self.corrected = False

    def correct(self, correction: Tensor | None) -> None:
        if correction is not None or self.corrected:
            self.correction = (
                torch.zeros_like(self.correction) if correction is None else correction
            )
            self.corrected = bool(self.correction.any())

    @torch.no_grad()
    def commit(self) -> None:
        """Turn the axis part of the correction into trainable weights, and drop the rest."""
        self.head[-1] += self.correction[0]
        moved = self.correction[1 : self.counts["axis"]] / self.damping
        self.axis.add_(moved.T.reshape(self.axis.shape))
        self.correct(None)

    def forward(
        self,
        x: Tensor,
        dtype: torch.dtype = torch.float64,
        frame: Tensor | None = None,
        which: Span = "all",
    ) -> Tensor:
        """The outputs at the points x, which may be a jet. The body's part of that is sketched by
        any `frame`. A solved head is summed over the columns `which` alone."""
        if not self.corrected:
            return self.trained(self.inputs_at(x, dtype), frame)
        basis, head = self.polynomials, self._split(self.weights().to(dtype))
        z, more = self._coordinates(x, dtype)
        table = basis.table(z)
        output = head.constant.expand(x.shape[0], -1)
        if self.axis_count:
            output = output + self._axis(table, more) @ head.axis
        if which == "axis":
            return output
        if basis.cross_count:
            output = output + basis.cross_sum(table, head.cross)
        for column, weights in zip(self.columns.present(), head.columns, strict=True):
            output = output + column.mixed(x, weights)
        if which == "polynomial":
            return output
        coordinates, features, gates = self._body_inputs(x, z, more)
        hidden = self.body.sketched_hidden(coordinates, features, frame)
        output = output + hidden @ head.body
        if not self.gates:
            return output
        return output + _gated(sketched(gates, frame), hidden, head.gated.view(-1, gates.shape[1]))

    def jet(
        self,
        x: Tensor,
        generator: Generator,
        frame: Tensor | None,
        dtype: torch.dtype = torch.float64,
    ) -> Jet:
        """The outputs with the generator applied to them."""
        which = self.features_in_use() if self.corrected else "all"
        return as_jet(self(self.seed(x, generator), dtype, frame, which))

    def seed(self, x: Tensor, generator: Generator) -> Jet:
        """The jet of the points themselves."""
        return coordinates_jet(x, generator, self.chart.domain.coordinates.moving)

    def inputs_at(self, x: Tensor, dtype: torch.dtype) -> Inputs:
        z, more = self._coordinates(x, dtype)
        axis = z[:, :0] if self.gated_only else self._axis(self.polynomials.table(z), more)
        return Inputs(*self._body_inputs(x, z, more), axis)

    def trained(
        self, inputs: Inputs, frame: Tensor | None = None, tape: Tape | None = None
    ) -> Tensor:
        """The outputs without the correction. A tape takes jets whole, and no frame."""
        if tape is None:
            hidden = self.body.sketched_hidden(inputs.coordinates, inputs.features, frame)
        else:
            hidden = self.body.hidden(torch.cat([inputs.coordinates, inputs.features], 1), tape)
        if self.gate_head is not None:
            gated = _gated(sketched(inputs.gates, frame), hidden, self.gate_head, tape)
            if self.gated_only:
                return gated
        output = affine(hidden, self.head, tape)
        if self.axis_count and tape is None:
            output = torch.addmm(output, inputs.axis, self._axis_weights(hidden.dtype))
        elif self.axis_count and tape is not None:
            damped = inputs.axis * self.damping.T.to(hidden.dtype)
            output = output + tape.linear(damped, self.axis, self.axis.detach().view(-1, 1))
        return output if self.gate_head is None else output + gated

    def trained_layers(self) -> list[Tensor]:
        """The weights that `trained` depends on."""
        heads = [] if self.gated_only else [self.head, self.axis]
        layers = [*self.body.layers, *heads, self.gate_head]
        return [layer for layer in layers if layer is not None and layer.numel()]

    def features(
        self, x: Tensor, generator: Generator, frame: Tensor | None, which: Span = "all"
    ) -> tuple[Tensor, Tensor]:
        """The head's columns, and L of them, in float64. The outputs are `columns @ weights()`."""
        x, basis = self.seed(x, generator), self.polynomials
        z, more = self._coordinates(x, x.dtype)
        table = basis.table(z)
        parts = [x.new_ones(len(x), 1), self._axis(table, more)]
        if which != "axis":
            parts += [basis.cross(table)] if basis.cross_count else []
            parts += [column(x) for column in self.columns.present()]
        if which == "all":
            coordinates, features, gates = self._body_inputs(x, z, more)
            parts.append(hidden := self.body.sketched_hidden(coordinates, features, frame))
            if self.gates:
                gates = sketched(gates, frame)
                parts += [(hidden[:, :, None] * gates[:, None]).flatten(1), gates]
        columns = as_jet(torch.cat([as_jet(part).T for part in parts]).T)
        return columns.value, columns.Lf

    def weights(self) -> Tensor:
        head = self.head.detach().double()
        untrained = head.new_zeros(self.counts["polynomial"] - self.counts["axis"], self.outputs)
        trained = [head[-1:], self._axis_weights(torch.float64).detach(), untrained, head[:-1]]
        if self.gate_head is not None:
            trained.append(self.gate_head.detach().double().reshape(-1, 1))
        return torch.cat(trained) + self.correction

    def roughness(self, which: Span) -> Tensor:
        """The squared order of each feature, which is about the size of its second derivative."""
        basis, ones = self.polynomials, self.gain.new_ones
        axis = basis.orders.repeat_interleave(self.axis.shape[1])
        others = 2 * ones(self.columns.size + self.body.width + self.gated_count)
        orders = torch.cat([0 * ones(1), axis, basis.cross_orders, others])
        return orders[: self.counts[which]].square()

    def features_in_use(self) -> Span:
        """The shortest part of the feature vector that the output depends on."""
        weights = self.weights()
        if weights[self.counts["polynomial"] :].any():
            return "all"
        return "polynomial" if weights[self.counts["axis"] :].any() else "axis"

    def _split(self, weights: Tensor) -> "_Head":
        basis, sizes = self.polynomials, [column.size for column in self.columns.present()]
        constant, axis, cross, *columns, body, gated = weights.split(
            [1, self.axis_count, basis.cross_count, *sizes, self.body.width, self.gated_count]
        )
        return _Head(constant, axis, cross, columns, body, gated)

    def _coordinates(self, x: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """The chart's coordinates, and the features that serve as further ones."""
        return self.chart(x).to(dtype), self.coordinates(x).to(dtype)

    def _axis(self, table: Tensor, more: Tensor) -> Tensor:
        """The polynomials of one coordinate each, from the table of the chart's own."""
        if self.coordinates and self.axis_count:
            further = chebyshev_table(more.T.contiguous(), self.polynomials.degree)
            table = torch.cat([table, further], 1)
        return self.polynomials.axis(table)

    def _body_inputs(self, x: Tensor, z: Tensor, more: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The first three parts of `Inputs`. The gates are the last of the features too."""
        gates = self.gates(x).to(z.dtype)
        features = torch.cat([more, self.inputs(x).to(z.dtype), gates], 1)
        if self.periodic:
            angle = math.pi * z
            return self.gain.to(z.dtype) * torch.cat([angle.cos(), angle.sin()], 1), features, gates
        return (self.gain * self.seen).to(z.dtype) * z, features, gates

    def _axis_weights(self, dtype: torch.dtype) -> Tensor:
        return (self.axis.view(self.outputs, len(self.damping)).T * self.damping).to(dtype)


def _gated(gates: Tensor, hidden: Tensor, head: Tensor, tape: Tape | None = None) -> Tensor:
    """The sum over the gates G_k of G_k (hidden @ W_k + b_k), with shape (N, 1)."""
    return (gates * affine(hidden, head, tape)).sum(1, keepdim=True)
