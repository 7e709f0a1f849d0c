"""A plain network, with torch's usual initial weights."""

from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.networks.body import ACTIVATIONS, Body


def uniform_layer(inputs: int, outputs: int, random: Random) -> Tensor:
    layer: Tensor = (2 * random.uniform(inputs + 1, outputs) - 1) / inputs**0.5
    return layer


class Mlp(Body):
    def initial(self, inputs: int, outputs: int, activation: str, random: Random) -> Tensor:
        return uniform_layer(inputs, outputs, random)

    def activate(self, z: Tensor, activation: str) -> Tensor:
        return ACTIVATIONS[activation](z)
