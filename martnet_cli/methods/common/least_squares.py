"""Linear least squares over more rows than need be held at once."""

from collections.abc import Iterable, Iterator
from itertools import chain

import torch
from torch import Tensor

Rows = tuple[Tensor, Tensor]
"""A matrix, and the values that its product with the unknowns should cancel."""

MAX_FEATURES = 12_000
"""Past this a solve takes longer than training, and is skipped."""
BAND = 384
"""Rows of the normal equations that one product fills. Fewer would run less efficiently."""


def row_count(features: int) -> int:
    return max(3000, min(4 * features, features + 6000))


def chunk_size(features: int, directions: int) -> int:
    return max(64, min(1024, 6_000_000 // (200 * directions + min(4 * features, 6000))))


class NormalEquations:
    def __init__(self, blocks: Iterable[Rows]) -> None:
        """Cholesky's method reads one triangle of `gram`, so only that is worked out, in bands."""
        rest = iter(blocks)
        matrix, misfit = first = next(rest)
        count = matrix.shape[1]
        self.gram = matrix.new_zeros(count, count)
        self.pull = matrix.new_zeros(count, *misfit.shape[1:])
        for matrix, misfit in chain([first], rest):
            for low in range(0, count, BAND):
                band, before = slice(low, low + BAND), slice(low + BAND)
                self.gram[band, before].addmm_(matrix[:, band].T, matrix[:, before])
            self.pull += matrix.T @ misfit

    def retarget(self, blocks: Iterable[Rows]) -> None:
        """For the same matrix, and other values to cancel."""
        self.pull = sum((matrix.T @ misfit for matrix, misfit in blocks), 0 * self.pull)

    def solutions(self, ridges: Iterable[float], penalty: Tensor | float = 0.0) -> Iterator[Tensor]:
        """One for each ridge, which is relative to each column. `penalty` is added absolutely."""
        diagonal = self.gram.diagonal().clone()
        floor = 1e-14 * diagonal.median() + 1e-30 * diagonal.max() + 1e-300
        for ridge in ridges:
            self.gram.diagonal().copy_((1 + ridge) * diagonal + floor + penalty)
            root, failed = torch.linalg.cholesky_ex(self.gram)
            self.gram.diagonal().copy_(diagonal)
            if not failed:
                pull = self.pull.reshape(len(root), -1)
                half = torch.linalg.solve_triangular(root, pull, upper=False)
                yield -torch.linalg.solve_triangular(root.mT, half, upper=True).view_as(self.pull)
