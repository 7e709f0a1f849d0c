"""The paper's trained eigenvalue."""

import torch
from torch import Tensor, nn

from martnet_cli.base.random import Random
from martnet_cli.networks.perceptron import affine, uniform_layer

LAG = 100


class Eigenvalue(nn.Module):
    """`start` plus a scalar, or plus a (1, d, 1) network with ReLU^9 that is fed the constant 1."""

    history: Tensor

    def __init__(self, network: bool, dim: int, start: float, random: Random) -> None:
        super().__init__()
        self.start = start
        layers = [torch.zeros(1, 1, device=random.device)]
        if network:
            layers = [uniform_layer(1, dim, random), uniform_layer(dim, 1, random)]
        self.layers = nn.ParameterList(layer.float() for layer in layers)
        self.register_buffer("history", torch.zeros(LAG, dtype=torch.float64, device=random.device))

    def forward(self) -> Tensor:
        value: Tensor = self.layers[0]
        if len(self.layers) > 1:
            value = affine(value.sum(0, keepdim=True).relu() ** 9, self.layers[1])
        return self.start + value[0, 0].double()

    def shift_to(self, value: float) -> None:
        self.layers[-1].data[-1] += value - float(self().detach())

    def change(self, value: Tensor, epoch: int) -> Tensor:
        """The squared change over the last 100 epochs. Records this epoch's value."""
        earlier = self.history[epoch % LAG].clone()
        self.history[epoch % LAG] = value.detach()
        return (value - earlier).square() * (epoch >= LAG)
