"""u = a formula of x, t, the gaps to walls, and the outputs of networks whose inputs are formulas.

`spec` has the trees as `formulas.formula.stored` keeps them, in one list: u, an `aside`, and then
each network's inputs. With time the aside is the share of the time that is left, times which an
`offset` is added to u. Without, it is the distance from where the data jump.

A network with `entries` takes each entry of its arrays in turn, with the same weights, and its
outputs are arrays of that length. Its last inputs may be `messages`: formulas of the outputs of
earlier networks.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import torch
from torch import Tensor, nn

from martnet_cli.base.random import Random
from martnet_cli.formulas.forest import Forest
from martnet_cli.formulas.formula import Scope, restored_tree
from martnet_cli.formulas.syntax import Node, name
from martnet_cli.geometry.domain import Domain
from martnet_cli.jets.generator import Generator
from martnet_cli.jets.jet import as_jet, written_out
from martnet_cli.jets.noise import Noise
from martnet_cli.networks.ansatz import Applied
from martnet_cli.networks.features.feature import take_stored_shapes
from martnet_cli.networks.perceptron import small_network
from martnet_cli.networks.shaped.leaves import Leaves
from martnet_cli.networks.tape import Tape

UNITS_PER_MESSAGE = 3
"""Working out a message costs as much as so many units."""
CHUNK_SIZE = 40_000
"""Points are prepared in chunks of CHUNK_SIZE/d^2, so that a chunk fits the processor's cache."""


@dataclass(frozen=True)
class PreparedJets:
    """The jets that no weight changes: each network's `inputs`, and the `known` parts of u."""

    inputs: list[Tensor]
    known: dict[Node, Tensor]
    noise: Noise

    def __getitem__(self, rows: Tensor | slice) -> "PreparedJets":
        known = {node: jet[rows] for node, jet in self.known.items()}
        return PreparedJets([jet[rows] for jet in self.inputs], known, self.noise[rows])


@dataclass(frozen=True)
class _Wiring:
    """`outputs` has the column or columns that each name stands for."""

    inputs: list[Node]
    messages: list[Node]
    outputs: dict[Node, int | slice]
    entries: int


class Shaped(nn.Module):
    """An `Ansatz` that takes the place of a model's own network once its training has begun."""

    offset: Tensor

    def __init__(self, domain: Domain, spec: dict[str, Any], random: Random) -> None:
        super().__init__()
        self.spec, self.leaves = spec, Leaves(domain, spec["walls"], spec["exposed"])
        scope = Scope(domain.space.dim, domain.device, spec["constants"], self.leaves.has_time)
        learned = {word for net in spec["nets"] for word in net["outputs"]}
        names = [*self.leaves.names, *learned]
        self.forest = Forest(restored_tree(spec["nodes"]).args, scope, names)
        self.root, self.aside, *inputs = self.forest.roots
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
        self.known = [
            arg
            for tree in (self.root, *(tree for own in self.wirings for tree in own.messages))
            for node in tree.walk()
            if not learned.isdisjoint(node.names)
            for arg in node.args
            if learned.isdisjoint(arg.names) and not arg.names <= scope.constants.keys()
        ] + [self.aside] * self.leaves.has_time
        self.names = {word: self.forest.shared(name(word)) for word in self.leaves.names}
        self.nets = nn.ModuleList(small_network(net, random.normal) for net in spec["nets"])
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
            columns[self.forest.shared(name(word))] = (
                slice(first, first + length) if length else first
            )
            first += length or 1
        return columns

    def forward(self, y: Tensor) -> Tensor:
        """(N, 1), in operations that can be differentiated and exported."""
        parts = self._leaves(y)
        return self._output(y, self._inputs(y, parts), parts)[:, None]

    def applied(
        self, prepared: PreparedJets, frame: Tensor | None = None, tape: Tape | None = None
    ) -> Applied:
        """Its networks are small enough to do without a frame."""
        u = as_jet(self._output(None, prepared.inputs, dict(prepared.known), tape))
        return Applied(u.value, u.Lf, lambda: prepared.noise.gradient(u, self.leaves.dim))

    def values(
        self, prepared: Sequence[PreparedJets], tape: Tape | None = None
    ) -> Sequence[Tensor]:
        return [self.applied(part, None, tape).u for part in prepared]

    def trained_layers(self) -> list[Tensor]:
        return list(self.parameters())

    def units(self) -> int:
        return sum(
            (sum(net["sizes"]) + UNITS_PER_MESSAGE * net["messages"]) * (net["entries"] or 1)
            for net in self.spec["nets"]
        )

    def _inputs(self, y: Tensor, parts: dict[Node, Tensor]) -> list[Tensor]:
        """What each network sees before any other has spoken."""
        return [
            _side_by_side([self.forest.value(tree, y, parts) for tree in own.inputs], own.entries)
            for own in self.wirings
        ]

    def _output(
        self,
        y: Tensor | None,
        inputs: list[Tensor],
        parts: dict[Node, Tensor],
        tape: Tape | None = None,
    ) -> Tensor:
        for net, wiring, seen in zip(self.nets, self.wirings, inputs, strict=True):
            if wiring.messages:
                heard = [self.forest.value(tree, y, parts) for tree in wiring.messages]
                seen = torch.cat([seen, _side_by_side(heard, wiring.entries).to(seen.dtype)], -1)
            result = net(seen, tape).double()
            parts |= {node: result[..., columns] for node, columns in wiring.outputs.items()}
        u = self.forest.value(self.root, y, parts).flatten()
        if self.leaves.has_time:
            return u + self.offset.sum() * self.forest.value(self.aside, y, parts)
        return u

    def clearance(self, y: Tensor) -> Tensor:
        if self.leaves.has_time:
            return torch.full_like(y[:, 0], torch.inf)
        return self.forest.value(self.aside, y, self._leaves(y))

    def _leaves(self, y: Tensor) -> dict[Node, Tensor]:
        return {self.names[word]: value for word, value in self.leaves.values(y).items()}

    @torch.no_grad()
    def prepare(self, y: Tensor, generator: Generator | None, dtype: torch.dtype) -> PreparedJets:
        generator = generator or Generator.derivative_along(torch.zeros_like(y[:1]))
        noise = Noise.of(generator, self.leaves.moving, invertible=True)
        size = 16 + CHUNK_SIZE // y.shape[1] ** 2
        chunks = [
            self._unlearned(noise[rows].coordinates(y[rows], generator[rows].drift), dtype)
            for rows in (slice(first, first + size) for first in range(0, len(y), size))
        ]
        jets = [written_out(torch.cat(own)) for own in zip(*chunks, strict=True)]
        inputs, known = jets[: len(self.nets)], jets[len(self.nets) :]
        return PreparedJets(inputs, dict(zip(self.known, known, strict=True)), noise)

    def _unlearned(self, y: Tensor, dtype: torch.dtype) -> list[Tensor]:
        parts = self._leaves(y)
        inputs = [written_out(seen).to(dtype) for seen in self._inputs(y, parts)]
        return [*inputs, *(written_out(self.forest.value(node, y, parts)) for node in self.known)]


def _side_by_side(arrays: list[Tensor], entries: int) -> Tensor:
    """(N, inputs), or (N, entries, inputs)."""
    columns = [array.reshape(array.shape[0], -1) for array in arrays]
    return torch.stack(torch.broadcast_tensors(*columns), 2) if entries else torch.cat(columns, 1)
