"""Jets through operations that rearrange an array's entries, or combine several of them."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from martnet_cli.jets.bases import Move
from martnet_cli.jets.jet import Jet, as_jet, rule, value_of
from martnet_cli.jets.tangents import Tangent, concatenated

TINY = 1e-60
"""Where several factors of a product vanish, all but one are taken to be this."""
MIN_EXPONENT = -300.0
"""The smallest term of a sum of exponentials, which keeps its square a normal number."""


def _moved(a: Jet, operation: Callable[[Tensor], Tensor], move: Move) -> Jet:
    """`operation` picks or rearranges the entries, and `move` does the same to the tangent's."""
    value = operation(a.value)
    return Jet(value, operation(a.Lf), lambda: a.tangent.moved(move, value.shape), a)


def _from_end(a: Tensor, dim: int) -> int:
    """An axis counted from the last is the same for the value and for the tangent's arrays."""
    return dim % a.ndim - a.ndim


@rule("__getitem__")
def getitem(a: Jet, index: Any) -> Tensor:
    """The index may hold slices, numbers, None, an ellipsis and one vector of numbers."""
    index = index if isinstance(index, tuple) else (index,)

    def move(array: Tensor) -> Tensor:
        """An axis along which the array is broadcast stays so."""
        own: list[Any] = [slice(None)]
        axis = 1
        for place, part in enumerate(index):
            if part is Ellipsis:
                axis = array.ndim - sum(later is not None for later in index[place + 1 :])
            elif part is not None:
                if array.shape[axis] == 1:
                    part = 0 if isinstance(part, int) else slice(None)
                axis += 1
            own.append(part)
        is_whole = all(
            part is Ellipsis or (isinstance(part, slice) and part == slice(None)) for part in own
        )
        return array if is_whole else array[tuple(own)]

    return _moved(a, lambda array: array[index], move)


@rule("index_select")
def index_select(a: Jet, dim: int, rows: Tensor) -> Tensor:
    dim = _from_end(a, dim)

    def select(array: Tensor) -> Tensor:
        return array.index_select(dim, rows)

    return _moved(a, select, lambda array: array if array.shape[dim] == 1 else select(array))


@rule("gather")
def gather(a: Jet, dim: int, places: Tensor) -> Tensor:
    dim = _from_end(a, dim)

    def move(array: Tensor) -> Tensor:
        return array if array.shape[dim] == 1 else array.take_along_dim(places[None], dim)

    return _moved(a, lambda array: array.gather(dim, places), move)


def _reshaped(a: Jet, value: Tensor) -> Tensor:
    """Only the axes that change are written out in a tangent that is broadcast along them."""
    old, new = a.shape, value.shape
    if old == new:
        return a
    kept, first, last = min(len(old), len(new)), 0, 0
    while first < kept and old[first] == new[first]:
        first += 1
    while first + last < kept and old[-1 - last] == new[-1 - last]:
        last += 1
    before, after = old[first : len(old) - last], new[first : len(new) - last]

    def move(array: Tensor) -> Tensor:
        head, tail = array.shape[: 1 + first], array.shape[array.ndim - last :]
        if array.shape[1 + first : array.ndim - last].numel() == 1:
            return array.reshape(*head, *[1] * len(after), *tail)
        return array.expand(*head, *before, *tail).reshape(*head, *after, *tail)

    return Jet(value, a.Lf.reshape(new), lambda: a.tangent.moved(move, new), a)


for _name in ("reshape", "view", "flatten", "unflatten", "unsqueeze", "squeeze"):
    rule(_name)(lambda a, *args, name=_name: _reshaped(a, getattr(a.value, name)(*args)))


@rule("movedim")
def movedim(a: Jet, source: int, target: int) -> Tensor:
    source, target = _from_end(a, source), _from_end(a, target)

    def move(array: Tensor) -> Tensor:
        return array.movedim(source, target)

    return _moved(a, move, move)


for _name in ("T", "mT"):
    setattr(Jet, _name, property(lambda a: movedim(a, -1, -2)))


@rule("expand")
def expand(a: Jet, *sizes: Any) -> Tensor:
    value = a.value.expand(*sizes)
    if value.shape == a.shape:
        return a
    return Jet(value, a.Lf, lambda: a.tangent.times(1.0, value.shape), a)


@rule("broadcast_tensors")
def broadcast_tensors(*arrays: Tensor) -> list[Tensor]:
    shape = torch.broadcast_tensors(*map(value_of, arrays))[0].shape
    return [array.expand(shape) for array in arrays]


@rule("contiguous")
def contiguous(a: Jet) -> Tensor:
    return Jet(a.value.contiguous(), a.Lf.contiguous(), lambda: a.tangent, a)


@rule("diagonal")
def diagonal(a: Jet, dim1: int, dim2: int) -> Tensor:
    """It takes the last two axes, which is all that a formula asks for."""
    count = min(a.shape[dim1], a.shape[dim2])
    places = torch.arange(count, device=a.device) * (a.shape[-1] + 1)
    return a.flatten(-2).index_select(-1, places)


@rule("cat")
def cat(arrays: Sequence[Tensor], dim: int = 0) -> Tensor:
    parts, dim = [as_jet(array) for array in arrays], _from_end(arrays[0], dim)
    value = torch.cat([part.value for part in parts], dim)
    return Jet(
        value,
        torch.cat([part.Lf for part in parts], dim),
        lambda: concatenated([part.tangent for part in parts], dim, value.shape),
        *parts,
    )


@rule("split")
def split(a: Jet, size: int, dim: int = 0) -> list[Tensor]:
    before = [slice(None)] * (dim % a.ndim)
    return [a[*before, first : first + size] for first in range(0, a.shape[dim], size)]


rule("chunk")(lambda a, count, dim=0: split(a, -(-a.shape[dim] // count), dim))
rule("select")(lambda a, dim, place: a[*[slice(None)] * (dim % a.ndim), place])
rule("unbind")(lambda a, dim=0: [a.select(dim, place) for place in range(a.shape[dim])])
rule("stack")(lambda arrays, dim=0: cat([array.unsqueeze(dim) for array in arrays], dim))
rule("diag_embed")(lambda a: a[..., None] * a.new_ones(a.shape[-1]).diag())


def _reduction(*names: str) -> Callable[[Callable[[Jet, int], Tensor]], None]:
    """Register a reduction that keeps its axis, which it is given counted from the last."""

    def register(function: Callable[[Jet, int], Tensor]) -> None:
        def reduced(a: Jet, dim: int, keepdim: bool = False) -> Tensor:
            found = function(a, _from_end(a, dim))
            return found if keepdim else found.squeeze(dim)

        rule(*names)(reduced)

    return register


@_reduction("sum")
def _sum(a: Jet, dim: int) -> Tensor:
    value = a.value.sum(dim, keepdim=True)
    return Jet(value, a.Lf.sum(dim, keepdim=True), lambda: a.tangent.summed(dim, value.shape), a)


@_reduction("prod")
def _prod(a: Jet, dim: int) -> Tensor:
    """The cost is that of a sum. With r_i = a_i over its own value, the product of the r_i has the
    tangent sum n_i, and L of it is sum L r_i + |sum n_i|^2 - sum |n_i|^2. The smallest factor is
    multiplied in afterwards, so it may be zero."""
    if a.shape[dim] == 1:
        return a
    least = a.value.abs().argmin(dim, keepdim=True)
    is_least = torch.zeros_like(a.value, dtype=torch.bool).scatter_(dim, least, True)
    others = a.value.masked_fill(a.value.abs() < TINY, TINY).masked_fill(is_least, 1)
    ratios = as_jet(a * others.reciprocal().masked_fill(is_least, 0))
    total = as_jet(ratios.sum(dim, keepdim=True))
    Lf = total.Lf
    if total.tangent.terms:
        squares = ratios.tangent.square.expand(a.shape).sum(dim, keepdim=True)
        Lf = Lf + total.tangent.square - squares
    unit = Jet(torch.ones_like(total.value), Lf, total.tangent)
    return unit * others.prod(dim, keepdim=True) * a.gather(dim, least)


@_reduction("logsumexp")
def _logsumexp(a: Jet, dim: int) -> Tensor:
    top = a.value.detach().amax(dim, keepdim=True)
    return (a - top).clamp_min(MIN_EXPONENT).exp().sum(dim, keepdim=True).log() + top


_reduction("mean")(lambda a, dim: a.sum(dim, keepdim=True) / a.shape[dim])
_reduction("amax")(lambda a, dim: a.gather(dim, a.value.argmax(dim, keepdim=True)))
_reduction("amin")(lambda a, dim: a.gather(dim, a.value.argmin(dim, keepdim=True)))
_reduction("norm", "linalg_vector_norm")(lambda a, dim: a.square().sum(dim, keepdim=True).sqrt())


@rule("matmul", "__matmul__")
def matmul(a: Tensor, b: Tensor) -> Tensor:
    if b.ndim == 1:
        return (a @ b[:, None])[..., 0]
    if isinstance(a, Jet) and not isinstance(b, Jet) and b.ndim == 2:
        value = a.value @ b
        return Jet(value, a.Lf @ b, lambda: a.tangent.matmul(b, value.shape), a)
    if isinstance(b, Jet) and not isinstance(a, Jet) and a.ndim == 2:
        value = a @ b.value
        return Jet(value, a @ b.Lf, lambda: as_jet((b.mT @ a.T).mT).tangent, b)
    return (a[..., None] * b[..., None, :, :]).sum(-2)


@rule("addmm")
def addmm(start: Tensor, a: Tensor, matrix: Tensor) -> Tensor:
    if not isinstance(a, Jet):
        return start + a @ matrix
    value = torch.addmm(value_of(start), a.value, matrix)

    def tangent() -> Tangent:
        return a.tangent.matmul(matrix, value.shape)

    if not isinstance(start, Jet):
        return Jet(value, a.Lf @ matrix, tangent, a)
    Lf = torch.addmm(start.Lf, a.Lf, matrix)
    return Jet(value, Lf, lambda: tangent().plus(start.tangent, value.shape), a, start)
