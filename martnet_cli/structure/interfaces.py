"""Where two materials meet, a solution has a kink.

The surfaces belong to the equation, whose paths have to cross them, so `problem.interfaces` reads
them. This is what a model needs there.
"""

from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.geometry.level import with_slope
from martnet_cli.networks.features.feature import Entry
from martnet_cli.networks.features.kinks import Kink, Sides
from martnet_cli.networks.model import Model
from martnet_cli.problem.interfaces import find_interfaces, trapping
from martnet_cli.structure.structure import Structure, counted

MOST_KINKS = 12
"""The interfaces that get features."""
SHARE = 0.4
"""Of the states, which are moved to either side of an interface."""


class Interfaces(Structure):
    name = "interfaces"
    marks = (Kink, Sides)

    def finding(self) -> str | None:
        count = len(find_interfaces(self.problem))
        return f"k in div(k*grad(u)) jumps across {counted(count, 'surface')}" if count else None

    def left_out(self) -> list[str]:
        rest = len(find_interfaces(self.problem)[MOST_KINKS:])
        return [f"{counted(rest, 'interface')} beyond the first {MOST_KINKS}"] if rest else []

    def features(self) -> list[Entry]:
        kinks = [Kink.of(own) for own in find_interfaces(self.problem)[:MOST_KINKS]]
        budget = self.site.columns // len(kinks)
        sides = [Sides.of(kink, self.problem.dim, budget) for kink in kinks]
        return [*kinks, *sides]

    def states(self, model: Model, x: Tensor, random: Random) -> Tensor:
        """They go as deep as the level's range on that side reaches, and most of them less deep."""
        problem, interfaces = self.problem, find_interfaces(self.problem)
        for interface in interfaces:
            rows = (random.uniform(len(x)) < SHARE / len(interfaces)).nonzero()[:, 0]
            crossings, valid = interface.nearest(problem, x[rows])
            slope = with_slope(interface.level.scalar, crossings.x[0])[1]
            reach = 2 * min(map(abs, interface.spans)) / slope.norm(dim=1, keepdim=True)
            depth = reach.clamp_max(problem.domain.size) * random.uniform(len(rows), 1) ** 1.5
            moved = crossings.x[0] + random.signs(len(rows), 1) * depth * crossings.normal
            valid &= model.domain.inside(moved)
            x = x.index_copy(0, rows[valid], moved[valid])
        return x

    def weight(self, x: Tensor) -> Tensor:
        return trapping(self.problem, x)
