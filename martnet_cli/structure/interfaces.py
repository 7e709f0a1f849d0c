"""Where two materials meet, a solution has a kink.

The surfaces belong to the equation, whose paths have to cross them, so `problem.interfaces` reads
them. This is what a model needs there.
"""

import math

from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.geometry.level import with_slope
from martnet_cli.networks.features.feature import Entry
from martnet_cli.networks.features.kinks import ORDERS, Kink, Sides
from martnet_cli.networks.features.timed import Fronts
from martnet_cli.networks.model import Model
from martnet_cli.paths.skew import deviations
from martnet_cli.problem.interfaces import find_interfaces, trapping
from martnet_cli.structure.structure import Structure, counted

MOST_KINKS = 12
"""The interfaces that get features."""
SHARE = 0.4
"""Of the states, which are moved to either side of an interface."""
TIMED_ORDERS = (8, 2)
"""With time there is room for few columns, and fewer orders of the depth leave more for x."""
MULTIPLES = (0.3, 1.0, 2.5)
"""The layers' times are these multiples of the time that is left."""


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
        orders = TIMED_ORDERS if self.problem.time else ORDERS
        sides = [Sides.of(kink, self.problem.dim, budget, orders) for kink in kinks]
        return [*kinks, *sides, *(self._layers() if self.problem.time else [])]

    def _layers(self) -> list[Entry]:
        """Given data seldom meet the condition on the flux, so a layer grows into each side, as a
        function of depth/(speed sqrt(T))."""
        problem, timing, trees = self.problem, self.site.timing, []
        for interface in find_interfaces(problem)[:MOST_KINKS]:
            if not timing.can_store(level := interface.level.inlined()):
                continue
            crossings, valid = interface.nearest(problem, self.site.x)
            steepness = with_slope(interface.level.scalar, crossings.x[0, valid])[1].norm(dim=1)
            speeds = (deviations(problem, crossings[valid]) * steepness).median(1)[0].tolist()
            for side, speed in zip((-1, 1), speeds, strict=True):
                for multiple in MULTIPLES:
                    unit = side * speed * math.sqrt(2 * multiple)
                    text = f"erf(where(v/{unit!r} > 0, v/{unit!r}, 0)/sqrt(w))"
                    trees.append(timing.tree(text, v=level, w=timing.levelled))
        return [timing.entry(Fronts, trees)] if trees else []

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
