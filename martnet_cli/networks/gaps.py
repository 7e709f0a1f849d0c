"""The gaps to the walls, as a leaf of a tree."""

from typing import Any

import torch
from torch import Tensor

from martnet_cli.networks.chart import Chart
from martnet_cli.networks.features.walls import Walls, raised_to
from martnet_cli.networks.leaf import Leaf

FLOOR = 1e-9
"""A point on a wall is taken to be this far inside it. Nearer, rounding would spoil its slope."""
GAPS = "the gaps"
"""Their name in a tree."""


class WallGaps(Leaf):
    """The entry's `groups` are lists of faces, and the gaps are those of each group in turn.
    `exposed` lists all faces that have a condition."""

    kind = "gaps"

    def __init__(self, chart: Chart, entry: dict[str, Any]) -> None:
        super().__init__(chart, entry)
        self.walls = [
            Walls(self.domain.space, faces, [own for own in entry["exposed"] if own not in faces])
            for faces in entry["groups"]
        ]

    def forward(self, y: Tensor) -> Tensor:
        x = y[:, : self.domain.space.dim]
        return raised_to(FLOOR, torch.cat([walls.gaps(x) for walls in self.walls], 1))
