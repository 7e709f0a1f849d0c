"""Several formulas in one scope, whose common parts are worked out once."""

from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor

from martnet_cli.formulas.formula import Formula, Scope, restored_tree
from martnet_cli.formulas.syntax import Node


class Forest:
    """Equal parts of its trees are one node, so that their values can be kept by node."""

    def __init__(self, trees: Iterable[Node], scope: Scope, names: Iterable[str] = ("x",)) -> None:
        """The trees may use the `names` beside the scope's own."""
        self.scope, self.names = scope, list(names)
        self._nodes: dict[object, Node] = {}
        self._formulas: dict[Node, Formula] = {}
        self.roots = [self.shared(tree) for tree in trees]

    def shared(self, tree: Node) -> Node:
        """The forest's own node for a tree."""
        return tree.rewritten(lambda n: self._nodes.setdefault((n.op, n.args, n.value), n))

    def value(self, node: Node, y: Tensor | None, parts: dict[Node, Tensor]) -> Tensor:
        """The value of one of its nodes at the points y. `parts` has the values that are known, and
        gains the others. If those suffice, y may be None."""
        if node not in self._formulas:
            self._formulas[node] = Formula(node, self.scope, "a model's formula", self.names)
        return self._formulas[node].sharing(y, parts)

    def __call__(self, y: Tensor) -> Tensor:
        """All entries of all the trees side by side, with shape (N, entries)."""
        parts: dict[Node, Tensor] = {}
        found = [self.value(root, y, parts) for root in self.roots]
        columns = [value.reshape(value.shape[0], -1).expand(y.shape[0], -1) for value in found]
        return torch.cat([y[:, :0], *columns], 1)


def stored_trees(trees: Mapping[str, Node]) -> dict[str, Any]:
    """Named trees as plain data. Equal parts are stored once among the `nodes`, each of which names
    its arguments by their places. `trees` has the place of each root."""
    nodes: dict[tuple[str, tuple[int, ...], Any], int] = {}
    places: dict[Node, int] = {}
    for node in Node("list", tuple(trees.values())).walk()[:-1]:
        key = (node.op, tuple(places[arg] for arg in node.args), node.value)
        places[node] = nodes.setdefault(key, len(nodes))
    return {
        "nodes": [[op, list(args), value] for op, args, value in nodes],
        "trees": {word: places[tree] for word, tree in trees.items()},
    }


def restored_trees(data: Mapping[str, Any]) -> dict[str, Node]:
    roots = restored_tree([*data["nodes"], ["list", data["trees"].values(), None]]).args
    return dict(zip(data["trees"], roots, strict=True))
