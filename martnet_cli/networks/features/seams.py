"""Gates for the places where boundary data jump, or change their kind.

Across such a seam the solution depends on the direction from which the seam is approached. In the
polar coordinates of the plane across it, it is smooth again.
"""

import math
from abc import abstractmethod

import torch
from torch import Tensor

from martnet_cli.formulas.formula import Formula, restored, stored
from martnet_cli.networks.chart import Chart
from martnet_cli.networks.features.feature import Entry, Feature
from martnet_cli.networks.features.walls import FLOOR, Walls, raised_to


class Nearness:
    """A smooth distance to a group of faces: (sum of distance^-2)^(-1/2).

    Distances are measured in the time that the diffusion takes, over that to cross the domain, so
    that the equation is Laplace's in the plane across a seam.
    """

    def __init__(self, walls: Walls, units: Tensor) -> None:
        self.walls, self.units = walls, units

    def stored(self) -> Entry:
        walls = self.walls
        return {"faces": walls.faces, "others": walls.other_faces, "units": self.units.tolist()}

    @staticmethod
    def restored(chart: Chart, data: Entry) -> "Nearness":
        walls = Walls(chart.domain, data["faces"], data["others"])
        return Nearness(walls, chart.center.new_tensor(data["units"]))

    def __call__(self, x: Tensor) -> Tensor:
        def inverse_squares(gaps: Tensor, own: slice) -> Tensor:
            return (self.units[own] / raised_to(FLOOR, gaps)).square()

        return self.walls.sum(x, inverse_squares).rsqrt()[:, None]


class Seam(Feature):
    """Functions of (p, q) = r*(cos t, sin t), where the boundary is q = 0 and the seam is r = 0.

    Data that jump give the solution the terms t, p log r and q log r. Where a Dirichlet condition
    gives way to another along one face, a `junction`, it has sqrt(r) times cos(t/2) or sin(t/2).
    """

    role = "gate"
    size = 4

    @abstractmethod
    def plane(self, x: Tensor) -> Tensor:
        """(N, 2): the two functions of the point from which p and q are mixed."""

    def forward(self, x: Tensor) -> Tensor:
        return self._gates(self.plane(x))

    def clearance(self, x: Tensor) -> Tensor:
        return self._polar(self.plane(x))[2]

    def _polar(self, plane: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        q = plane[:, 1]
        p = self.entry["stretch"] * plane[:, 0] + self.entry["shear"] * q
        return p, q, (p * p + q * q).sqrt()

    def _gates(self, plane: Tensor) -> Tensor:
        p, q, radius = self._polar(plane)
        angle = 2 * (p / (radius + q)).atan()  # pi/2 - t, which has no branch cut where q >= 0
        if self.entry["junction"]:
            halves = (math.pi / 4 - angle / 2).cos(), (math.pi / 4 - angle / 2).sin()
            return torch.stack([angle * radius, radius, *(radius.sqrt() * h for h in halves)], 1)
        return torch.stack([angle, radius, p * radius.log(), q * radius.log()], 1)


class EdgeSeam(Seam):
    """Where the faces of one group meet those of another."""

    kind = "edge"

    @classmethod
    def of(cls, first: Nearness, second: Nearness) -> Entry:
        plane = {"stretch": 1.0, "shear": 0.0, "junction": False}
        return {"kind": cls.kind, "groups": [first.stored(), second.stored()]} | plane

    def __init__(self, chart: Chart, entry: Entry) -> None:
        super().__init__(chart, entry)
        self.groups = [Nearness.restored(chart, group) for group in entry["groups"]]

    def plane(self, x: Tensor) -> Tensor:
        return torch.cat([group(x) for group in self.groups], 1)


class CutSeam(Seam):
    """Where the zero set of a formula, the `level`, cuts through a group of faces."""

    kind = "cut"

    @classmethod
    def of(
        cls, group: Nearness, level: Formula, stretch: float, shear: float, junction: bool
    ) -> Entry:
        plane = {"stretch": stretch, "shear": shear, "junction": junction}
        return {"kind": cls.kind, "group": group.stored(), "level": stored(level)} | plane

    def __init__(self, chart: Chart, entry: Entry) -> None:
        super().__init__(chart, entry)
        self.group = Nearness.restored(chart, entry["group"])
        self.level = restored(entry["level"], chart.dim, self.domain.device)

    def plane(self, x: Tensor) -> Tensor:
        return torch.cat([self.level.scalar(x)[:, None], self.group(x)], 1)
