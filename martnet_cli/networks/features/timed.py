"""The features of a model with time: u = start + ramp * network.

`Start` is the given data, smoothed for the time that is left, and `Ramp` vanishes when none is. So
the given end is exact, and the network has nothing sharp to learn. Most features are formulas in x
and t, which `structure.timing` writes.
"""

from functools import partial
from typing import ClassVar

import torch
from torch import Tensor

from martnet_cli.formulas.formula import Scope, restored_tree
from martnet_cli.formulas.formula_jet import FormulaJets
from martnet_cli.formulas.jet import FeatureJet
from martnet_cli.formulas.operator import Generator, differentiate
from martnet_cli.geometry.space_time import SpaceTime
from martnet_cli.networks.chart import Chart
from martnet_cli.networks.features.feature import Entry, Factor, Feature, Role
from martnet_cli.networks.features.layers import log_erf
from martnet_cli.networks.features.rim import rim_walls
from martnet_cli.networks.features.walls import Walls
from martnet_cli.networks.polynomials import Polynomials, chebyshev_table
from martnet_cli.paths.timed import in_space


class Traits(Feature):
    """The entries of the `formulas`, which lie within [-1, 1]."""

    kind = "traits"
    role: ClassVar[Role] = "input"
    has_time = True

    def __init__(self, chart: Chart, entry: Entry) -> None:
        super().__init__(chart, entry)
        scope = Scope(chart.dim - 1, self.domain.device, entry["constants"], timed=True)
        self.formulas = FormulaJets([restored_tree(own) for own in entry["formulas"]], scope)
        self.size = self(self.domain.center[None]).shape[1]

    def forward(self, x: Tensor) -> Tensor:
        return self.formulas.values(x)

    def jet(self, x: Tensor, generator: Generator) -> FeatureJet:
        return self.formulas(x, generator)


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
        gaps = self.walls.gaps(x[:, :-1]).clamp_min(0) / self.time(x).sqrt()
        return (gaps[:, None] * self.steepness).erf().prod(2)

    def log_jet(self, x: Tensor, generator: Generator) -> FeatureJet:
        """Each term of log S depends on gap/sqrt(T), so d/dT is -gap/(2T) times d/d(gap)."""
        time, place = self.time.jet(x, generator), x[:, :-1]
        steepness = self.steepness / time.value.sqrt()[..., None]
        found = self.walls.summed(place, in_space(generator), partial(log_erf, steepness))
        gaps = self.walls.gaps(place).clamp_min(1e-13)[:, None]
        by_time = -(log_erf(steepness, gaps)[1] * gaps).sum(2) / (2 * time.value)
        gradient = torch.nn.functional.pad(found.gradient, (0, 1))
        return FeatureJet(found.value, gradient, found.image + by_time * time.image)

    def jet(self, x: Tensor, generator: Generator) -> FeatureJet:
        log = self.log_jet(x, generator)
        value, squares = log.value.exp(), generator.diffusion.along(log.gradient)
        return FeatureJet(value, value[..., None] * log.gradient, value * (log.image + squares / 2))


class Start(Feature):
    """The first formula G. With `walls` it is S G + (1 - S) B, for the second formula B.

    The last formula is the share of the time that is left, times which an `offset` is added.
    """

    kind, role = "start", "term"
    offset: Tensor

    def __init__(self, chart: Chart, entry: Entry) -> None:
        super().__init__(chart, entry)
        self.formulas = Traits(chart, entry)
        self.survival = Survival(chart, entry["walls"]) if entry["walls"] else None
        self.register_buffer("offset", chart.center.new_zeros(0))

    def forward(self, x: Tensor) -> Tensor:
        values = self.formulas(x)
        return self._mixed(torch.cat([self.survival(x), values], 1) if self.survival else values)

    def jet(self, x: Tensor, generator: Generator) -> FeatureJet:
        parts = [own.jet(x, generator) for own in (self.survival, self.formulas) if own]
        return FeatureJet.join(parts, x).through(self._mixed, generator)

    def _mixed(self, values: Tensor) -> Tensor:
        first = values[:, 2].lerp(values[:, 1], values[:, 0]) if self.survival else values[:, 0]
        return (first + self.offset.sum() * values[:, -1])[:, None]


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

    def log_derivatives(self, x: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        parts = [
            self.clock.jet(x, generator),
            *([self.survival.log_jet(x, generator)] if self.survival else []),
        ]

        def log(values: Tensor) -> Tensor:
            s, log_survival = values[:, :1], values[:, 1:].sum(1, keepdim=True)
            return s.log() + log_survival if self.holds_walls else (s - log_survival.expm1()).log()

        jet = FeatureJet.join(parts, x).through(log, generator)
        return jet.gradient[:, 0], jet.image[:, 0]

    def weight(self, x: Tensor) -> Tensor:
        """Of a residual, which grows as s changes: the time that a step of s takes, over that of a
        mean one. It is less where the ramp does not vanish with s."""
        s, slope, _ = differentiate(lambda y: self.clock(y)[:, 0], x)
        usual = 1 / (2 * self.domain.half[-1] * slope[:, -1].abs())
        return usual.clamp_max(2) * (s / self(x)[:, 0]).clamp_max(1)


class Clock(Feature):
    """The first `orders` of Chebyshev's polynomials of 2s - 1, for the formula s in t."""

    kind, role = "clock", "column"

    def __init__(self, chart: Chart, entry: Entry) -> None:
        super().__init__(chart, entry)
        self.formula, self.size = Traits(chart, entry), entry["orders"]
        self.basis = Polynomials(self.domain, 1, self.size, [], plain=True)

    def forward(self, x: Tensor) -> Tensor:
        return chebyshev_table(2 * self.formula(x)[:, 0] - 1, self.size - 1).T

    def image(self, x: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        s = self.formula.jet(x, generator)
        table = chebyshev_table(2 * s.value[:, 0] - 1, self.size - 1)
        return table.T, 2 * s.image * self.basis.derivatives(table)[0].T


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
        self.basis = Polynomials(self.domain, 1, max(j for _, j, _ in groups), [], plain=True)

    def forward(self, x: Tensor) -> Tensor:
        clock = self.clock(x).T
        parts = [_times(chebyshev_table(own(x).T, j)[1:], clock[:k]) for own, j, k in self.groups]
        return torch.cat([clock, *parts]).T

    def image(self, x: Tensor, generator: Generator) -> tuple[Tensor, Tensor]:
        """The clock has no diffusion, so L(a b) = a L b + b L a."""
        clock, ticks = (part.T for part in self.clock.image(x, generator))
        values, images = [clock], [ticks]
        for own, j, k in self.groups:
            table, image = (part[1:] for part in self._table(own.jet(x, generator), j, generator))
            values.append(_times(table, clock[:k]))
            images.append(_times(image, clock[:k]).add_(_times(table, ticks[:k])))
        return torch.cat(values).T, torch.cat(images).T

    def _table(self, jet: FeatureJet, degree: int, generator: Generator) -> tuple[Tensor, Tensor]:
        table = chebyshev_table(jet.value.T, degree)
        first, second = self.basis.derivatives(table)
        return table, first * jet.image.T + second * generator.diffusion.along(jet.gradient).T / 2


def _times(table: Tensor, clock: Tensor) -> Tensor:
    """From (j, features, N) and (k, N) to (j * features * k, N)."""
    return (table.flatten(0, 1)[:, None] * clock).flatten(0, 1)
