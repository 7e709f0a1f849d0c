"""u = a formula of x, t, the gaps to walls, and the outputs of networks whose inputs are formulas.

`spec` has the trees as `formulas.formula.stored` keeps them, in one list: u, an `aside`, and then
each network's inputs. With time the aside is the share of the time that is left, times which an
`offset` is added to u. Without, it is the distance from where the data jump.

A network with `entries` takes each entry of its arrays in turn, with the same weights, and its
outputs are arrays of that length. Its last inputs may be `messages`: formulas of the outputs of
earlier networks.
"""

from dataclasses import dataclass
from itertools import islice
from typing import Any

import torch
from torch import Tensor, nn

from martnet_cli.base.random import Random
from martnet_cli.formulas import ito
from martnet_cli.formulas.formula import Formula, Scope, restored_tree
from martnet_cli.formulas.noise import Noise
from martnet_cli.formulas.operator import Generator
from martnet_cli.formulas.program import Program
from martnet_cli.formulas.syntax import Node, name
from martnet_cli.geometry.domain import Domain
from martnet_cli.networks.features.feature import take_stored_shapes
from martnet_cli.networks.shaped.leaves import Leaves
from martnet_cli.networks.shaped.perceptron import Perceptron, Tape

AT_ONCE = 40_000
"""Over d^2: the points that are prepared together. More would not fit the processor's cache."""


@dataclass(frozen=True)
class Prepared:
    """The stacks that no weight changes: each network's `inputs`, and the `known` parts of u."""

    inputs: list[Tensor]
    known: dict[Node, Tensor]
    noise: Noise

    def __getitem__(self, rows: Tensor | slice) -> "Prepared":
        known = {node: stack[:, rows] for node, stack in self.known.items()}
        return Prepared([stack[:, rows] for stack in self.inputs], known, self.noise[rows])


@dataclass(frozen=True)
class _Wiring:
    """`outputs` has the column or columns that each name stands for."""

    inputs: list[Node]
    messages: list[Node]
    outputs: dict[Node, int | slice]
    entries: int


class Shaped(nn.Module):
    """It takes the place of a model's own network once its training has begun."""

    offset: Tensor

    def __init__(self, domain: Domain, spec: dict[str, Any], random: Random) -> None:
        super().__init__()
        self.spec, self.leaves = spec, Leaves(domain, spec["walls"], spec["exposed"])
        scope = Scope(domain.space.dim, domain.device, spec["constants"], self.leaves.has_time)
        self.program = Program(restored_tree(spec["nodes"]).args, scope)
        self.root, self.aside, *inputs = self.program.roots
        trees = iter(inputs)
        self.wirings = [
            _Wiring(
                list(islice(trees, net["inputs"])),
                list(islice(trees, net["messages"])),
                self._columns(net["outputs"]),
                net["entries"],
            )
            for net in spec["nets"]
        ]
        learned = {word for net in spec["nets"] for word in net["outputs"]}
        self.known = [
            arg
            for tree in (self.root, *(tree for own in self.wirings for tree in own.messages))
            for node in tree.walk()
            if not learned.isdisjoint(node.names)
            for arg in node.args
            if learned.isdisjoint(arg.names) and not self.program.is_constant(arg)
        ] + [self.aside] * self.leaves.has_time
        self.names = {word: self.program.shared(name(word)) for word in self.leaves.names}
        allowed = [*self.names, *learned]
        self.formulas = {
            root: Formula(root, scope, "a model's formula", allowed) for root in self.program.roots
        }
        self.nets = nn.ModuleList(Perceptron(net["sizes"], random) for net in spec["nets"])
        self.register_buffer("offset", domain.center.new_zeros(0))
        self.register_load_state_dict_pre_hook(take_stored_shapes)  # type: ignore[no-untyped-call]

    @property
    def has_begun(self) -> bool:
        """Told by the offset's length, since an export cannot read numbers out of tensors."""
        return len(self.offset) > 0

    def begin(self, offset: float = 0.0) -> None:
        self.offset = self.offset.new_tensor([offset])

    def _columns(self, outputs: dict[str, int]) -> dict[Node, int | slice]:
        """An output of length 0 is one number."""
        columns: dict[Node, int | slice] = {}
        first = 0
        for word, length in outputs.items():
            columns[self.program.shared(name(word))] = (
                slice(first, first + length) if length else first
            )
            first += length or 1
        return columns

    def forward(self, y: Tensor) -> Tensor:
        """(N, 1), in operations that can be differentiated and exported."""
        parts = self._leaves(y)
        for net, wiring in zip(self.nets, self.wirings, strict=True):
            trees = wiring.inputs + wiring.messages
            inputs = [self.formulas[tree].sharing(y, parts)[None] for tree in trees]
            result = net(_side_by_side(inputs, wiring.entries)[0])
            parts |= {node: result[..., columns] for node, columns in wiring.outputs.items()}
        u = self.formulas[self.root].sharing(y, parts).reshape(y.shape[0], 1)
        if self.leaves.has_time:
            return u + self.offset.sum() * self.formulas[self.aside].sharing(y, parts)[:, None]
        return u

    def clearance(self, y: Tensor) -> Tensor:
        if self.leaves.has_time:
            return torch.full_like(y[:, 0], torch.inf)
        return self.formulas[self.aside].sharing(y, self._leaves(y))

    def _leaves(self, y: Tensor) -> dict[Node, Tensor]:
        return {self.names[word]: value for word, value in self.leaves.values(y).items()}

    @torch.no_grad()
    def prepare(self, y: Tensor, generator: Generator, dtype: torch.dtype) -> Prepared:
        """`dtype` is that in which the networks will work."""
        noise = Noise.of(generator, self.leaves.dim, self.leaves.moving)
        size = 16 + AT_ONCE // y.shape[1] ** 2
        parts = [
            self._unlearned(y[rows], generator[rows], noise[rows])
            for rows in (slice(first, first + size) for first in range(0, len(y), size))
        ]
        stacks = [torch.cat(own, 1) for own in zip(*parts, strict=True)]
        inputs, known = stacks[: len(self.nets)], stacks[len(self.nets) :]
        by_node = dict(zip(self.known, known, strict=True))
        return Prepared([stack.to(dtype) for stack in inputs], by_node, noise)

    def _unlearned(self, y: Tensor, generator: Generator, noise: Noise) -> list[Tensor]:
        stacks = self.leaves.stacks(y, generator, noise)
        found = {self.names[word]: stack for word, stack in stacks.items()}
        inputs = [
            _side_by_side([self.program.stack(root, found) for root in own.inputs], own.entries)
            for own in self.wirings
        ]
        return inputs + [self.program.stack(node, found) for node in self.known]

    def stack(self, prepared: Prepared, tape: Tape | None = None) -> Tensor:
        """That of u, (C, N)."""
        found = dict(prepared.known)
        for net, wiring, inputs in zip(self.nets, self.wirings, prepared.inputs, strict=True):
            assert isinstance(net, Perceptron)
            if wiring.messages:
                heard = [self.program.stack(tree, found) for tree in wiring.messages]
                inputs = torch.cat([inputs, _side_by_side(heard, wiring.entries).to(inputs)], -1)
            result = net.stack(inputs, tape).double()
            found |= {node: result[..., columns] for node, columns in wiring.outputs.items()}
        u = self.program.stack(self.root, found).flatten(1)
        return u + self.offset.sum() * found[self.aside] if self.leaves.has_time else u


def _side_by_side(stacks: list[Tensor], entries: int) -> Tensor:
    """(C, N, inputs), or (C, N, entries, inputs)."""
    columns = [own.reshape(own.shape[0], own.shape[1], -1) for own in stacks]
    if entries:
        return torch.stack(torch.broadcast_tensors(*ito.with_equal_channels(*columns)), 3)
    return torch.cat(columns, 2)
