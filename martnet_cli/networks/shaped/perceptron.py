"""Layers of tanh, for values and for jets, and the Jacobian of many residuals by the weights."""

from itertools import pairwise

import torch
from torch import Tensor, nn

from martnet_cli.base.random import Random
from martnet_cli.jets.jet import Jet, as_jet
from martnet_cli.jets.tangents import Tangent

Tape = list[tuple[Tensor, Tensor]]
"""The channels that went into each layer's matrix and came out, in the order of the parameters."""
BIAS = 0.3
"""The deviation of the first biases, without which every unit would be odd."""


class Perceptron(nn.Module):
    """A layer's matrix has the bias as its last row. The last one starts at zero.

    Weights are kept in float64, and used in the precision of the inputs.
    """

    def __init__(self, sizes: list[int], random: Random) -> None:
        super().__init__()
        layers = [
            torch.cat([random.normal(a, b) / a**0.5, BIAS * random.normal(1, b)])
            for a, b in pairwise(sizes)
        ]
        layers[-1].zero_()
        self.layers = nn.ParameterList(layers)

    def forward(self, hidden: Tensor, tape: Tape | None = None) -> Tensor:
        """With a `tape`, the weights' derivatives are left to `jacobian`."""
        for index, stored in enumerate(self.layers):
            entering, layer = hidden.tanh() if index else hidden, stored.to(hidden.dtype)
            if tape is None:
                hidden = entering @ layer[:-1] + layer[-1]
            else:
                hidden = _recorded(as_jet(entering), layer.detach(), tape)
        return hidden


def _recorded(entering: Jet, layer: Tensor, tape: Tape) -> Jet:
    """The value, L f and the tangents go through the matrix as one array of channels."""
    parts = [entering.value[None], entering.Lf[None]]
    if entering.tangent.terms:
        parts.append(entering.tangent.array.expand(-1, *entering.shape))
    channels = torch.cat(parts)
    leaving = (channels @ layer[:-1]).requires_grad_()
    tape.append((channels.detach(), leaving))
    value, Lf, slopes = leaving.split([1, 1, len(leaving) - 2])
    value = value.squeeze(0) + layer[-1]
    tangent = Tangent.of(slopes, value.shape) if len(slopes) else Tangent([], value.shape)
    return Jet(value, Lf.squeeze(0), tangent)


def jacobian(residual: Tensor, tape: Tape) -> Tensor:
    """The derivatives (N, weights) of each residual. Points are independent, so one backward pass
    of their sum gives each its own cotangent at every layer. The layer's block is then the sum over
    the channels of the outer products of input and cotangent."""
    outputs = [leaving for _, leaving in tape]
    cotangents = torch.autograd.grad(residual.sum(), outputs, materialize_grads=True)
    blocks = []
    for (entered, _), cotangent in zip(tape, cotangents, strict=True):
        by_matrix = _by_point(entered).mT @ _by_point(cotangent)
        blocks += [by_matrix.flatten(1), _by_point(cotangent[:1]).sum(1)]
    return torch.cat(blocks, 1)


def _by_point(channels: Tensor) -> Tensor:
    """(N, channels times any entries, units)."""
    return channels.transpose(0, 1).flatten(1, -2)
