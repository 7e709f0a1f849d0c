"""The Jacobian of many residuals by a network's weights, from one backward pass."""

import torch
from torch import Tensor

from martnet_cli.jets.jet import Jet, as_jet
from martnet_cli.jets.tangents import Tangent


class Tape:
    """It records the jets that enter and leave each layer, as arrays of channels: the value, L f,
    and the tangent along each Brownian motion."""

    def __init__(self) -> None:
        self._layers: list[Tensor] = []
        self._entering: list[Tensor] = []
        self._leaving: list[Tensor] = []

    def affine(self, inputs: Tensor, layer: Tensor) -> Jet:
        """inputs @ W + b, for a layer whose last row is b."""
        bias = layer.detach()[-1].to(inputs.dtype)
        return as_jet(self.linear(inputs, layer, layer.detach()[:-1]) + bias)

    def linear(self, inputs: Tensor, layer: Tensor, matrix: Tensor) -> Jet:
        """inputs @ matrix, where the matrix has the first weights of the layer, in their order."""
        jet = as_jet(inputs)
        parts = [jet.value[None], jet.Lf[None]]
        if jet.tangent.terms:
            parts.append(jet.tangent.array.expand(-1, *jet.shape))
        entering = torch.cat(parts)
        leaving = (entering @ matrix.to(jet.dtype)).requires_grad_()
        self._layers.append(layer)
        self._entering.append(entering.detach())
        self._leaving.append(leaving)
        value, Lf, slopes = leaving.split([1, 1, len(leaving) - 2])
        shape = leaving.shape[1:]
        tangent = Tangent.of(slopes, shape) if len(slopes) else Tangent([], shape)
        return Jet(value.squeeze(0), Lf.squeeze(0), tangent)

    def jacobian(self, residual: Tensor, layers: list[Tensor]) -> Tensor:
        """The derivatives (N, weights) of each residual by the weights of these layers.

        Points are independent, so the backward pass of the residuals' sum gives each its own
        cotangent. A layer's block is the sum over the channels of input times cotangent.
        """
        cotangents = torch.autograd.grad(residual.sum(), self._leaving, materialize_grads=True)
        blocks: dict[Tensor, list[Tensor]] = {}
        for layer, entering, cotangent in zip(
            self._layers, self._entering, cotangents, strict=True
        ):
            parts = [(_by_point(entering).mT @ _by_point(cotangent)).flatten(1)]
            if parts[0].shape[1] < layer.numel():
                parts.append(_by_point(cotangent[:1]).sum(1))
            if layer in blocks:  # the residual has u at two points
                parts = list(map(torch.add, parts, blocks[layer]))
            blocks[layer] = parts
        return torch.cat([part for layer in layers for part in blocks[layer]], 1)


def _by_point(channels: Tensor) -> Tensor:
    """With shape (N, channels times any entries, units)."""
    return channels.transpose(0, 1).flatten(1, -2)
