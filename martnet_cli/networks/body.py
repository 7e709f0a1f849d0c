"""The hidden layers of a network."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar

import torch
from torch import Tensor, nn

from martnet_cli.base.random import Random
from martnet_cli.networks.jet import Jet, affine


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

    @abstractmethod
    def activate_jet(self, z: Jet, activation: str, last: bool) -> Jet:
        """After the `last` layer nothing needs the tangent."""

    def forward(self, hidden: Tensor) -> Tensor:
        for layer, activation in zip(self.layers, self.activations, strict=True):
            hidden = self.activate(affine(hidden, layer.to(hidden.dtype)), activation)
        return hidden

    def jet(self, first_layer: Callable[[Tensor], Jet], dtype: torch.dtype, tangent: bool) -> Jet:
        """`tangent` tells whether that of the last layer is wanted."""
        linear = first_layer
        for index, layer in enumerate(self.layers):
            last = index == len(self.layers) - 1 and not tangent
            hidden = self.activate_jet(linear(layer.to(dtype)), self.activations[index], last)
            linear = hidden.linear
        return hidden
