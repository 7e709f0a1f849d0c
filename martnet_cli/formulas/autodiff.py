"""Derivatives of arrays, point by point. The first axis runs over the points."""

from collections.abc import Iterator
from itertools import islice

import torch
from torch import Tensor

from martnet_cli.formulas.operator import gradient_of

PARTIALS = ("partial", "divergence")
"""The operations of a tree that need these."""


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
