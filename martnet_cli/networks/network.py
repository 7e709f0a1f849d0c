"""A body and a linear head over its output, the polynomials and the features that are columns.

Gradient descent trains the body, `head`, `axis` and `gate_head`, in float32. If the network is
`gated_only` it leaves `head` and `axis` at zero, so that the output vanishes with the gates. A head
solve adds a `correction` over all columns, in float64, which is dropped whenever descent goes on.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor, nn

from martnet_cli.base.random import Random
from martnet_cli.formulas.operator import Generator
from martnet_cli.networks.body import Body
from martnet_cli.networks.chart import Chart, Coordinates
from martnet_cli.networks.features.feature import take_stored_shapes
from martnet_cli.networks.features.kinds import Features
from martnet_cli.networks.features.ridges import Ridges
from martnet_cli.networks.gated import Gated
from martnet_cli.networks.gating import gated_columns, gated_image, gated_value
from martnet_cli.networks.inputs import Inputs, body_inputs
from martnet_cli.networks.jet import Jet, affine
from martnet_cli.networks.mlp import Mlp, uniform_layer
from martnet_cli.networks.polynomials import Polynomials, cross_products

BODIES: dict[str, type[Body]] = {"gated": Gated, "mlp": Mlp}
Span = Literal["axis", "polynomial", "all"]
"""Leading parts of the head's columns. `axis` is the constant and the one-coordinate polynomials,
`polynomial` adds their products and the features, and `all` adds the body."""


@dataclass(frozen=True)
class Prepared:
    """All of `Network.image` that does not depend on the weights, so it can serve many steps."""

    inputs: Inputs
    axis: Tensor
    axis_image: Tensor

    def __getitem__(self, rows: slice) -> "Prepared":
        return Prepared(self.inputs[rows], self.axis[rows], self.axis_image[rows])


@dataclass(frozen=True)
class _Head:
    """The weights of each group of the head's columns."""

    constant: Tensor
    axis: Tensor
    cross: Tensor
    columns: list[Tensor]
    body: Tensor
    gated: Tensor


class Network(nn.Module):
    gain: Tensor
    seen: Tensor
    """1 for each coordinate that the body is fed as it is, and 0 for the others."""
    damping: Tensor
    correction: Tensor

    def __init__(self, chart: Chart, spec: dict[str, Any], random: Random) -> None:
        super().__init__()
        self.chart, domain = chart, chart.domain
        self.outputs, self.periodic = spec["outputs"], domain.kind == "torus"
        self.coordinates = Features(chart, spec["features"], "coordinate")
        self.inputs = Features(chart, spec["features"], "input")
        self.gates = Features(chart, spec["features"], "gate")
        self.gated_only: bool = spec["gated_only"]
        self.columns = Features(chart, spec["features"], "column")
        size, degree = domain.dim + self.coordinates.size, spec["degree"]
        products = cross_products(len(chart.active), degree, spec["cross_degree"], self.periodic)
        own = [tuple((chart.active[axis], n) for axis, n in product) for product in products]
        self.polynomials = Polynomials(domain, size, degree, own)
        inputs = 2 * size if self.periodic else size + self.inputs.size + self.gates.size
        self.body = BODIES[spec["body"]](inputs, spec["widths"], spec["activations"], random)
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
        axis = 1 + self.polynomials.axis_count
        polynomial = axis + self.polynomials.cross_count + self.columns.size
        everything = polynomial + self.body.width + self.gated_count
        return {"axis": axis, "polynomial": polynomial, "all": everything}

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

    def forward(self, x: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
        coordinates = self._coordinates(x).to(dtype)
        if not self.corrected:
            return self.value(*self._tabulate(x, coordinates))
        basis, head = self.polynomials, self._split(self.weights().to(dtype))
        table, inputs = basis.table(coordinates), self._body_inputs(x, coordinates)
        hidden, output = self.body(inputs), head.constant
        if basis.cross_count:
            output = output + basis.cross_sum(table, head.cross)
        if basis.axis_count:
            output = output + basis.axis(table) @ head.axis
        for column, weights in zip(self.columns.present(), head.columns, strict=True):
            output = output + column.mixed(x, weights)
        return self._add_gated(output + hidden @ head.body, inputs, hidden, head.gated)

    def tabulate(self, x: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """The arguments of `value` at these points."""
        return self._tabulate(x, self._coordinates(x).to(dtype))

    def prepare(self, x: Tensor, generator: Generator, dtype: torch.dtype) -> Prepared:
        at = self._apply_generator(x, generator)
        inputs = self._inputs(x, at, generator, dtype)
        if self.gated_only:
            return Prepared(inputs, inputs.value[:, :0], inputs.value[:, :0])
        table = self.polynomials.table(at.value.to(dtype))
        image, _ = self.polynomials.images(table, at)
        return Prepared(inputs, self.polynomials.axis(table), self.polynomials.axis(image))

    def value(self, inputs: Tensor, axis: Tensor) -> Tensor:
        """The output without the correction."""
        hidden = self.body(inputs)
        output = None if self.gated_only else self._head(hidden, axis)
        return self._add_gated(output, inputs, hidden, self.gate_head)

    def image(self, prepared: Prepared, frame: Tensor | None) -> tuple[Tensor, Tensor]:
        """The output without the correction, and the generator applied to it."""
        dtype, jet = prepared.axis.dtype, self._body_jet(prepared.inputs, frame)
        if self.gate_head is not None:
            gates = prepared.inputs.last(self.gates.size, frame)
            gated = gated_image(gates, jet, self.gate_head.to(dtype))
            if self.gated_only:
                return gated
        head, axis = self.head.to(dtype), self._axis_weights(dtype)
        value, image = affine(jet.value, head), jet.image @ head[:-1]
        if len(axis):
            value, image = value.addmm(prepared.axis, axis), image.addmm(prepared.axis_image, axis)
        return (value, image) if self.gate_head is None else (value + gated[0], image + gated[1])

    def features(
        self, x: Tensor, generator: Generator, frame: Tensor | None, which: Span = "all"
    ) -> tuple[Tensor, Tensor]:
        """The head's columns and their images, in float64. The output is `columns @ weights()`."""
        at = self._apply_generator(x, generator)
        parts = self._polynomial_features(x, at, generator, which)
        if which != "axis":
            parts += [column.image(x, generator) for column in self.columns.present()]
        if which == "all":
            inputs = self._inputs(x, at, generator, x.dtype)
            jet = self._body_jet(inputs, frame)
            parts.append((jet.value, jet.image))
            if self.gates:
                parts.append(gated_columns(inputs.last(self.gates.size, frame), jet))
        values, images = (torch.cat([part.T for part in own]).T for own in zip(*parts, strict=True))
        return values, images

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
        axis = basis.orders.repeat_interleave(basis.size)
        others = 2 * ones(self.columns.size + self.body.width + self.gated_count)
        orders = torch.cat([0 * ones(1), axis, basis.cross_orders, others])
        return orders[: self.counts[which]].square()

    def features_in_use(self) -> Span:
        """The shortest part of the feature vector that the output depends on."""
        weights = self.weights()
        if weights[self.counts["polynomial"] :].any():
            return "all"
        return "polynomial" if weights[self.counts["axis"] :].any() else "axis"

    def exact_image(
        self, x: Tensor, generator: Generator, frame: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """`image` in float64 with the correction."""
        if not self.corrected:
            return self.image(self.prepare(x, generator, torch.float64), frame)
        at, which = self._apply_generator(x, generator), self.features_in_use()
        head, parts = self._split(self.weights()), list[tuple[Tensor, Tensor]]()
        polynomials = self._polynomial_features(x, at, generator, which)
        for (values, images), weights in zip(
            polynomials, (head.constant, head.axis, head.cross), strict=False
        ):
            parts.append((values @ weights, images @ weights))
        if which != "axis":
            for column, weights in zip(self.columns.present(), head.columns, strict=True):
                parts.append(column.mixed_image(x, generator, weights))
        if which == "all":
            inputs = self._inputs(x, at, generator, x.dtype)
            jet = self._body_jet(inputs, frame)
            parts.append((jet.value @ head.body, jet.image @ head.body))
            if self.gates:
                gates = inputs.last(self.gates.size, frame)
                parts.append(gated_image(gates, jet, head.gated.view(-1, self.gates.size)))
        value, image = (torch.stack(own).sum(0) for own in zip(*parts, strict=True))
        return value, image

    def _split(self, weights: Tensor) -> "_Head":
        basis, sizes = self.polynomials, [column.size for column in self.columns.present()]
        constant, axis, cross, *columns, body, gated = weights.split(
            [1, basis.axis_count, basis.cross_count, *sizes, self.body.width, self.gated_count]
        )
        return _Head(constant, axis, cross, columns, body, gated)

    def _polynomial_features(
        self, x: Tensor, at: Coordinates, generator: Generator, which: Span
    ) -> list[tuple[Tensor, Tensor]]:
        """The constant, the axis features and any cross features, each with its images."""
        basis = self.polynomials
        table = basis.table(at.value)
        image, first = basis.images(table, at)
        parts = [
            (x.new_ones(len(x), 1), x.new_zeros(len(x), 1)),
            (basis.axis(table), basis.axis(image)),
        ]
        if which != "axis" and basis.cross_count:
            crossed = basis.cross_image(table, image, first, at, generator.diffusion)
            parts.append((basis.cross(table), crossed))
        return parts

    def _coordinates(self, x: Tensor) -> Tensor:
        own: Tensor = self.chart(x)
        return torch.cat([own, self.coordinates(x)], 1) if self.coordinates else own

    def _apply_generator(self, x: Tensor, generator: Generator) -> Coordinates:
        at = self.chart.apply_generator(x, generator)
        if not self.coordinates:
            return at
        jet = self.coordinates.jet(x, generator)
        return at.extended(jet.value, jet.gradient, jet.image, generator.diffusion)

    def _tabulate(self, x: Tensor, coordinates: Tensor) -> tuple[Tensor, Tensor]:
        inputs = self._body_inputs(x, coordinates)
        if self.gated_only:
            return inputs, inputs[:, :0]
        return inputs, self.polynomials.axis(self.polynomials.table(coordinates))

    def _body_inputs(self, x: Tensor, coordinates: Tensor) -> Tensor:
        for features in filter(None, (self.inputs, self.gates)):
            coordinates = torch.cat([coordinates, features(x).to(coordinates.dtype)], 1)
        return body_inputs(coordinates, self.chart.dim, self.periodic, self.gain, self.seen)

    def _inputs(
        self, x: Tensor, at: Coordinates, generator: Generator, dtype: torch.dtype
    ) -> Inputs:
        for features in filter(None, (self.inputs, self.gates)):
            jet = features.jet(x, generator)
            at = at.extended(jet.value, jet.gradient, jet.image, generator.diffusion)
        return Inputs.build(at, generator.diffusion, self.periodic, self.gain, self.seen, dtype)

    def _body_jet(self, inputs: Inputs, frame: Tensor | None) -> Jet:
        first = partial(inputs.first_layer, frame=frame)
        return self.body.jet(first, inputs.value.dtype, tangent=bool(self.gates))

    def _add_gated(
        self, output: Tensor | None, inputs: Tensor, hidden: Tensor, head: Tensor | None
    ) -> Tensor:
        if head is None or not self.gates:
            assert output is not None
            return output
        count = self.gates.size
        gated = gated_value(inputs[:, -count:], hidden, head.to(hidden.dtype).view(-1, count))
        return gated if output is None else output + gated

    def _axis_weights(self, dtype: torch.dtype) -> Tensor:
        return (self.axis.view(self.outputs, len(self.damping)).T * self.damping).to(dtype)

    def _head(self, hidden: Tensor, axis: Tensor) -> Tensor:
        output = affine(hidden, self.head.to(hidden.dtype))
        return output.addmm(axis, self._axis_weights(hidden.dtype)) if axis.shape[1] else output
