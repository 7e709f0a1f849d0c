"""A shaped model while it is being written: its constants, and its networks' inputs and outputs."""

import copy
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from martnet_cli.formulas.forest import Forest
from martnet_cli.formulas.formula import Scope, stored_constants
from martnet_cli.formulas.syntax import PARTIALS, Node, name, number, written
from martnet_cli.jets.jet import Jet, as_jet
from martnet_cli.jets.noise import Noise
from martnet_cli.networks.chart import Chart
from martnet_cli.networks.description import Description
from martnet_cli.networks.gaps import GAPS, WallGaps
from martnet_cli.networks.small import SmallNetwork
from martnet_cli.problem.problem import Problem
from martnet_cli.problem.traits import faces_by_condition

STILL = 1e-9
"""An input whose deviation is under this share of its mean is left out."""
ENTRY_GAIN = 0.6
"""The deviation of the inputs of a network for entries."""
RANGE_GAIN = 0.2
"""That of a family's parameters. u is far smoother in them than in x."""
MAX_STRETCH = 3.0
"""The logarithm of the most by which a network widens or narrows a layer."""


class UnshapedError(Exception):
    """The problem has something that a shaped model cannot hold."""


def stretch(output: Node) -> Node:
    """exp(n), up to a limit. A width or a share that could vanish would let the model hide its
    whole error in a layer that no state falls in."""
    return written("exp(c*tanh(n/c))", n=output, c=MAX_STRETCH)


@dataclass
class Net:
    """`messages` are further inputs, made of earlier networks' outputs. `outputs` has the length of
    each, or 0 for one number."""

    entries: int = 0
    inputs: list[Node] = field(default_factory=list)
    messages: list[Node] = field(default_factory=list)
    outputs: dict[str, int] = field(default_factory=dict)


class Draft:
    """Trees are tried at the states `y`, with every output at zero, as training finds them."""

    def __init__(self, problem: Problem, y: Tensor, groups: list[list[int]]) -> None:
        """`groups` are those of the faces whose gaps the trees may use."""
        faces = faces_by_condition(problem)
        self.problem, self.y, exposed = problem, y, sorted({*faces.fixed, *faces.free})
        entry = {"kind": WallGaps.kind, "groups": groups, "exposed": exposed}
        self.scope = _own_copy(problem.equation.formulas[0].scope)
        self.coordinates, self.ranged = name("x"), list[Node]()
        if problem.coordinates.ranges:
            x, moving = name("x"), float(problem.domain.moving)
            self.coordinates = written("x[:m]", x=x, m=moving)
            self.ranged = [written("x[m:]", x=x, m=moving)]
        self.main = Net()
        self.nets = [self.main]
        self.at = problem.equation.at(y)
        self._untrained = Forest([], _own_copy(self.scope), ["x", GAPS])
        domain = problem.horizon.domain if problem.time else problem.domain
        self.gaps = WallGaps(Chart(domain, levels_off=False), entry)
        self.walls = self.gaps.walls
        self.noise = Noise.of(self.at.generator, problem.coordinates.moving, invertible=True)
        seed = self.noise.coordinates(y, self.at.generator.drift)
        jets = {"x": seed[:, : problem.dim], "t": seed[:, -1]}
        if groups:
            jets[GAPS] = self.gaps(seed)
        self._found = {self._untrained.shared(name(word)): own for word, own in jets.items()}

    def constant(self, value: Tensor) -> Node:
        word = f"shape{len(self.scope.constants)}"
        while word in self.scope.constants or word in self.scope.fields:
            word += "_"
        self.scope.constants[word] = self._untrained.scope.constants[word] = value[None]
        return name(word)

    def output(self, length: int = 0, net: Net | None = None) -> Node:
        net, word = net or self.main, f"output {len(self._untrained.scope.constants)}"
        net.outputs[word] = length
        shape = [net.entries or length] if net.entries or length else []
        self._untrained.scope.constants[word] = self.y.new_zeros(1, *shape)
        return name(word)

    def untrained(self, tree: Node) -> Node:
        return tree.with_names({word: number(0.0) for net in self.nets for word in net.outputs})

    def jet(self, tree: Node) -> Jet:
        """The jet of a tree at the states, with shape (N, ...) even if it is constant."""
        forest = self._untrained
        is_stored = tree.names <= {"x", "t", GAPS, *forest.scope.constants}
        if not is_stored or not tree.ops.isdisjoint(PARTIALS):
            raise UnshapedError
        found = forest.value(forest.shared(tree), None, self._found)
        return as_jet(found.expand(len(self.y), *found.shape[1:]))

    def slopes(self, tree: Node) -> Tensor:
        """The tangent of that jet, with shape (moving coordinates, N, ...)."""
        jet = self.jet(tree)
        array = jet.tangent.array if jet.tangent.terms else jet.new_zeros(())
        return array.expand(self.noise.moving, *jet.shape)

    def values(self, tree: Node) -> Tensor:
        return self.jet(tree).value

    def _standard(self, tree: Node, gain: float) -> Node | None:
        """Each entry less its mean, over its deviation. None if it has none."""
        values = self.values(tree)
        mean, deviation = values.mean(0), values.std(0)
        varies = deviation > STILL * mean.abs()
        if not (varies.any() and deviation.isfinite().all()):
            return None
        factor = self.constant(torch.where(varies, gain / deviation, 0))
        return written("(a - m)*f", a=tree, m=self.constant(mean), f=factor)

    def entrywise(self, length: int, *trees: Node) -> Net:
        """A network that takes each entry of arrays in turn."""
        self.nets.append(net := Net(length))
        self.feed_entries(net, *trees)
        return net

    def feed_entries(self, net: Net, *trees: Node) -> None:
        """All the entries of an array share one scale."""
        for tree in trees:
            values = self.values(tree)
            mean, deviation = float(values.mean()), float(values.std())
            if deviation > STILL * abs(mean):
                net.inputs.append(written("(a - m)*f", a=tree, m=mean, f=ENTRY_GAIN / deviation))

    def variance(self, tree: Node) -> Tensor:
        """That which each entry gains per unit time."""
        return 2 * self.slopes(tree).square().sum(0)

    def feed(self, *trees: Node, gain: float | None = 1.0) -> None:
        """To the main network: with this deviation, or as they are."""
        scaled = (self._standard(tree, gain) if gain else tree for tree in trees)
        self.main.inputs += filter(None, scaled)

    def described(self, trees: dict[str, Node], **facts: Any) -> Description:
        """The model of these trees, one of which is u. Its networks have no hidden layers yet, so
        their `sizes` are only those of the two ends.

        Among the `facts`, `size` is the unit of residuals, unless they are `relative` to u.
        """
        description = Description(self.problem, **facts)
        description.trees |= trees
        if self.walls:
            description.leaf("gaps", self.gaps.entry)
        for index, net in enumerate(self.nets):
            self._add(net, f"net{index}", description)
        for tree in description.trees.values():
            parts = self.values(tree), self.jet(tree).Lf, self.slopes(tree)
            if not all(part.isfinite().all() for part in parts):
                raise UnshapedError
        description.constants = stored_constants(self.scope, description.trees.values())
        return description

    def _add(self, net: Net, key: str, description: Description) -> None:
        inputs = {f"{key} input {k}": tree for k, tree in enumerate(net.inputs)}
        messages = {f"{key} message {k}": tree for k, tree in enumerate(net.messages)}
        description.trees |= inputs | messages
        trees = net.inputs + net.messages
        counts = [1 if net.entries else self.values(tree)[0].numel() for tree in trees]
        entry = {
            "kind": SmallNetwork.kind,
            "inputs": list(inputs),
            "messages": list(messages),
            "outputs": net.outputs,
            "entries": net.entries,
            "sizes": [sum(counts), sum(length or 1 for length in net.outputs.values())],
        }
        description.leaf(key, entry)


def _own_copy(scope: Scope) -> Scope:
    other = copy.copy(scope)
    other.constants = dict(scope.constants)
    return other
