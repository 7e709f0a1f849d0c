"""What a run produces: u, as a formula tree whose leaves are networks and linear bases.

A model's `spec` is plain data, from which it is built again without its problem. It has the
`leaves` by their keys, and these `trees`, of which only the first is always there:

    u            the solution, with the shape (N, outputs)
    log          log |u|, where u itself may underflow
    base, factor where u is base + factor * network, for the wide network that sees x
    log_factor   the logarithm of the part of that factor that depends on x
    clearance    the distance from where u is singular, over the domain's size

Further trees are the inputs of small networks, or serve one method. In a tree the leaf K is named
"the K", and its logarithm "the log of K". No name of a user's has a space.
"""

from functools import cached_property
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from martnet_cli.formulas.forest import Forest, restored_trees
from martnet_cli.formulas.formula import Scope
from martnet_cli.formulas.syntax import Node, name
from martnet_cli.jets.autograd import differentiate
from martnet_cli.jets.generator import Generator
from martnet_cli.jets.noise import doob_transform
from martnet_cli.networks.chart import Chart
from martnet_cli.networks.gaps import WallGaps
from martnet_cli.networks.leaf import Leaf, Number
from martnet_cli.networks.network import Network
from martnet_cli.networks.small import SmallNetwork

L = TypeVar("L", bound=Leaf)
Parts = dict[Node, Tensor]
"""The values of some nodes at one set of points."""
THE, LOG_OF, CENTER = "the ", "the log of ", "the chart's centre"


class Model(nn.Module):
    """A function from points (N, d) to values (N, outputs), in float64."""

    def __init__(self, chart: Chart, spec: dict[str, Any], leaves: dict[str, Leaf]) -> None:
        super().__init__()
        self.chart, self.domain, self.spec = chart, chart.domain, spec
        self.leaves, self._by_key = nn.ModuleDict(leaves), leaves
        self.small_networks, self._kinds = self.every(SmallNetwork), kinds_in(spec)
        self._producers = {word: net for net in self.small_networks for word in net.columns}
        words = [CENTER, *self._producers, *(own + key for key in leaves for own in (THE, LOG_OF))]
        space, trees = self.domain.space, restored_trees(spec)
        scope = Scope(space.dim, space.device, spec["constants"], timed=space is not self.domain)
        self.forest = Forest(trees.values(), scope, ["x", *words])
        self.trees = dict(zip(trees, self.forest.roots, strict=True))
        self.names = {word: self.forest.shared(name(word)) for word in words}

    def forward(self, x: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
        """`dtype` is the precision of the wide network. It can be differentiated and exported."""
        return self._of_outputs("u", x, dtype)

    def log_magnitude(self, x: Tensor) -> Tensor:
        return self._of_outputs("log", x) if "log" in self.trees else self.forward(x).abs().log()

    @torch.no_grad()
    def evaluate(self, x: Tensor) -> Tensor:
        return torch.cat([self(part) for part in x.split(self.chunk)])

    def gradient(self, x: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
        """grad u at the points, (N, d)."""
        return differentiate(lambda y: self(y, dtype)[:, 0], x)[1]

    def clearance(self, x: Tensor) -> Tensor:
        """The distance from where it is singular, over the domain's size."""
        if "clearance" in self.trees:
            return self.scalar("clearance", x)
        network = self.leaf(Network)
        return network.clearance(x) if network else torch.full_like(x[:, 0], torch.inf)

    def under_factor(self, x: Tensor, generator: Generator) -> tuple[Generator, Tensor]:
        """Doob's transform of the generator by the factor B, and the rate L B/B."""
        if "log_factor" not in self.trees:
            return generator, x.new_zeros(len(x))
        moving = self.domain.coordinates.moving
        return doob_transform(lambda y: self.scalar("log_factor", y), x, generator, moving)

    def scalar(self, tree: str, y: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
        """The values (N,) of a tree that is one number at each point. The points may be a jet."""
        return self.value(self.trees[tree], y, {}, dtype).flatten().expand(y.shape[0])

    def value(
        self, node: Node, y: Tensor, parts: Parts, dtype: torch.dtype = torch.float64
    ) -> Tensor:
        """The values of any node. `parts` has those that are known, and gains the others."""
        for word in sorted(node.names.intersection(self.names)):
            if self.names[word] not in parts:
                parts |= self.named(self._supplied(word, y, parts, dtype))
        return self.forest.value(node, y, parts)

    def named(self, values: dict[str, Tensor]) -> Parts:
        return {self.names[word]: value for word, value in values.items()}

    def _supplied(
        self, word: str, y: Tensor, parts: Parts, dtype: torch.dtype
    ) -> dict[str, Tensor]:
        """The value of a leaf's name. A small network gives all its outputs at once."""
        if net := self._producers.get(word):
            seen = [self.value(self.trees[own], y, parts) for own in net.inputs + net.messages]
            return net.forward(net.side_by_side(seen))
        if word == CENTER:
            return {word: self.chart.center[None]}
        if word.startswith(LOG_OF):
            return {word: self._by_key[word.removeprefix(LOG_OF)].log(y)}
        return {word: self._by_key[word.removeprefix(THE)].values(y, dtype)}

    def _of_outputs(self, tree: str, x: Tensor, dtype: torch.dtype = torch.float64) -> Tensor:
        x = self.domain.wrap(x) if self.domain.glued else x
        found = self.value(self.trees[tree], x, {}, dtype)
        return found if found.ndim == 2 else found.expand(x.shape[0])[:, None]

    @cached_property
    def unlearned(self) -> list[Node]:
        """The largest parts of u and of the messages that no small network changes."""
        messages = [own for net in self.small_networks for own in net.messages]
        parts = [
            arg
            for tree in ("u", *messages)
            for node in self.trees[tree].walk()
            if not node.names.isdisjoint(self._producers)
            for arg in node.args
            if arg.names.isdisjoint(self._producers)
            and not arg.names <= self.forest.scope.constants.keys()
        ]
        return list(dict.fromkeys(parts))

    def every(self, made: type[L]) -> list[L]:
        return [leaf for leaf in self._by_key.values() if isinstance(leaf, made)]

    def leaf(self, made: type[L]) -> L | None:
        """Its first leaf of a class, if it has any."""
        return next(iter(self.every(made)), None)

    def the(self, made: type[L]) -> L:
        """Its one leaf of a class."""
        (leaf,) = self.every(made)
        return leaf

    def has(self, *kinds: type[Leaf]) -> bool:
        """Whether one of these is a leaf, or a feature of the wide network."""
        return any(made.kind in self._kinds for made in kinds)

    def number(self, key: str) -> Tensor:
        """The tensor that a `Number` holds, which may be changed in place."""
        leaf = self._by_key[key]
        assert isinstance(leaf, Number)
        return leaf.value

    @property
    def network(self) -> Network:
        return self.the(Network)

    @property
    def chunk(self) -> int:
        """Points to evaluate at once, so that intermediate arrays stay small."""
        return min(leaf.at_once for leaf in self._by_key.values())

    @property
    def is_shaped(self) -> bool:
        """Whether it has small networks within formulas. Training then moves those."""
        return bool(self.small_networks)

    @property
    def is_solved(self) -> bool:
        """Whether a head solve has corrected it."""
        return any(network.corrected for network in self.every(Network))

    @property
    def is_rough(self) -> bool:
        """Whether it has sharp parts at the walls."""
        return self.has(WallGaps) or any(network.gates for network in self.every(Network))

    @property
    def holds_walls(self) -> bool:
        """Whether the Dirichlet conditions hold whatever its weights."""
        return bool(self.spec["holds_walls"])

    @property
    def is_relative(self) -> bool:
        """Whether its errors are in proportion to u."""
        return bool(self.spec["relative"])

    def drop_solves(self) -> None:
        """Leave only what gradient steps have made, before they go on."""
        for leaf in self._by_key.values():
            leaf.drop_solves()
        if "offset" in self._by_key:
            self.number("offset").zero_()


def kinds_in(spec: dict[str, Any]) -> set[str]:
    """The kinds of a model's leaves and of their features, and any marks of structures on them."""
    leaves = spec["leaves"].values()
    entries = [entry for leaf in leaves for entry in (leaf, *leaf.get("features", []))]
    return {entry[key] for entry in entries for key in ("kind", "mark") if key in entry}
