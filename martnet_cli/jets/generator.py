"""The generator L = drift . grad + tr(A hess)/2 at a batch of points."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

JITTER = 1e-12
"""It lets a diffusion matrix that is only semidefinite have a Cholesky factor."""


def rows_of(value: Tensor, rows: Tensor | slice) -> Tensor:
    """Select points from a tensor that may instead be shared by all of them."""
    return value if len(value) == 1 else value[rows]


@dataclass(frozen=True)
class Diffusion:
    """A in its cheapest form: (N,) for a multiple of I, (N, d) for a diagonal, or (N, d, d).

    N is 1 where A is constant. It `is_absent` from a generator that is a first derivative.
    """

    value: Tensor
    dim: int
    is_absent: bool = False

    def __getitem__(self, rows: Tensor | slice) -> "Diffusion":
        return self if len(self.value) == 1 else Diffusion(self.value[rows], self.dim)

    def __add__(self, other: "Diffusion") -> "Diffusion":
        rank = max(self.value.ndim, other.value.ndim)
        if rank == 1:
            return Diffusion(self.value + other.value, self.dim)
        if rank == 2:
            return Diffusion(self.diagonal() + other.diagonal(), self.dim)
        return Diffusion(self.matrix() + other.matrix(), self.dim)

    @property
    def is_scalar(self) -> bool:
        return self.value.ndim == 1

    def diagonal(self) -> Tensor:
        if self.value.ndim == 3:
            return self.value.diagonal(dim1=1, dim2=2)
        return self.value[:, None].expand(-1, self.dim) if self.is_scalar else self.value

    def matrix(self) -> Tensor:
        return self.value if self.value.ndim == 3 else self.diagonal().diag_embed()

    def eigenvalues(self) -> Tensor:
        return torch.linalg.eigvalsh(self.value) if self.value.ndim == 3 else self.diagonal()

    def times(self, vectors: Tensor) -> Tensor:
        """A v, for vectors (N, d) or (N, m, d)."""
        return _product(self.value, vectors)

    def along(self, vectors: Tensor) -> Tensor:
        """v . A v."""
        return (vectors * self.times(vectors)).sum(-1)

    @cached_property
    def root(self) -> Tensor:
        """sigma, with sigma sigma^T = A, in the form of `value`."""
        if self.value.ndim < 3:
            return self.value.sqrt()
        root, failed = torch.linalg.cholesky_ex(self.value)
        if failed.any():
            more = JITTER * self.diagonal().amax(1, keepdim=True) + 1e-300
            root = torch.linalg.cholesky_ex(self.value + more.expand(-1, self.dim).diag_embed())[0]
        return root

    def noise(self, vectors: Tensor) -> Tensor:
        """sigma v."""
        return _product(self.root, vectors)

    def spread(self, frame: Tensor) -> Tensor:
        """sigma applied to K directions that all points share: (K, d) to (N or 1, K, d)."""
        if self.value.ndim == 3:
            return frame @ self.root.mT
        return frame * self.root.reshape(len(self.root), 1, -1)


def _product(matrix: Tensor, vectors: Tensor) -> Tensor:
    if vectors.ndim == 3:
        return (
            vectors @ matrix.mT if matrix.ndim == 3 else vectors * matrix.view(len(matrix), 1, -1)
        )
    if matrix.ndim < 3:
        return vectors * (matrix[:, None] if matrix.ndim == 1 else matrix)
    return vectors @ matrix[0].T if len(matrix) == 1 else (matrix @ vectors[:, :, None])[:, :, 0]


@dataclass(frozen=True)
class Generator:
    diffusion: Diffusion
    drift: Tensor | None = None

    def __getitem__(self, rows: Tensor | slice) -> "Generator":
        drift = None if self.drift is None else rows_of(self.drift, rows)
        return Generator(self.diffusion[rows], drift)

    def pushed(self, drift: Tensor | None) -> "Generator":
        """With more drift."""
        if drift is None:
            return self
        return replace(self, drift=drift if self.drift is None else self.drift + drift)

    def scaled(self, factor: Tensor) -> "Generator":
        """Times one number for each point."""
        value = self.diffusion.value
        diffusion = Diffusion(value * factor.view(-1, *[1] * (value.ndim - 1)), self.diffusion.dim)
        return Generator(diffusion, None if self.drift is None else factor[:, None] * self.drift)

    def restricted(self, axes: list[int]) -> "Generator":
        """For functions of these coordinates alone."""
        value = self.diffusion.value
        if value.ndim > 1:
            value = value[:, axes] if value.ndim == 2 else value[:, axes][:, :, axes]
        drift = None if self.drift is None else self.drift[:, axes]
        return Generator(Diffusion(value, len(axes)), drift)

    def transport(self, gradient: Tensor) -> Tensor | float:
        return 0.0 if self.drift is None else (self.drift * gradient).sum(1)

    @staticmethod
    def derivative_along(direction: Tensor) -> "Generator":
        none = Diffusion(direction.new_zeros(1), direction.shape[1], is_absent=True)
        return Generator(none, direction)
