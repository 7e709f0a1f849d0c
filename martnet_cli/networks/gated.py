"""Gated layers, f(a)*b, whose products let few units express how coordinates couple."""

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.networks.body import ACTIVATIONS, Body


class Gated(Body):
    fan_out = 2

    def initial(self, inputs: int, outputs: int, activation: str, random: Random) -> Tensor:
        bias = random.normal(1, outputs) * (1.0 if activation == "sin" else 0.1)
        return torch.cat([random.normal(inputs, outputs) / inputs**0.5, bias])

    def activate(self, z: Tensor, activation: str) -> Tensor:
        a, b = z.chunk(2, 1)
        return ACTIVATIONS[activation](a) * b
