"""A sum over times of products of functions of one coordinate each.

That is the form of the solution in a box whose paths move along each axis independently, which
`methods.conditional.separation` finds.
"""

import torch
from torch import Tensor

from martnet_cli.formulas.operator import Generator
from martnet_cli.networks.chart import Chart
from martnet_cli.networks.features.feature import Entry, Feature
from martnet_cli.networks.splines import local_basis, spread_out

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

    def forward(self, x: Tensor) -> Tensor:
        parts = [x] if torch.compiler.is_compiling() else x.split(self.chunk)
        return torch.cat([self._value(part) for part in parts])

    def image(self, x: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        """The diffusion is diagonal, so L acts on one factor at a time."""
        pieces = [slice(start, start + self.chunk) for start in range(0, len(x), self.chunk)]
        values, images = zip(
            *(self._image(x[rows], generator[rows]) for rows in pieces), strict=True
        )
        return torch.cat(values), torch.cat(images)

    def _value(self, x: Tensor) -> Tensor:
        numbers, (splines,) = local_basis(self.knots, self.chart(x), 0)
        value = self.weights[None, None]
        for axis, core in enumerate(self._cores()):
            value = _times(value, _at(core, numbers[:, axis], splines[:, axis]))
        return value.sum(2)

    def _image(self, x: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        numbers, (splines, slopes, bends) = local_basis(self.knots, self.chart(x), 2)
        images = bends * (generator.diffusion.diagonal() / 2 / self.chart.reach**2)[..., None]
        if generator.drift is not None:
            images += slopes * (generator.drift / self.chart.reach)[..., None]
        value = self.weights[None, None]
        image = torch.zeros_like(value)
        for axis, core in enumerate(self._cores()):
            own, moved = (_at(core, numbers[:, axis], part[:, axis]) for part in (splines, images))
            value, image = _times(value, own), _times(image, own) + _times(value, moved)
        return value.sum(2), image.sum(2)

    def _cores(self) -> list[Tensor]:
        parts = self.cores.split([shape.numel() for shape in self._shapes])
        return [part.view(shape) for part, shape in zip(parts, self._shapes, strict=True)]

    def _read_shapes(self) -> None:
        self._shapes = [torch.Size(shape) for shape in self.shapes.tolist()]
        widest = max((shape[1:].numel() for shape in self._shapes), default=1)
        self.size, self.chunk = int(bool(self._shapes)), max(64, NUMBERS_AT_ONCE // widest)


def _at(core: Tensor, numbers: Tensor, splines: Tensor) -> Tensor:
    """(N, rows, columns, times)."""
    matrix = spread_out(numbers, splines, core.shape[0]) @ core.flatten(1)
    return matrix.view(-1, *core.shape[1:])


def _times(row: Tensor, matrix: Tensor) -> Tensor:
    return (row[:, :, None] * matrix).sum(1)
