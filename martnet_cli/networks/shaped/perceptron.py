"""Layers of tanh, for values and for stacks, and the Jacobian of many residuals by the weights."""

from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

from martnet_cli.base.random import Random
from martnet_cli.formulas import ito

Tape = list[tuple[Tensor, Tensor]]
"""The stacks that went into each layer's matrix and came out, in the order of the parameters."""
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

    def forward(self, hidden: Tensor) -> Tensor:
        for index, layer in enumerate(self.layers):
            hidden = (hidden.tanh() if index else hidden) @ layer[:-1] + layer[-1]
        return hidden

    def stack(self, hidden: Tensor, tape: Tape | None) -> Tensor:
        for index, layer in enumerate(self.layers):
            entering = ito.chain(hidden, ito.tanh) if index else hidden
            hidden = _Affine.apply(entering, layer.to(hidden.dtype))  # type: ignore[no-untyped-call]
            if tape is not None:
                tape.append((entering.detach(), hidden))
        return hidden


class _Affine(torch.autograd.Function):
    """The bias goes to the value alone. The weights' derivatives are left to `jacobian`."""

    @staticmethod
    def forward(ctx: Any, stack: Tensor, layer: Tensor) -> Tensor:
        result = stack @ layer[:-1]
        result[ito.VALUE] += layer[-1]
        ctx.save_for_backward(layer)
        return result

    @staticmethod
    def backward(ctx: Any, pull: Tensor) -> tuple[Tensor, None]:
        return pull @ ctx.saved_tensors[0][:-1].T, None


def jacobian(residual: Tensor, tape: Tape) -> Tensor:
    """(N, weights). Points are independent, so one backward pass of the residuals' sum gives each
    its own pull on every layer, and the layer's block is the sum over channels of input x pull."""
    pulls = torch.autograd.grad(residual.sum(), [left for _, left in tape], materialize_grads=True)
    blocks = []
    for (entered, _), pull in zip(tape, pulls, strict=True):
        by_matrix = _by_point(entered).mT @ _by_point(pull)
        blocks += [by_matrix.flatten(1), _by_point(pull[:1]).sum(1)]
    return torch.cat(blocks, 1)


def _by_point(stack: Tensor) -> Tensor:
    """(N, channels times any entries, units)."""
    return stack.transpose(0, 1).flatten(1, -2)
