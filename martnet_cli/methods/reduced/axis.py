"""The splines of one axis of a grid, at the nodes that integrate over it."""

from collections import Counter
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from martnet_cli.networks.reduced import DEGREE, THINNEST
from martnet_cli.networks.splines import local_basis, spread_out

WITHIN = 1e-14
"""A node at a cell's side lies this far inside it."""
DEEPER = (1 / 16, 1 / 128)
"""A finer grid halves each cell, and splits one beside a break at these shares too."""


class Axis:
    """Each cell has Gauss's nodes, whose `side` is 0. One that ends at a break has another there,
    whose `side` is the way out of the cell, and whose `weight` is 1."""

    def __init__(self, knots: list[float], center: Tensor, half: Tensor) -> None:
        self.center, self.half, self.count = center, half, len(knots) - DEGREE - 1
        repeats, (points, weights) = Counter(knots), np.polynomial.legendre.leggauss(DEGREE + 1)
        nodes: list[tuple[float, float, int]] = []
        for low, high in pairwise(sorted(repeats)):
            middle, reach = (low + high) / 2, (high - low) / 2
            nodes += [(low + WITHIN, 1, -1)] * (repeats[low] > 1)
            nodes += [
                (middle + reach * z, reach * w, 0) for z, w in zip(points, weights, strict=True)
            ]
            nodes += [(high - WITHIN, 1, 1)] * (repeats[high] > 1)
        self.z, weight, self.side = center.new_tensor(nodes).T
        self.x, self.weight = center + half * self.z, torch.where(self.side == 0, half * weight, 1)
        self.splines = self.of(knots, 2)
        self.pairs = [self._pairs(own) for own in self.splines]

    def of(self, knots: list[float], derivatives: int) -> list[Tensor]:
        """The derivatives of each order of the splines with any knots, (nodes, splines)."""
        own, count = self.z.new_tensor([knots]), len(knots) - DEGREE - 1
        numbers, splines = local_basis(own, self.z[:, None], derivatives, DEGREE)
        return [
            spread_out(numbers[:, 0], part[:, 0], count) / self.half**order
            for order, part in enumerate(splines)
        ]

    def _pairs(self, derivatives: Tensor) -> Tensor:
        """(nodes, (offset, k)): spline k + offset - DEGREE, times these derivatives of spline k."""
        shifted = pad(self.splines[0], (DEGREE, DEGREE)).unfold(1, self.count, 1)
        return (shifted * derivatives[:, None]).flatten(1)


def finer(knots: list[float]) -> list[float]:
    repeats, added = Counter(knots), list[float]()
    for low, high in pairwise(sorted(repeats)):
        depths = [share * (high - low) for share in DEEPER if share * (high - low) > THINNEST]
        added += [(low + high) / 2]
        added += [low + depth for depth in depths if repeats[low] > 1]
        added += [high - depth for depth in depths if repeats[high] > 1]
    return sorted(knots + added)
