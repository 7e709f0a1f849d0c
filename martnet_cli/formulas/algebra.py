"""Taking formulas apart by what they are linear in."""

import math
from collections.abc import Callable, Set

from martnet_cli.formulas.syntax import Node, number, total

NONLINEAR = 2
_PRODUCTS = ("*", "@", "dot", "outer", "tensor")


class NotLinearError(Exception):
    """A term that was asked for stands inside a function, a power or a product with another."""


def split(
    node: Node, names: Set[str], is_atom: Callable[[Node], bool]
) -> tuple[list[tuple[Node, Node]], list[Node]]:
    """Write `node` as the sum of factor * atom over the pairs, plus the sum of the other terms.

    Every use of `names` has to be within an atom.
    """
    if node.names.isdisjoint(names):
        return [], [node]
    if is_atom(node):
        return [(number(1.0), node)], []
    if node.op == "+":
        parts = [split(arg, names, is_atom) for arg in node.args]
        return [p for pairs, _ in parts for p in pairs], [t for _, rest in parts for t in rest]
    holders = [i for i, arg in enumerate(node.args) if not arg.names.isdisjoint(names)]
    if len(holders) != 1 or (node.op, holders[0]) not in (("neg", 0), ("*", 0), ("*", 1), ("/", 0)):
        raise NotLinearError
    (place,) = holders

    def around(inner: Node) -> Node:
        return Node(node.op, (*node.args[:place], inner, *node.args[place + 1 :]))

    pairs, rest = split(node.args[place], names, is_atom)
    return [(around(factor), atom) for factor, atom in pairs], [around(term) for term in rest]


def terms(nodes: list[Node]) -> list[Node]:
    """The same sum with its brackets and signs opened."""
    found = []
    for node in nodes:
        if node.op == "+":
            found += terms(list(node.args))
        elif node.op == "neg":
            found += [Node("neg", (term,)) for term in terms(list(node.args))]
        else:
            found.append(node)
    return found


def degree(node: Node, names: Set[str]) -> int:
    """0 if the node is free of `names`, 1 if it is affine in them, else `NONLINEAR`."""
    found: dict[Node, int] = {}
    for own in node.walk():
        is_free = own.names.isdisjoint(names)
        found[own] = 0 if is_free else _degree(own, [found[arg] for arg in own.args])
    return found[node]


def _degree(node: Node, degrees: list[int]) -> int:
    if node.op == "name":
        return 1
    if node.op in ("+", "neg", "sum", "mean", "index", "list", "diag", "trace"):
        return max(degrees)
    if node.op in ("partial", "divergence"):
        return degrees[0]
    if node.op in _PRODUCTS:
        return min(sum(degrees), NONLINEAR)
    if (node.op == "/" and degrees[1] == 0) or (node.op == "where" and degrees[0] == 0):
        return max(degrees)
    return NONLINEAR


def power_in(node: Node, names: Set[str]) -> float:
    """Its degree as a polynomial in `names`, which is infinite if it is none."""
    found: dict[Node, float] = {}
    for own in node.walk():
        powers = [found[arg] for arg in own.args]
        if own.names.isdisjoint(names):
            found[own] = 0
        elif own.op == "^" and own.args[1].op == "number" and own.args[1].value in (1, 2):
            found[own] = powers[0] * own.args[1].value
        elif own.op in _PRODUCTS:
            found[own] = sum(powers)
        else:
            is_linear = _degree(own, [int(power > 0) for power in powers]) == 1
            found[own] = max(powers, default=1) if is_linear else math.inf
    return found[node]


def factor_of(pairs: list[tuple[Node, Node]], name: str) -> Node:
    return total([factor for factor, atom in pairs if atom.value == name])
