"""A sum over times of products of functions of one coordinate each.

That is the form of the solution in a box whose paths move along each axis independently, which
`methods.conditional.separation` finds.
"""

from functools import partial

import torch
from torch import Tensor

from martnet_cli.jets.shortcuts import linear, multilinear
from martnet_cli.networks.chart import Chart
from martnet_cli.networks.features.feature import Entry, Feature
from martnet_cli.networks.splines import splines_at, spread_out

NUMBERS_AT_ONCE = 500_000


class Separated(Feature):
    """The sum over k of weights[k] * C_0(x_0, t_k) @ C_1(x_1, t_k) @ ... @ C_d-1(x_d-1, t_k).

    Each C is a small matrix of splines: one row for the first axis, and one column for the last.
    `cores` has their coefficients end to end, and a row of `shapes` is (splines, rows, columns,
    times).
    """

    kind, role = "separated", "term"
    knots: Tensor
    cores: Tensor
    shapes: Tensor
    weights: Tensor

    @classmethod
    def none_yet(cls) -> Entry:
        return {"kind": cls.kind}

    def __init__(self, chart: Chart, entry: Entry) -> None:
        super().__init__(chart, entry)
        for name in ("knots", "cores", "weights"):
            self.register_buffer(name, chart.center.new_zeros(0))
        self.register_buffer("shapes", chart.center.new_zeros(0, dtype=torch.long))
        self._read_shapes()
        self.register_load_state_dict_post_hook(  # type: ignore[no-untyped-call]
            lambda module, _: module._read_shapes()
        )

    def fill(self, knots: list[Tensor], cores: list[Tensor], weights: Tensor) -> None:
        padded = torch.nn.utils.rnn.pad_sequence(knots, batch_first=True, padding_value=1.0)
        self.knots, self.weights = padded.to(self.knots), weights.to(self.weights)
        self.cores = torch.cat([core.flatten() for core in cores]).to(self.cores)
        self.shapes = self.shapes.new_tensor([core.shape for core in cores])
        self._read_shapes()

    def drop_solves(self) -> None:
        if self.size:
            empty = {name: own.new_zeros(0) for name, own in self.state_dict().items()}
            self.load_state_dict(empty)

    def forward(self, x: Tensor) -> Tensor:
        """It is 0 until it has been filled."""
        if not self.size:
            return x.new_zeros(x.shape[0], 1)
        parts = [x] if torch.compiler.is_compiling() else x.split(self.chunk)
        return torch.cat([self._value(part) for part in parts])

    def _value(self, x: Tensor) -> Tensor:
        numbers, splines = splines_at(self.knots, self.chart(x))
        return multilinear(partial(self._train, numbers), splines)

    def _train(self, numbers: Tensor, splines: Tensor) -> Tensor:
        """The product of the cores, from each axis's splines (N, d, degree + 1)."""
        value = self.weights[None, None]
        for axis, core in enumerate(self._cores()):
            spread = partial(spread_out, numbers[:, axis], count=core.shape[0])
            matrix = linear(spread, splines[:, axis]) @ core.flatten(1)
            value = (value[:, :, None] * matrix.unflatten(1, core.shape[1:])).sum(1)
        return value.sum(2)

    def _cores(self) -> list[Tensor]:
        parts = self.cores.split([shape.numel() for shape in self._shapes])
        return [part.view(shape) for part, shape in zip(parts, self._shapes, strict=True)]

    def _read_shapes(self) -> None:
        self._shapes = [torch.Size(shape) for shape in self.shapes.tolist()]
        widest = max((shape[1:].numel() for shape in self._shapes), default=1)
        self.size, self.chunk = int(bool(self._shapes)), max(64, NUMBERS_AT_ONCE // widest)
