"""Where two materials meet, a solution has a kink.

The surfaces belong to the equation, whose paths have to cross them, so `problem.interfaces` reads
them. This is what a model needs there.
"""

import math

from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.formulas.syntax import Node, written
from martnet_cli.geometry.level import with_slope
from martnet_cli.networks.features.feature import Entry
from martnet_cli.networks.features.kinks import ORDERS, Kink, Sides
from martnet_cli.networks.features.timed import Fronts
from martnet_cli.networks.model import Model
from martnet_cli.paths.skew import deviations
from martnet_cli.problem.interfaces import Interface, find_interfaces, trapping
from martnet_cli.structure.structure import Structure, counted

MAX_KINKS = 12
"""The interfaces that get features."""
SHARE = 0.4
"""Of the states, which are moved to either side of an interface."""
TIMED_ORDERS = (8, 2)
"""With time there is room for few columns, and fewer orders of the depth leave more for x."""
MULTIPLES, FEW = [0.3, 1.0, 2.5], 2
"""With so few interfaces, each has layers for these multiples of the time that is left."""


class Interfaces(Structure):
    name = "interfaces"
    marks = (Kink, Sides)

    def finding(self) -> str | None:
        count = len(find_interfaces(self.problem))
        return f"k in div(k*grad(u)) jumps across {counted(count, 'surface')}" if count else None

    def left_out(self) -> list[str]:
        rest = len(find_interfaces(self.problem)[MAX_KINKS:])
        return [f"{counted(rest, 'interface')} beyond the first {MAX_KINKS}"] if rest else []

    def features(self) -> list[Entry]:
        kinks = [Kink.of(own) for own in find_interfaces(self.problem)[:MAX_KINKS]]
        budget = self.samples.columns // len(kinks)
        orders = TIMED_ORDERS if self.problem.time else ORDERS
        sides = [Sides.of(kink, self.problem.dim, budget, orders) for kink in kinks]
        return [*kinks, *sides, *(self._layers() if self.problem.time else [])]

    def _layers(self) -> list[Entry]:
        """Given data seldom meet the condition on the flux, so a layer grows into each side."""
        timing, interfaces = self.samples.timing, find_interfaces(self.problem)[:MAX_KINKS]
        multiples = MULTIPLES if len(interfaces) <= FEW else [1.0]
        fronts, contacts = list[Node](), list[Node]()
        for interface in interfaces:
            if not timing.can_store(level := interface.level.inlined()):
                continue
            behind, ahead = self._speeds(interface)
            for speed in (-behind, ahead):
                fronts += [self._front(level, speed * math.sqrt(own)) for own in multiples]
            if timing.kinks and len(interfaces) <= FEW:
                contacts += self._contact(level, behind, ahead)
        roles = {"gate": fronts, "column": contacts}
        return [timing.entry(Fronts, own, role=role) for role, own in roles.items() if own]

    def _speeds(self, interface: Interface) -> list[float]:
        """The level's deviation per root of time, behind the interface and ahead of it."""
        crossings, valid = interface.nearest(self.problem, self.samples.x)
        steepness = with_slope(interface.level.scalar, crossings.x[0, valid])[1].norm(dim=1)
        return (deviations(self.problem, crossings[valid]) * steepness).median(1)[0].tolist()

    def _front(self, level: Node, speed: float) -> Node:
        """erf(level/(speed sqrt(2 T))) on the side where that is positive, and 0 on the other."""
        timing = self.samples.timing
        depth = written(f"v/{speed * math.sqrt(2)!r}", v=level)
        return written("erf(where(v > 0, v, 0)/sqrt(T))", v=depth, T=timing.levelled)

    def _contact(self, level: Node, behind: float, ahead: float) -> list[Node]:
        """If the given data jump there too, u differs from the model's start by a finite amount
        from the first moment. These hold that, over the clock that will multiply them. So they
        have no bound, and the body must not see them."""
        fronts = {
            name: self._front(level, speed)
            for name, speed in zip("abce", (-behind, ahead, -ahead, behind), strict=True)
        }
        timing = self.samples.timing
        gaps = ("a + b - 1", "a - c", "b - e")
        return [written(f"({gap})/s", s=timing.clock, **fronts) for gap in gaps]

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
