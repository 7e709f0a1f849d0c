"""A model while it is being written."""

import copy
from collections.abc import Sequence
from typing import Any

from martnet_cli.formulas.forest import stored_trees
from martnet_cli.formulas.syntax import Node, name, total, written
from martnet_cli.networks.features.feature import Entry
from martnet_cli.networks.features.kinds import role_of
from martnet_cli.networks.leaf import Number
from martnet_cli.networks.model import LOG_OF, THE
from martnet_cli.problem.problem import Problem


class Description:
    """The `trees` and `leaves` of a `Model`, the `constants` in those trees, and `facts` about it,
    which become further keys of its spec."""

    def __init__(self, problem: Problem, **facts: Any) -> None:
        self.trees: dict[str, Node] = {}
        self.leaves: dict[str, Entry] = {}
        self.constants: dict[str, Any] = {}
        self.facts = {
            "outputs": 1,
            "idle": list(problem.equation.idle),
            "levels_off": problem.original.domain.kind == "space",
            "holds_walls": False,
            "relative": False,
        } | facts

    def copy(self) -> "Description":
        other = copy.copy(self)
        vars(other).update({key: dict(part) for key, part in vars(self).items()})
        return other

    def leaf(self, key: str, entry: Entry) -> Node:
        """Add a leaf, and return the node that stands for its values (N, size)."""
        self.leaves[key] = entry
        return name(THE + key)

    def number(self, key: str, value: Any = 0.0, shape: Sequence[int] = ()) -> Node:
        """Add a number that the run sets, or an array of them. It starts at the value."""
        return self.leaf(key, {"kind": Number.kind, "value": value, "shape": list(shape)})

    def sum_of(self, features: list[Entry], start: Node) -> Node:
        """The start, plus those of the features that are terms."""
        terms = (self.leaf(f"term{k}", own) for k, own in enumerate(_with_role(features, "term")))
        return total([start, *(written("a[0]", a=term) for term in terms)])

    def factors(self, features: list[Entry]) -> tuple[list[Node], list[Node]]:
        """Those of the features that are factors, and their logarithms."""
        factors = {f"factor{k}": own for k, own in enumerate(_with_role(features, "factor"))}
        values = [written("a[0]", a=self.leaf(*own)) for own in factors.items()]
        return values, [name(LOG_OF + key) for key in factors]

    def network(self, entry: Entry) -> Node:
        """Add the wide network, with those of the entry's features that are its own."""
        own = [each for each in entry["features"] if role_of(each) not in ("term", "factor")]
        return self.leaf("network", entry | {"features": own})

    def add_network(self, entry: Entry) -> None:
        """u becomes base + scale * B * network, where the base is u so far plus the entry's terms,
        and B is the product of its factors."""
        base = self.sum_of(entry["features"], self.trees["u"])
        factors, logs = self.factors(entry["features"])
        scale, network = self.number("scale", 1.0), self.network(entry)
        self.trees |= {"base": base, "factor": Node("*", (scale, *factors))}
        self.trees["u"] = written("a + c*v", a=base, c=scale, v=Node("*", (network, *factors)))
        if logs:
            self.trees["log_factor"] = total(logs)
        held = (own.get("holds", True) for own in _with_role(entry["features"], "factor"))
        self.facts["holds_walls"] = any(held)

    def spec(self) -> dict[str, Any]:
        """As plain data, with the constants that its trees use."""
        used = frozenset().union(*(tree.names for tree in self.trees.values()))
        constants = {word: value for word, value in self.constants.items() if word in used}
        own = {"leaves": dict(self.leaves), "constants": constants}
        return stored_trees(self.trees) | own | self.facts


def of_network(problem: Problem, entry: Entry, **facts: Any) -> Description:
    """u = shift + terms + scale * B * network."""
    description = Description(problem, **facts)
    description.trees["u"] = description.number("shift")
    description.add_network(entry)
    return description


def of_leaf(problem: Problem, entry: Entry, **facts: Any) -> Description:
    """u is that one leaf."""
    description = Description(problem, **facts)
    description.trees["u"] = description.leaf(entry["kind"], entry)
    return description


def _with_role(features: list[Entry], role: str) -> list[Entry]:
    return [entry for entry in features if role_of(entry) == role]
