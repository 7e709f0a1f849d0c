"""A body and a linear head over its output, the polynomials and the features that are columns.

Gradient descent trains the body, `head` and `axis`, in float32. A head solve adds a `correction`
over all columns, in float64, which is dropped whenever gradient descent goes on.
"""

from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor, nn

from martnet_cli.base.random import Random
from martnet_cli.networks.body import Body
from martnet_cli.networks.chart import Chart, Coordinates
from martnet_cli.networks.features.feature import take_stored_shapes
from martnet_cli.networks.features.kinds import Features
from martnet_cli.networks.gated import Gated
from martnet_cli.networks.inputs import Inputs, body_inputs
from martnet_cli.networks.jet import affine
from martnet_cli.networks.mlp import Mlp, uniform_layer
from martnet_cli.networks.polynomials import Polynomials, cross_products
from martnet_cli.problem.operator import Generator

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


class Network(nn.Module):
    gain: Tensor
    damping: Tensor
    correction: Tensor

    def __init__(self, chart: Chart, spec: dict[str, Any], random: Random) -> None:
        super().__init__()
        self.chart, domain = chart, chart.domain
        self.outputs, self.periodic = spec["outputs"], domain.kind == "torus"
        self.coordinates = Features(chart, spec["features"], "coordinate")
        self.columns = Features(chart, spec["features"], "column")
        size, degree = domain.dim + self.coordinates.size, spec["degree"]
        products = cross_products(domain.dim, degree, spec["cross_degree"], self.periodic)
        self.polynomials = Polynomials(domain, size, degree, list(products))
        inputs = 2 * size if self.periodic else size
        self.body = BODIES[spec["body"]](inputs, spec["widths"], spec["activations"], random)
        head = uniform_layer(self.body.width, self.outputs, random)
        self.head = nn.Parameter(head.float() * spec["head_scale"])
        self.axis = nn.Parameter(head.new_zeros(self.outputs * degree, size, dtype=torch.float32))
        # High degrees have large second derivatives, so an optimiser's step must move them less.
        damping = self.polynomials.orders.repeat_interleave(size) ** -2 / size**0.5
        self.register_buffer("damping", damping[:, None], persistent=False)
        self.register_buffer("gain", head.new_tensor(spec["gain"]), persistent=False)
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
        return {"axis": axis, "polynomial": polynomial, "all": polynomial + self.body.width}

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
        inputs = body_inputs(coordinates, self.chart.dim, self.periodic, self.gain)
        table = self.polynomials.table(coordinates)
        hidden, axis = self.body(inputs), self.polynomials.axis(table)
        output = self._head(hidden, axis)
        if not self.corrected:
            return output
        parts = [axis, *(column(x).to(dtype) for column in self.columns.present()), hidden]
        if self.polynomials.cross_count:
            parts.insert(1, self.polynomials.cross(table))
        weights = self.correction.to(dtype).split([1, *(part.shape[1] for part in parts)])
        for part, weight in zip(parts, weights[1:], strict=True):
            output = output + part @ weight if part.shape[1] else output
        return output + weights[0]

    def tabulate(self, x: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """The arguments of `value` at these points."""
        coordinates = self._coordinates(x).to(dtype)
        axis = self.polynomials.axis(self.polynomials.table(coordinates))
        return body_inputs(coordinates, self.chart.dim, self.periodic, self.gain), axis

    def prepare(self, x: Tensor, generator: Generator, dtype: torch.dtype) -> Prepared:
        at = self._apply_generator(x, generator)
        table = self.polynomials.table(at.value.to(dtype))
        image, _ = self.polynomials.images(table, at)
        axis, axis_image = (self.polynomials.axis(part) for part in (table, image))
        return Prepared(self._inputs(at, generator, dtype), axis, axis_image)

    def value(self, inputs: Tensor, axis: Tensor) -> Tensor:
        """The output without the correction."""
        return self._head(self.body(inputs), axis)

    def image(self, prepared: Prepared, frame: Tensor | None) -> tuple[Tensor, Tensor]:
        """The output without the correction, and the generator applied to it."""
        first = partial(prepared.inputs.first_layer, frame=frame)
        jet = self.body.jet(first, prepared.axis.dtype)
        head, axis = self.head.to(jet.value.dtype), self._axis_weights(jet.value.dtype)
        value, image = affine(jet.value, head), jet.image @ head[:-1]
        if len(axis):
            value, image = value.addmm(prepared.axis, axis), image.addmm(prepared.axis_image, axis)
        return value, image

    def features(
        self, x: Tensor, generator: Generator, frame: Tensor | None, which: Span = "all"
    ) -> tuple[Tensor, Tensor]:
        """The features and their images, in float64. The output is `features @ weights()`."""
        at = self._apply_generator(x, generator)
        basis = self.polynomials
        table = basis.table(at.value)
        image, first = basis.images(table, at)
        values = [x.new_ones(1, len(x)), basis.axis(table).T]
        images = [x.new_zeros(1, len(x)), basis.axis(image).T]
        if which != "axis" and basis.cross_count:
            values.append(basis.cross(table).T)
            images.append(basis.cross_image(table, image, first, at, generator.diffusion).T)
        for column in self.columns.present() if which != "axis" else []:
            value, image = column.image(x, generator)
            values.append(value.T)
            images.append(image.T)
        if which == "all":
            inputs = self._inputs(at, generator, x.dtype)
            jet = self.body.jet(partial(inputs.first_layer, frame=frame), x.dtype)
            values.append(jet.value.T)
            images.append(jet.image.T)
        return torch.cat(values).T, torch.cat(images).T

    def weights(self) -> Tensor:
        head = self.head.detach().double()
        untrained = head.new_zeros(self.counts["polynomial"] - self.counts["axis"], self.outputs)
        trained = [head[-1:], self._axis_weights(torch.float64).detach(), untrained, head[:-1]]
        return torch.cat(trained) + self.correction

    def roughness(self, which: Span) -> Tensor:
        """The squared order of each feature, which is about the size of its second derivative."""
        basis, ones = self.polynomials, self.gain.new_ones
        axis = basis.orders.repeat_interleave(basis.size)
        others = 2 * ones(self.columns.size + self.body.width)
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
        values, images = self.features(x, generator, frame, self.features_in_use())
        weights = self.weights()[: values.shape[1]]
        return values @ weights, images @ weights

    def _coordinates(self, x: Tensor) -> Tensor:
        own: Tensor = self.chart(x)
        return torch.cat([own, self.coordinates(x)], 1) if self.coordinates else own

    def _apply_generator(self, x: Tensor, generator: Generator) -> Coordinates:
        at = self.chart.apply_generator(x, generator)
        if not self.coordinates:
            return at
        jet = self.coordinates.jet(x, generator)
        return at.extended(jet.value, jet.gradient, jet.image, generator.diffusion)

    def _inputs(self, at: Coordinates, generator: Generator, dtype: torch.dtype) -> Inputs:
        return Inputs.build(at, generator.diffusion, self.periodic, self.gain, dtype)

    def _axis_weights(self, dtype: torch.dtype) -> Tensor:
        return (self.axis.view(self.outputs, len(self.damping)).T * self.damping).to(dtype)

    def _head(self, hidden: Tensor, axis: Tensor) -> Tensor:
        output = affine(hidden, self.head.to(hidden.dtype))
        return output.addmm(axis, self._axis_weights(hidden.dtype)) if axis.shape[1] else output
