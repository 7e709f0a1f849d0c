"""Derivatives by torch's backward pass, point by point. The first axis runs over the points."""

from collections.abc import Callable, Iterator
from itertools import islice

import torch
from torch import Tensor

from martnet_cli.jets.jet import Jet, as_jet

Function = Callable[[Tensor], Tensor]


def gradient_of(values: Tensor, x: Tensor, keep_graph: bool = False) -> Tensor:
    """The gradient of each point's value, which is zero where the values ignore `x`."""
    if not values.requires_grad:
        return torch.zeros_like(x)
    options = {"create_graph": keep_graph, "retain_graph": True, "materialize_grads": True}
    return torch.autograd.grad(values.sum(), x, **options)[0]  # type: ignore[call-overload]


def differentiate(function: Function, x: Tensor) -> tuple[Tensor, Tensor]:
    """The value (N,) and the gradient (N, d) of a function of the points."""
    with torch.enable_grad():
        x = x.detach().requires_grad_()
        value = function(x)
        return value.detach(), gradient_of(value, x)


def opaque(function: Function, z: Tensor) -> Tensor:
    """A function of points (N, d) that cannot take a jet itself, such as a user's callable.

    Each entry of its jet costs a backward pass for each Brownian motion.
    """
    if not isinstance(z, Jet):
        return function(z)
    with torch.enable_grad():
        tracked = z.value.detach().requires_grad_()
        values = function(tracked)
        flat = values.reshape(len(values), -1).expand(len(z), -1)
        entries: list[Tensor] = [_entry_jet(entry, tracked, z) for entry in flat.unbind(1)]
    return torch.stack(entries, 1).reshape(len(z), *values.shape[1:])


def _entry_jet(value: Tensor, tracked: Tensor, z: Jet) -> Jet:
    gradient = gradient_of(value, tracked, keep_graph=bool(z.tangent.terms))
    first_order = as_jet((z * gradient.detach()).sum(1))
    Lf = first_order.Lf
    for noise in range(z.tangent.noises):
        direction = z.tangent.along(noise)
        Lf = Lf + (gradient_of(gradient * direction, tracked) * direction).sum(1)
    return Jet(value.detach(), Lf, first_order.tangent)


def jacobian(value: Tensor, variable: Tensor, keep_graph: bool) -> Tensor:
    """Its axes are those of `value`, and then those of `variable`."""
    shape = (len(variable), *value.shape[1:], *variable.shape[1:])
    if value.shape[1:].numel() == 1:
        return gradient_of(value, variable, keep_graph).reshape(shape)
    return torch.stack(list(_columns(value, variable, keep_graph)), -1).reshape(shape)


def divergence(
    value: Tensor, x: Tensor, keep_graph: bool = False, axis: int = -1, count: int | None = None
) -> Tensor:
    """The sum over i of the derivative by x[i] of entry i along an axis. Entries past
    any `count` are known to vanish."""
    if value.ndim == 1 or value.shape[axis] != x.shape[1]:
        raise ValueError(f"div needs a vector, and is given the shape {tuple(value.shape[1:])}")
    columns = islice(_columns(value, x, keep_graph), count)
    parts = (own.select(axis, i) for i, own in enumerate(columns))
    return sum(parts, next(parts))


def _columns(value: Tensor, variable: Tensor, keep_graph: bool) -> Iterator[Tensor]:
    """The derivative of all of `value` by each entry. Differentiating a backward pass gives it."""
    seed = value.new_zeros(len(variable), *value.shape[1:], requires_grad=True)
    pulled = gradient_of(value * seed, variable, keep_graph=True)
    pulled = pulled.reshape(len(seed), variable.shape[1:].numel())
    return (gradient_of(entry, seed, keep_graph) for entry in pulled.unbind(1))
