"""Cheaper ways to take a jet through a function whose structure is known.

Each accepts a plain tensor too, and then only calls the function. The tangent of the result is
worked out the long way, if it is ever needed.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from martnet_cli.jets.jet import Jet, as_jet
from martnet_cli.jets.tangents import Tangent

Function = Callable[[Tensor], Tensor]


def linear(function: Function, z: Tensor) -> Tensor:
    """For a function that is linear in z, whatever operations it is written in."""
    if not isinstance(z, Jet):
        return function(z)
    value = function(z.value)

    def tangent() -> Tangent:
        slopes = [function(z.tangent.along(k).expand(z.shape)) for k in range(z.tangent.noises)]
        return Tangent.of(torch.stack(slopes), value.shape) if slopes else Tangent([], value.shape)

    return Jet(value, function(z.Lf), tangent, z)


def multilinear(function: Function, z: Tensor) -> Tensor:
    """For a sum of products in which no two factors belong to one coordinate, where each entry of z
    is a function of one coordinate. If those move independently, Ito's term vanishes."""
    if not (isinstance(z, Jet) and z.tangent.is_local):
        return function(z)
    return _with_tangent_of(function, z, Tangent([], z.shape))


def through_few(function: Function, z: Tensor) -> Tensor:
    """For z of shape (N, m), with fewer entries than there are Brownian motions. The QR factors of
    its tangent show that m motions can drive it, which is all that L f depends on."""
    if not (isinstance(z, Jet) and z.tangent.noises > z.shape[1]):
        return function(z)
    slopes = z.tangent.array.expand(-1, *z.shape).transpose(0, 1)
    triangle = torch.linalg.qr(slopes, mode="r")[1]
    return _with_tangent_of(function, z, Tangent.of(triangle.transpose(0, 1), z.shape))


def _with_tangent_of(function: Function, z: Jet, stand_in: Tangent) -> Jet:
    found = as_jet(function(Jet(z.value, z.Lf, stand_in)))
    return Jet(found.value, found.Lf, lambda: as_jet(function(z)).tangent)
