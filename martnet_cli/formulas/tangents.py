"""The gradients of an array's entries, stored densely or by the few coordinates that each has."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product

import torch
from torch import Tensor
from torch.nn.functional import pad

from martnet_cli.formulas.functions import aligned
from martnet_cli.formulas.operator import Diffusion

Factor = Tensor | float


def _scaled(factor: Factor, array: Tensor) -> Tensor:
    return torch.mul(*aligned(factor, array)) if isinstance(factor, Tensor) else factor * array


@dataclass(frozen=True, eq=False)
class Dense:
    """The `array` has the value's shape, and then an axis of length d."""

    array: Tensor
    diffusion: Diffusion

    @property
    def shape(self) -> torch.Size:
        return self.array.shape[:-1]

    @cached_property
    def square(self) -> Tensor:
        return self.covariation(self)

    def covariation(self, other: "Tangent") -> Tensor:
        """grad a . A grad b, entry by entry."""
        array = other.dense().array
        pushed = self.diffusion.times(array.reshape(len(array), -1, self.diffusion.dim))
        return torch.mul(*aligned(self.array, pushed.view_as(array))).sum(-1)

    def times(self, factor: Factor) -> "Dense":
        factor = factor[..., None] if isinstance(factor, Tensor) else factor
        return Dense(_scaled(factor, self.array), self.diffusion)

    def dense(self) -> "Dense":
        return self

    def shifted(self, rows: range) -> "Dense":
        """Of a stretch of consecutive entries of a vector."""
        return Dense(self.array[:, _slice(rows)], self.diffusion)

    def mapped(self, matrix: Tensor) -> "Dense":
        """Of the product of a constant vector (m,) or matrix (k, m) with a vector."""
        return Dense(matrix @ self.array, self.diffusion)


@dataclass(frozen=True, eq=False)
class Local:
    """For a vector of m entries that each depend on a few coordinates, as the links of a chain do.

    In each of the `channels`, entry i has the slope `slopes[:, i]` along the coordinate `axes[i]`.
    """

    channels: dict[range, Tensor]
    """From the axes to the slopes (N, m)."""
    diffusion: Diffusion

    @staticmethod
    def of_x(x: Tensor, diffusion: Diffusion) -> "Local":
        return Local({range(x.shape[1]): torch.ones_like(x)}, diffusion)

    @staticmethod
    def total(parts: list["Local"]) -> "Local":
        channels: dict[range, Tensor] = {}
        for axes, slopes in (item for own in parts for item in own.channels.items()):
            channels[axes] = channels[axes] + slopes if axes in channels else slopes
        return Local(channels, parts[0].diffusion)

    @property
    def shape(self) -> torch.Size:
        return next(iter(self.channels.values())).shape

    @cached_property
    def square(self) -> Tensor:
        return self.covariation(self)

    def covariation(self, other: "Tangent") -> Tensor:
        assert isinstance(other, Local)
        terms, matrix = [], self.diffusion.value
        for (rows, a), (columns, b) in product(self.channels.items(), other.channels.items()):
            if matrix.ndim == 3:
                entries = matrix[:, _slice(rows), _slice(columns)].diagonal(dim1=1, dim2=2)
                terms.append(a * b * entries)
            elif rows == columns:
                terms.append(a * b * self.diffusion.diagonal()[:, _slice(rows)])
        return sum(terms[1:], terms[0]) if terms else torch.zeros_like(a)

    def times(self, factor: Factor) -> "Local":
        channels = {axes: _scaled(factor, slopes) for axes, slopes in self.channels.items()}
        return Local(channels, self.diffusion)

    def dense(self) -> Dense:
        return self._gathered({axes: own.diag_embed() for axes, own in self.channels.items()})

    def shifted(self, rows: range) -> "Local":
        """Of a stretch of consecutive entries."""
        part = _slice(rows)
        return Local(
            {axes[part]: own[:, part] for axes, own in self.channels.items()}, self.diffusion
        )

    def mapped(self, matrix: Tensor) -> Dense:
        """Of the product of a constant vector (m,) or matrix (k, m) with the vector."""
        return self._gathered(
            {axes: _scaled(matrix[None], own) for axes, own in self.channels.items()}
        )

    def _gathered(self, channels: dict[range, Tensor]) -> Dense:
        dim = self.diffusion.dim
        parts = [
            own if len(axes) == dim else pad(own, (axes.start, dim - axes.stop))
            for axes, own in channels.items()
        ]
        return Dense(sum(parts[1:], parts[0]), self.diffusion)


Tangent = Dense | Local


def _slice(axes: range) -> slice:
    return slice(axes.start, axes.stop)
