"""Coordinates that unfold the re-entrant corners of a 2-d domain made of boxes.

A solution grows as r^(2/3) from such a corner. No smooth network can follow that, and the misfit
there, however small in the mean, spoils the solution everywhere.
"""

import math
from itertools import product

import torch
from torch import Tensor

from martnet_cli.geometry.box import Box
from martnet_cli.geometry.domain import Domain
from martnet_cli.networks.features.feature import Entry, Feature

MOST_CORNERS = 8
LARGEST = 1.3
"""About the most that |w|^(2/3) reaches in the domain."""


class Corner(Feature):
    """A component of w^(2/3) for the complex w = (x - center)/(x - pole), which is harmonic.

    Its branch cut joins the corner to the pole, so it lies outside the domain.
    """

    kind, role = "corner", "coordinate"

    @classmethod
    def find(cls, domain: Domain) -> list[Entry]:
        """Two for each corner, with a `pole` in the quadrant that is cut away there."""
        boxes = [shape for shape in domain.primitives if isinstance(shape, Box)]
        if domain.dim != 2 or len(boxes) < 2:
            return []
        lines = torch.stack([side for box in boxes for side in (box.low, box.high)])
        quadrants = lines.new_tensor(list(product((-1, 1), repeat=2)))
        square = lines.new_tensor(list(product((0.01, 0.5, 1, 1.5, 1.99), repeat=2)))
        found: list[Entry] = []
        for corner in torch.cartesian_prod(lines[:, 0].unique(), lines[:, 1].unique()):
            inside = domain.inside(corner + 100 * domain.probe * quadrants)
            if inside.sum() != 3:
                continue
            away = quadrants[~inside][0] * float(domain.half.max())
            while domain.inside(corner + away * square).any():  # until the pole stands well clear
                away = 0.8 * away
            place = {"kind": cls.kind, "center": corner.tolist(), "pole": (corner + away).tolist()}
            found += [place | {"turn": turn} for turn in (-math.pi / 4, math.pi / 4)]
        return found[: 2 * MOST_CORNERS]

    def forward(self, x: Tensor) -> Tensor:
        a, b = (x[:, axis] - self.entry["center"][axis] for axis in (0, 1))
        c, d = (x[:, axis] - self.entry["pole"][axis] for axis in (0, 1))
        real, imaginary = (a * c + b * d) / (c * c + d * d), (b * c - a * d) / (c * c + d * d)
        size = (real * real + imaginary * imaginary + 1e-36).sqrt()
        angle = 2 * (imaginary / (size + real)).atan()
        return (size ** (2 / 3) * (2 / 3 * angle + self.entry["turn"]).cos() / LARGEST)[:, None]
