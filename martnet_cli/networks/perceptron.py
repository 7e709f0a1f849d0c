"""The one kind of network: layers that are each a matrix, whose last row is the bias."""

from collections.abc import Callable, Iterable
from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional

from martnet_cli.base.random import Random
from martnet_cli.jets.sketch import sketched_affine
from martnet_cli.networks.tape import Tape

ACTIVATIONS: dict[str, Callable[[Tensor], Tensor]] = {
    "sin": torch.sin,
    "silu": functional.silu,
    "tanh": torch.tanh,
    "relu": torch.relu,
    "gelu": functional.gelu,
    "gelu_tanh": lambda z: functional.gelu(z, approximate="tanh"),
}
FAN_OUT = {"mlp": 1, "gated": 2}
"""The linear outputs that make one unit, for each body. A gated unit is f(a)*b, and such products
let few units express how coordinates couple."""
BIAS = 0.3
"""The deviation of a small network's first biases, without which every unit would be odd."""


def affine(inputs: Tensor, layer: Tensor, tape: Tape | None = None) -> Tensor:
    """inputs @ W + b, in the precision of the inputs."""
    if tape is not None:
        return tape.affine(inputs, layer)
    weight, bias = layer.to(inputs.dtype).split([len(layer) - 1, 1])
    return torch.addmm(bias, inputs, weight) if inputs.ndim == 2 else inputs @ weight + bias


class Perceptron(nn.Module):
    """There is a hidden layer for each of the `activations`. One more layer gives any outputs."""

    def __init__(self, layers: Iterable[Tensor], body: str, activations: list[str]) -> None:
        super().__init__()
        self.layers, self.activations = nn.ParameterList(layers), activations
        self.is_gated = body == "gated"
        hidden = list(self.layers)[: len(activations)]
        self.width: int = hidden[-1].shape[1] // FAN_OUT[body] if hidden else 0

    def forward(self, inputs: Tensor, tape: Tape | None = None) -> Tensor:
        return affine(self.hidden(inputs, tape), self.layers[-1], tape)

    def hidden(self, inputs: Tensor, tape: Tape | None = None) -> Tensor:
        """The units of the last hidden layer, for inputs that are a tensor or a jet."""
        return self._after_first(affine(inputs, self.layers[0], tape), tape)

    def sketched_hidden(
        self, coordinates: Tensor, features: Tensor, frame: Tensor | None
    ) -> Tensor:
        """The same for inputs in two parts, (N, d) and (N, e), whose jets the frame sketches."""
        if not self.width:
            return coordinates[:, :0]
        first = self.layers[0].to(coordinates.dtype)
        return self._after_first(sketched_affine(coordinates, features, first, frame), None)

    def _after_first(self, z: Tensor, tape: Tape | None) -> Tensor:
        for index, name in enumerate(self.activations[:-1], 1):
            z = affine(self._units(z, name), self.layers[index], tape)
        return self._units(z, self.activations[-1])

    def _units(self, z: Tensor, activation: str) -> Tensor:
        if not self.is_gated:
            return ACTIVATIONS[activation](z)
        a, b = z.chunk(2, -1)
        return ACTIVATIONS[activation](a) * b


def uniform_layer(inputs: int, outputs: int, random: Random) -> Tensor:
    """A layer with torch's usual initial weights."""
    layer: Tensor = (2 * random.uniform(inputs + 1, outputs) - 1) / max(inputs, 1) ** 0.5
    return layer


def wide_body(inputs: int, spec: dict[str, Any], random: Random) -> Perceptron:
    """Hidden layers alone, in float32, of the `body`, `widths` and `activations` in the spec.
    A model that is only solved for has none."""
    layers = []
    for (a, b), name in zip(pairwise([inputs, *spec["widths"]]), spec["activations"], strict=True):
        if spec["body"] == "gated":
            bias = random.normal(1, 2 * b) * (1.0 if name == "sin" else 0.1)
            layers.append(torch.cat([random.normal(a, 2 * b) / a**0.5, bias]))
        else:
            layers.append(uniform_layer(a, b, random))
    return Perceptron([layer.float() for layer in layers], spec["body"], spec["activations"])


def small_network(
    spec: dict[str, Any], normal: Callable[..., Tensor], variance: float = 1.0
) -> Perceptron:
    """A network of the `sizes`, `body` and `activations` in the spec, whose outputs start at 0."""
    layers = random_layers(spec["sizes"], spec["body"], normal, variance)
    layers[-1].zero_()
    return Perceptron(layers, spec["body"], spec["activations"])


def random_layers(
    sizes: list[int], body: str, normal: Callable[..., Tensor], variance: float = 1.0
) -> list[Tensor]:
    """`normal` draws the weights, which have this `variance` over the number of their inputs."""
    return [
        torch.cat([normal(a, b) / (a / variance) ** 0.5, BIAS * normal(1, b)])
        for a, b in layer_sizes(sizes, body)
    ]


def layer_sizes(sizes: list[int], body: str) -> list[tuple[int, int]]:
    """Each layer's inputs and linear outputs, for a network with so many units in each."""
    *hidden, last = pairwise(sizes)
    return [*((a, FAN_OUT[body] * b) for a, b in hidden), last]
