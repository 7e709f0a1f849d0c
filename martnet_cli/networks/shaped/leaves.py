"""The names from which a shaped model's formulas start: x, t, and the gaps to the walls."""

import torch
from torch import Tensor

from martnet_cli.geometry.domain import Domain
from martnet_cli.networks.features.walls import Walls, raised_to

FLOOR = 1e-9
"""A point on a wall is taken to be this far inside it. Nearer, rounding would spoil its slope."""
GAPS = "the gaps"
"""No name of a user's has a space."""


class Leaves:
    """`groups` are lists of faces. The gaps are those of each group's `Walls` in turn."""

    def __init__(self, domain: Domain, groups: list[list[int]], exposed: list[int]) -> None:
        self.dim, self.has_time = domain.space.dim, domain.space is not domain
        self.moving = domain.coordinates.moving
        self.walls = [
            Walls(domain.space, faces, [face for face in exposed if face not in faces])
            for faces in groups
        ]
        self.names = ["x", *["t"] * self.has_time, *[GAPS] * bool(groups)]

    def values(self, y: Tensor) -> dict[str, Tensor]:
        found = {"x": y[:, : self.dim]}
        if self.has_time:
            found["t"] = y[:, -1]
        if self.walls:
            gaps = torch.cat([walls.gaps(found["x"]) for walls in self.walls], 1)
            found[GAPS] = raised_to(FLOOR, gaps)
        return found
