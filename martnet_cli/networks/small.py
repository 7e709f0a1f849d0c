"""A small network within a tree, whose inputs are formulas."""

from typing import Any

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.networks.chart import Chart
from martnet_cli.networks.leaf import Leaf, points_at_once
from martnet_cli.networks.perceptron import small_network
from martnet_cli.networks.tape import Tape

UNITS_PER_MESSAGE = 3
"""Working out a message costs as much as so many units."""
MAX_AT_ONCE = 2048
"""Points. The value of every node of the tree is kept for each of them."""


class SmallNetwork(Leaf):
    """The entry names the trees that are its `inputs`, and then its `messages`, which are formulas
    of earlier networks' outputs. `outputs` has each one's name and length, or 0 for one number.

    A network with `entries` takes each entry of its arrays in turn, with the same weights, and its
    outputs are arrays of that length.
    """

    kind = "small"

    def __init__(self, chart: Chart, entry: dict[str, Any], random: Random) -> None:
        super().__init__(chart, entry)
        self.perceptron = small_network(entry, random.normal)
        self.inputs: list[str] = entry["inputs"]
        self.messages: list[str] = entry["messages"]
        self.columns: dict[str, int | slice] = {}
        first = 0
        for word, length in entry["outputs"].items():
            self.columns[word] = slice(first, first + length) if length else first
            first += length or 1

    @property
    def units(self) -> int:
        """The number of its units at one point, which measures the cost of a pass."""
        each: int = sum(self.entry["sizes"]) + UNITS_PER_MESSAGE * len(self.messages)
        return each * int(self.entry["entries"] or 1)

    @property
    def at_once(self) -> int:
        return min(MAX_AT_ONCE, points_at_once(self.units))

    def side_by_side(self, arrays: list[Tensor]) -> Tensor:
        """The values of some trees as inputs: (N, inputs), or (N, entries, inputs)."""
        columns = [array.reshape(array.shape[0], -1) for array in arrays]
        if self.entry["entries"]:
            return torch.stack(torch.broadcast_tensors(*columns), 2)
        return torch.cat(columns, 1)

    def forward(self, seen: Tensor, tape: Tape | None = None) -> dict[str, Tensor]:
        """Each output by its name, in float64."""
        result = self.perceptron(seen, tape).double()
        return {word: result[..., columns] for word, columns in self.columns.items()}
