"""The features of a model with time: u = start + ramp * network.

`Start` is the given data, smoothed for the time that is left, and `Ramp` vanishes when none is. So
the given end is exact, and the network has nothing sharp to learn. Most features are formulas in x
and t, which `structure.timing` writes.
"""

from collections.abc import Callable
from typing import ClassVar

import torch
from torch import Tensor

from martnet_cli.geometry.space_time import SpaceTime
from martnet_cli.jets.autograd import differentiate
from martnet_cli.networks.chart import Chart
from martnet_cli.networks.features.feature import Entry, Factor, Feature, Role
from martnet_cli.networks.features.formulas import Formulas
from martnet_cli.networks.features.rim import rim_walls
from martnet_cli.networks.features.walls import Walls, floored, raised_to
from martnet_cli.networks.polynomials import chebyshev_table


class Traits(Formulas):
    """Formulas in x and t, whose entries lie within [-1, 1]."""

    kind = "traits"
    role: ClassVar[Role] = "input"
    has_time = True


class Shapes(Traits):
    """Formulas that the solution may be a multiple of, however far they grow."""

    kind, role = "shapes", "gate"


class Fronts(Traits):
    """Formulas that change only within a layer that grows with time."""

    kind, role = "fronts", "gate"


class Survival(Feature):
    """The chance of not having met a Dirichlet wall: the product of erf(gap/(speed sqrt(2 c T))).

    T is the formula `time`, and there is one for each of the `multiples` c.
    """

    kind, role, has_time = "survival", "gate", True

    @classmethod
    def of(cls, walls: Walls, time: Entry, multiples: list[float], speeds: Tensor) -> Entry:
        faces = {"fixed": walls.faces, "free": walls.other_faces, "speeds": speeds.tolist()}
        return {"kind": cls.kind, "time": time, "multiples": multiples} | faces

    def __init__(self, chart: Chart, entry: Entry) -> None:
        super().__init__(chart, entry)
        assert isinstance(self.domain, SpaceTime)
        self.walls = Walls(self.domain.space, entry["fixed"], entry["free"])
        if entry.get("rim"):
            self.walls = rim_walls(self.domain.space, entry["rim"], as_distance=True)
        self.time = Traits(chart, entry["time"])
        speeds, multiples = (chart.center.new_tensor(entry[key]) for key in ("speeds", "multiples"))
        self.steepness, self.size = 1 / ((2 * multiples[:, None]).sqrt() * speeds), len(multiples)

    def forward(self, x: Tensor) -> Tensor:
        chances = self._chances(x)
        return self.walls.product(x[:, :-1], lambda gaps, own: chances(raised_to(0, gaps), own))

    def log(self, x: Tensor) -> Tensor:
        """Its logarithm, which does not underflow among hundreds of walls."""
        chances = self._chances(x)
        return self.walls.sum(x[:, :-1], lambda gaps, own: chances(floored(gaps), own).log())

    def _chances(self, x: Tensor) -> Callable[[Tensor, slice], Tensor]:
        """From the gaps to some walls to each one's factor, (N, multiples, walls)."""
        root = self.time(x).sqrt()
        return lambda gaps, own: ((gaps / root)[:, None] * self.steepness[:, own]).erf()


class Start(Feature):
    """The first formula G. With `walls` it is S G + (1 - S) B, for the second formula B."""

    kind, role = "start", "term"

    def __init__(self, chart: Chart, entry: Entry) -> None:
        super().__init__(chart, entry)
        self.formulas = Traits(chart, entry)
        self.survival = Survival(chart, entry["walls"]) if entry["walls"] else None

    def forward(self, x: Tensor) -> Tensor:
        values = self.formulas(x)
        if not self.survival:
            return values[:, :1]
        return values[:, 1].lerp(values[:, 0], self.survival(x)[:, 0])[:, None]


class Ramp(Factor):
    """The formula s, which is 0 at the given end and 1 at the far one.

    With `walls` it is s S where the start `holds` their condition, and else s + 1 - S.
    """

    kind = "ramp"

    def __init__(self, chart: Chart, entry: Entry) -> None:
        super().__init__(chart, entry)
        self.clock = Traits(chart, entry)
        self.survival = Survival(chart, entry["walls"]) if entry["walls"] else None
        self.holds_walls = entry["holds"]

    def forward(self, x: Tensor) -> Tensor:
        if not self.survival:
            return self.clock(x)
        return (
            self.clock(x) * self.survival(x)
            if self.holds_walls
            else self.clock(x) + 1 - self.survival(x)
        )

    def log(self, x: Tensor) -> Tensor:
        s = self.clock(x)[:, 0]
        if not self.survival:
            return s.log()
        log_survival = self.survival.log(x).sum(1)
        return s.log() + log_survival if self.holds_walls else (s - log_survival.expm1()).log()

    def weight(self, x: Tensor) -> Tensor:
        """Of a residual, which grows as s changes: the time that a step of s takes, over that of a
        mean one. It is less where the ramp does not vanish with s."""
        s, slope = differentiate(lambda y: self.clock(y)[:, 0], x)
        usual = 1 / (2 * self.domain.half[-1] * slope[:, -1].abs())
        return usual.clamp_max(2) * (s / self(x)[:, 0]).clamp_max(1)


class Clock(Feature):
    """The first `orders` of Chebyshev's polynomials of 2s - 1, for the formula s in t."""

    kind, role = "clock", "column"

    def __init__(self, chart: Chart, entry: Entry) -> None:
        super().__init__(chart, entry)
        self.formula, self.size = Traits(chart, entry), entry["orders"]

    def forward(self, x: Tensor) -> Tensor:
        return chebyshev_table(2 * self.formula(x)[:, 0] - 1, self.size - 1).T


class InTime(Feature):
    """Products T_j(f) T_k(2s - 1) of Chebyshev's polynomials, for the ramp's s and features f.

    Each of the `groups` has a feature's entry, the highest j, and the number of k.
    """

    kind, role = "in_time", "column"

    def __init__(self, chart: Chart, entry: Entry) -> None:
        super().__init__(chart, entry)
        groups, kinds = entry["groups"], {"survival": Survival}
        self.groups = [(kinds.get(own["kind"], Traits)(chart, own), j, k) for own, j, k in groups]
        self.clock = Clock(chart, entry | {"orders": max(k for _, _, k in groups)})
        self.size = self.clock.size + sum(own.size * j * k for own, j, k in self.groups)

    def forward(self, x: Tensor) -> Tensor:
        clock = self.clock(x).T
        parts = [_times(chebyshev_table(own(x).T, j)[1:], clock[:k]) for own, j, k in self.groups]
        return torch.cat([clock, *parts]).T


def _times(table: Tensor, clock: Tensor) -> Tensor:
    """From (j, features, N) and (k, N) to (j * features * k, N)."""
    return (table.flatten(0, 1)[:, None] * clock).flatten(0, 1)
