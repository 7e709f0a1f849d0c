"""Ito's formula on stacks, with a backward pass, so that a formula may hold a network's outputs.

A stack (C, N, ...) holds a function f at N points. Channel 0 is its value, channel 1 its image L f,
and the others its noise sigma^T grad f/sqrt(2). With the noises n, the two rules are

    L g(a) = g'(a) L a + g''(a) |n_a|^2,        L(a b) = a L b + b L a + 2 n_a . n_b.

A constant has the first channel alone.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from martnet_cli.formulas.operator import gradient_of

VALUE, IMAGE, NOISE = 0, 1, slice(2, None)
Derivatives = Callable[[Tensor], list[Tensor]]
"""From values to those of a function of them, and of its first three derivatives."""


def derivatives_of(function: Callable[[Tensor], Tensor]) -> Derivatives:
    def derivatives(value: Tensor) -> list[Tensor]:
        with torch.enable_grad():
            value = value.detach().requires_grad_()
            found = [function(value)]
            for order in range(3):
                found.append(gradient_of(found[-1], value, keep_graph=order < 2))
        return [own.detach() for own in found]

    return derivatives


def tanh(value: Tensor) -> list[Tensor]:
    """Its `Derivatives`, by hand, since every layer of a network takes them."""
    level = value.tanh()
    slope = 1 - level * level
    return [level, slope, -2 * level * slope, slope * (4 - 6 * slope)]


def exp(value: Tensor) -> list[Tensor]:
    return [value.exp()] * 4


def power(exponent: float) -> Derivatives:
    def derivatives(value: Tensor) -> list[Tensor]:
        found, factor = [], 1.0
        for order in range(4):
            found.append(factor * value ** (exponent - order) if factor else 0 * value)
            factor *= exponent - order
        return found

    return derivatives


class _Chain(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, stack: Tensor, derivatives: Derivatives) -> Tensor:
        value, slope, bend, third = derivatives(stack[VALUE])
        square = stack[NOISE].square().sum(0)
        result = stack * slope
        result[VALUE] = value
        result[IMAGE].addcmul_(bend, square)
        ctx.save_for_backward(stack, slope, bend, third, square)
        return result

    @staticmethod
    def backward(ctx: Any, pull: Tensor) -> tuple[Tensor, None]:
        stack, slope, bend, third, square = ctx.saved_tensors
        result = pull * slope
        result[VALUE].addcmul_(bend, (pull[1:] * stack[1:]).sum(0))
        result[VALUE].addcmul_(third * square, pull[IMAGE])
        result[NOISE].addcmul_(bend * pull[IMAGE], stack[NOISE], value=2)
        return result, None


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, a: Tensor, b: Tensor) -> Tensor:
        result = a[VALUE] * b
        result[1:].addcmul_(b[VALUE], a[1:])
        result[IMAGE].add_((a[NOISE] * b[NOISE]).sum(0), alpha=2)
        ctx.save_for_backward(a, b)
        return result

    @staticmethod
    def backward(ctx: Any, pull: Tensor) -> tuple[Tensor | None, ...]:
        def given(other: Tensor) -> Tensor:
            result = pull * other[VALUE]
            result[VALUE] = (pull * other).sum(0)
            result[NOISE].addcmul_(pull[IMAGE], other[NOISE], value=2)
            return result

        others = zip(ctx.needs_input_grad, reversed(ctx.saved_tensors), strict=True)
        return tuple(given(other) if needed else None for needed, other in others)


def chain(stack: Tensor, derivatives: Derivatives) -> Tensor:
    """A function of each entry."""
    if len(stack) == 1:
        return derivatives(stack)[0]
    result: Tensor = _Chain.apply(stack, derivatives)  # type: ignore[no-untyped-call]
    return result


def times(a: Tensor, b: Tensor) -> Tensor:
    a, b = aligned(a, b)
    if len(a) == 1 or len(b) == 1:
        return a * b
    result: Tensor = _Product.apply(a, b)  # type: ignore[no-untyped-call]
    return result


def plus(*stacks: Tensor) -> Tensor:
    first, *others = aligned(*with_equal_channels(*stacks))
    return sum(others, first)


def with_equal_channels(*stacks: Tensor) -> list[Tensor]:
    count = max(map(len, stacks))
    return [
        own if len(own) == count else torch.cat([own, own.new_zeros(count - 1, *own.shape[1:])])
        for own in stacks
    ]


def aligned(*stacks: Tensor) -> list[Tensor]:
    """Insert axes after that of the points, so that broadcasting matches shapes from the right."""
    rank = max(own.ndim for own in stacks)
    return [
        own
        if own.ndim == rank
        else own.reshape(*own.shape[:2], *[1] * (rank - own.ndim), *own.shape[2:])
        for own in stacks
    ]
