"""The hidden layers of a network."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar

import torch
from torch import Tensor, nn
from torch.nn import functional

from martnet_cli.base.random import Random
from martnet_cli.jets.sketch import sketched_affine

ACTIVATIONS: dict[str, Callable[[Tensor], Tensor]] = {
    "sin": torch.sin,
    "silu": functional.silu,
    "tanh": torch.tanh,
    "gelu": functional.gelu,
    "gelu_tanh": lambda z: functional.gelu(z, approximate="tanh"),
}


def affine(inputs: Tensor, layer: Tensor) -> Tensor:
    """A layer is one matrix, whose last row is the bias."""
    weight, bias = layer.split([len(layer) - 1, 1])
    return torch.addmm(bias, inputs, weight)


class Body(nn.Module, ABC):
    """Weights are kept in float32, and used in the precision of the inputs."""

    fan_out: ClassVar[int] = 1
    """Linear outputs for each unit of a layer."""

    def __init__(
        self, inputs: int, widths: list[int], activations: list[str], random: Random
    ) -> None:
        super().__init__()
        self.activations, self.width = activations, widths[-1]
        sizes = zip([inputs, *widths], widths, activations, strict=False)
        self.layers = nn.ParameterList(
            self.initial(fan_in, self.fan_out * width, name, random).float()
            for fan_in, width, name in sizes
        )

    @abstractmethod
    def initial(self, inputs: int, outputs: int, activation: str, random: Random) -> Tensor:
        """A layer's matrix of shape (inputs + 1, outputs)."""

    @abstractmethod
    def activate(self, z: Tensor, activation: str) -> Tensor: ...

    def forward(self, coordinates: Tensor, features: Tensor, frame: Tensor | None = None) -> Tensor:
        """The last hidden layer, from inputs (N, d) and (N, e). Any `frame` sketches jets."""
        first, *others = (layer.to(coordinates.dtype) for layer in self.layers)
        z = sketched_affine(coordinates, features, first, frame)
        for layer, activation in zip(others, self.activations, strict=False):
            z = affine(self.activate(z, activation), layer)
        return self.activate(z, self.activations[-1])
