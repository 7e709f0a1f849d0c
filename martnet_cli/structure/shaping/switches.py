"""Dirichlet data that switch at some times, as a continuous part and steps.

u jumps on the wall alone. A step J that came the time T ago has become J erfc(z/sqrt(2T)) at the
depth z, which is measured in roots of time. That is added to a model of the continuous part.
"""

from dataclasses import dataclass
from itertools import pairwise

from martnet_cli.formulas.syntax import Node, difference, number, total, written
from martnet_cli.problem.horizon import Horizon

MOMENT = 1e-6
"""The data are read this share of the time before and after a switch."""


@dataclass(frozen=True)
class Switch:
    """The data change by `step` when the time `left` has passed since the given end."""

    left: float
    step: Node

    def depths(self, gaps: Node, left: Node) -> Node:
        """From the `gaps` to the walls, in roots of time. Before the switch they are huge."""
        return written(
            "g/sqrt(max(T - k, 0) + e)", g=gaps, T=left, k=self.left, e=1e-12 * self.left
        )

    def response(self, depths: Node, left: Node) -> Node:
        text = "J*(T > k)*(1 - prod(erf(z/sqrt(2))))"
        return written(text, J=self.step, T=left, k=self.left, z=depths)


def without_steps(data: Node, times: list[float], time: Horizon) -> tuple[Node, list[Switch]]:
    """The continuous part of `data` that switch at these times, and the switches.

    Between each two switches the data are taken at the nearest time within that stretch. The sum
    of those pieces changes as the data do, but never jumps.
    """
    if not times:
        return data, []
    moment, pieces, switches = MOMENT * time.length, [], []
    for early, late in pairwise([time.start - moment, *times, time.end + moment]):
        within = written("min(max(t, a), b)", a=early + moment, b=late - moment)
        pieces.append(data.with_names({"t": within}))
    for t in times:
        before, after = (
            data.with_names({"t": number(t + side * moment)})
            for side in (time.direction, -time.direction)
        )
        pieces.append(Node("neg", (after,)))
        switches.append(Switch(abs(t - time.given), difference(after, before)))
    return total(pieces), switches
