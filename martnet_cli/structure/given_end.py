"""The initial or terminal data, whose kinks and jumps spread as the root of the time."""

from martnet_cli.formulas.syntax import Node, difference, number, product
from martnet_cli.networks.features.feature import Entry
from martnet_cli.networks.features.timed import Shapes
from martnet_cli.structure.structure import Structure, counted

WIDTHS = (0.5, 2.0)
"""Other smoothings of the data, as multiples of their own."""


class GivenEnd(Structure):
    name = "given end"

    def finding(self) -> str:
        count = len(self.samples.timing.kinks)
        sharp = f"sharp in {counted(count, 'place')}" if count else "smooth"
        return f"the {self.problem.horizon.key} data are {sharp}"

    def features(self) -> list[Entry]:
        """The data, and how other smoothings differ from it, which is what a kink's layer holds."""
        timing, trees, gates = self.samples.timing, [], []
        if "x" in timing.start.names:
            trees.append(timing.start)
        for multiple in WIDTHS if timing.kinks else ():
            other = timing.softened(timing.data, multiple, [])
            trees.append(Node("/", (difference(other, timing.start), timing.clock)))
        for tree in trees:
            if size := float(timing.values(tree).square().mean().sqrt()):
                gates.append(product(number(1 / size), tree))
        return [timing.entry(Shapes, gates)] if gates else []
