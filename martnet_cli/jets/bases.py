"""The three ways to store the derivatives of an array along K independent Brownian motions.

Each `array` has one leading axis, and then the axes of the differentiated array. Any of those may
have length 1, so derivatives that are the same at all points are stored once.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

Factor = Tensor | float
Move = Callable[[Tensor], Tensor]
"""An operation on arrays with that leading axis. It returns an array that it leaves alone."""


def product(a: Factor, b: Factor) -> Factor:
    """The product, with no operation spent on the number 1."""
    if isinstance(a, float) and a == 1:
        return b
    return a if isinstance(b, float) and b == 1 else a * b


def scaled(factor: Factor, array: Tensor) -> Tensor:
    return array if isinstance(factor, float) and factor == 1 else array * factor


def contracted(a: Tensor, b: Tensor, dim: int) -> Tensor:
    """The sum of a*b along `dim`. Where each is broadcast against the other, it is a product of
    matrices, and a*b is never formed."""
    pairs = list(zip(a.shape, b.shape, strict=True))
    if any(m < n for m, n in pairs) and any(m > n for m, n in pairs):
        return torch.einsum("...i,...i->...", a.movedim(dim, -1), b.movedim(dim, -1))
    return (a * b).sum(dim)


@dataclass(frozen=True, eq=False)
class Dense:
    """`array[k]` is the derivative along the Brownian motion k."""

    array: Tensor

    @property
    def noises(self) -> int:
        return len(self.array)

    @property
    def shape(self) -> torch.Size:
        return self.array.shape[1:]

    @property
    def dense(self) -> Tensor:
        return self.array

    @cached_property
    def square(self) -> Tensor:
        return self.dot(self)

    def dot(self, other: "Dense") -> Tensor:
        return contracted(self.array, other.array, 0)

    def along(self, noise: int) -> Tensor:
        return self.array[noise]

    def moved(self, move: Move) -> "Dense":
        array = move(self.array)
        return self if array is self.array else Dense(array)

    def with_array(self, array: Tensor) -> "Dense":
        return Dense(array)

    def summed(self, factor: Factor, dim: int) -> "Dense":
        """The derivatives of the sum of factor*entry along the axis `dim` < 0, which is kept."""
        if isinstance(factor, float):
            return Dense(scaled(factor, self.array.sum(dim, keepdim=True)))
        factor = factor[(None,) * (self.array.ndim - factor.ndim)]
        return Dense(contracted(self.array, factor, dim).unsqueeze(dim))

    def sketched(self, frame: Tensor) -> "Dense":
        return Dense(torch.tensordot(frame, self.array, 1))


@dataclass(frozen=True, eq=False)
class Local:
    """Each entry feels one Brownian motion alone, as a function of one coordinate does.

    `axes` has its number, and `array[0]` the derivative along it. An entry that feels none has the
    number `noises`, and the derivative 0.
    """

    array: Tensor
    axes: Tensor
    noises: int

    @property
    def shape(self) -> torch.Size:
        return torch.Size(map(max, self.array.shape[1:], self.axes.shape[1:]))

    @cached_property
    def dense(self) -> Tensor:
        numbers = torch.arange(self.noises, device=self.axes.device)
        return self.array * (numbers.view(-1, *[1] * len(self.shape)) == self.axes)

    @cached_property
    def square(self) -> Tensor:
        return self.array[0].square()

    @cached_property
    def is_zero(self) -> bool:
        return bool((self.axes == self.noises).all())

    def along(self, noise: int) -> Tensor:
        return self.array[0] * (self.axes[0] == noise)

    def moved(self, move: Move) -> "Local":
        array, axes = move(self.array), move(self.axes)
        is_same = array is self.array and axes is self.axes
        return self if is_same else Local(array, axes, self.noises)

    def with_array(self, array: Tensor) -> "Local":
        return Local(array, self.axes, self.noises)

    def summed(self, factor: Factor, dim: int) -> Dense:
        """The derivatives of the sum of factor*entry along the axis `dim` < 0, which is kept."""
        slopes, axes = torch.broadcast_tensors(scaled(factor, self.array), self.axes)
        shape = list(slopes.shape)
        shape[dim] = self.noises + 1
        totals = slopes.new_zeros(shape).scatter_add_(dim, axes, slopes)
        return Dense(totals.narrow(dim, 0, self.noises).transpose(0, dim))

    def sketched(self, frame: Tensor) -> Dense:
        return Dense(frame[:, self.axes[0].clamp_max(self.noises - 1)] * self.array)


@dataclass(frozen=True, eq=False)
class Sketched(Dense):
    """Derivatives along a few random combinations of the Brownian motions, for entries whose exact
    covariations are known all the same, as those of a network's first layer are.

    The exact derivatives of the entry a are c P_a + G V_a. Here c (1, N, 1) is `scale`, P
    (K, 1, m) is `shared`, V (e, 1, m) is `mixing`, and G has the derivatives of e features. With
    `mixed` M = c G^T P + G^T G V/2, two of them have the product c^2 P_a.P_b + M_a.V_b + M_b.V_a.
    """

    scale: Tensor
    shared: Tensor
    mixing: Tensor
    mixed: Tensor

    def dot(self, other: Dense) -> Tensor:
        if not isinstance(other, Sketched):
            return super().dot(other)
        total = self.scale[0] * other.scale[0] * (self.shared * other.shared).sum(0)
        if not len(self.mixing):
            return total
        return total + (self.mixed * other.mixing).addcmul(other.mixed, self.mixing).sum(0)

    def moved(self, move: Move) -> "Sketched":
        return Sketched(*map(move, (self.array, self.scale, self.shared, self.mixing, self.mixed)))


Base = Dense | Local


def dot(a: Base, b: Base) -> Tensor | None:
    """The sum over the Brownian motions of the products of two sets of derivatives, entry by entry.
    It is None if they have no motion in common."""
    if a is b:
        return a.square
    if isinstance(a, Dense):
        return a.dot(b) if isinstance(b, Dense) else dot(b, a)
    if isinstance(b, Dense):
        return (a.array * b.array.take_along_dim(a.axes.clamp_max(a.noises - 1), 0))[0]
    is_common = a.axes == b.axes
    return (a.array * is_common * b.array)[0] if is_common.any() else None
