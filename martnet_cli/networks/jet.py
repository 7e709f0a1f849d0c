"""The generator carried forward through a network, with no Hessian.

The mean of u over the antithetic branches x + drift*dt +- sqrt(dt)*sigma*xi, less u(x), is
dt * L u + O(dt^2). A jet is the limit dt -> 0 of those branches: for every unit it holds the value,
the derivative along each direction sigma*xi, and L of the unit. Ito's formula takes it through a
function f as L f(z) = f'(z) L z + f''(z)/2 * (the sum of the squared derivatives).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from martnet_cli.base.random import Random

Derivatives = tuple[Tensor, Tensor, Tensor]


@dataclass
class Jet:
    """`value` and `image` are (N, units). `tangent` is (N or 1, K, units), or None where the
    generator has no diffusion. `weight` multiplies the squared derivatives, and includes the 1/2.
    """

    value: Tensor
    image: Tensor
    tangent: Tensor | None
    weight: Tensor

    def covariation(self, first: slice, second: slice) -> Tensor:
        """Half the quadratic covariation of two sets of units, per unit time."""
        assert self.tangent is not None
        return self.weight * (self.tangent[..., first] * self.tangent[..., second]).sum(1)

    def linear(self, layer: Tensor) -> "Jet":
        tangent = None if self.tangent is None else self.tangent @ layer[:-1]
        return Jet(affine(self.value, layer), self.image @ layer[:-1], tangent, self.weight)


def affine(inputs: Tensor, layer: Tensor) -> Tensor:
    """A layer is one matrix, whose last row is the bias."""
    weight, bias = layer.split([len(layer) - 1, 1])
    return torch.addmm(bias, inputs, weight)


def draw_frame(dim: int, count: int, random: Random) -> Tensor:
    """Directions xi whose outer products sum to I: in the mean, or exactly if count >= dim."""
    if count >= dim:
        return torch.eye(dim, dtype=torch.float64, device=random.device)
    return random.signs(count, dim) / math.sqrt(count)


def _sin(z: Tensor) -> Derivatives:
    value = z.sin()
    return value, z.cos(), -value


def _silu(z: Tensor) -> Derivatives:
    gate = z.sigmoid()
    bell = gate - gate * gate
    return z * gate, torch.addcmul(gate, z, bell), bell * (2 + z - 2 * z * gate)


def _tanh(z: Tensor) -> Derivatives:
    value = z.tanh()
    slope = 1 - value * value
    return value, slope, -2 * value * slope


def _gelu(z: Tensor) -> Derivatives:
    below = (1 + (z / math.sqrt(2)).erf()) / 2
    density = (-z * z / 2).exp() / math.sqrt(2 * math.pi)
    return z * below, below + z * density, density * (2 - z * z)


def _gelu_tanh(z: Tensor) -> Derivatives:
    a, b = math.sqrt(2 / math.pi), 0.044715
    value, slope, bend = _tanh(a * (z + b * z**3))
    inner = a * (1 + 3 * b * z * z)
    second = slope * inner + z / 2 * (bend * inner * inner + slope * 6 * a * b * z)
    return z * (1 + value) / 2, (1 + value + z * slope * inner) / 2, second


ACTIVATIONS: dict[str, tuple[Callable[[Tensor], Tensor], Callable[[Tensor], Derivatives]]] = {
    "sin": (torch.sin, _sin),
    "silu": (functional.silu, _silu),
    "tanh": (torch.tanh, _tanh),
    "gelu": (functional.gelu, _gelu),
    "gelu_tanh": (lambda z: functional.gelu(z, approximate="tanh"), _gelu_tanh),
}
"""Each function, and the function with its first two derivatives."""
