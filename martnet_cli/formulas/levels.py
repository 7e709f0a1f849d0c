"""The surfaces along which a formula may jump: the zero sets of its tests."""

import itertools
from collections.abc import Iterator

import torch

from martnet_cli.base.random import Random
from martnet_cli.formulas.formula import Formula, Scope
from martnet_cli.formulas.syntax import PARTIALS, Node, difference, number, product
from martnet_cli.geometry.region import Region

ORDERS = ("<", "<=", ">", ">=")
MAX_BRANCHES = 16
"""Of one test, and of the entries of an array."""
AT_ONCE = 256
"""Over d: the chords along which a level is evaluated together."""


def levels(formula: Formula, region: Region, whole: bool = False) -> list[Formula]:
    """Smooth scalar formulas in x, whose zero sets hold those of each comparison and each sign.

    Tests that use the normal or a Python callable are left out, since a model could not keep them.
    Levels that serve in the `whole` domain have no cone at the centre of a norm.
    """
    scope, found = formula.scope, list[Formula]()
    for test in _tests(formula.inlined(), whole):
        if test.names - scope.constants.keys() == {"x"} and test.ops.isdisjoint(PARTIALS):
            for branch in branches(test, scope):
                found += [Formula(entry, scope, formula.key) for entry in entries(branch, scope)]
    return [level for level in found if _is_smooth(level, region)]


def without_root(left: Node, right: Node) -> Node:
    """left - right, or the difference of their squares if one is a root and the other a
    constant."""
    for root, other in ((left, right), (right, left)):
        if root.op in ("norm", "sqrt") and "x" not in other.names:
            square = root.args[0]
            if root.op == "norm":
                square = Node("sum", (Node("^", (square, number(2.0))),))
            sides = square, product(other, Node("abs", (other,)))
            return difference(*(sides if root is left else sides[::-1]))
    return difference(left, right)


def _tests(tree: Node, whole: bool) -> Iterator[Node]:
    for node in tree.walk():
        if node.op == "sign":
            yield node.args[0]
        if node.op not in ORDERS:
            continue
        left, right = node.args[::-1] if node.args[1].op == "atan2" else node.args
        if left.op == "atan2":  # y cos(c) - x sin(c) at the angle c, and y where the angle wraps
            (y, x), cos, sin = left.args, Node("cos", (right,)), Node("sin", (right,))
            yield from (difference(Node("*", (y, cos)), Node("*", (x, sin))), y)
        else:
            yield (without_root if whole else difference)(left, right)


def branches(node: Node, scope: Scope, most: int = MAX_BRANCHES) -> list[Node]:
    """The formula with each abs, min and max replaced by one of the things that it can be."""
    return list(itertools.islice(_branches(node, scope, most), most))


def _branches(node: Node, scope: Scope, most: int) -> Iterator[Node]:
    if "x" not in node.names or node.ops.isdisjoint(["abs", "min", "max"]):
        yield node
        return
    options = [branches(arg, scope, most) for arg in node.args]
    if node.op == "sum" and len(node.args) == 1 and (terms := entries(node.args[0], scope, most)):
        yield from _branches(Node("+", tuple(_indexed(term) for term in terms)), scope, most)
        return
    if node.op == "abs":
        yield from (own for inner in options[0] for own in (inner, Node("neg", (inner,))))
    elif node.op in ("min", "max") and len(options) == 1:
        yield from (entry for inner in options[0] for entry in entries(inner, scope, most))
    elif node.op in ("min", "max"):
        yield from (inner for option in options for inner in option)
    else:
        yield from (Node(node.op, args, node.value) for args in itertools.product(*options))


def _indexed(entry: Node) -> Node:
    """abs(v)[i] as abs(v[i]), so that each entry of a sum has its own sign."""
    if entry.op != "index" or entry.args[0].op != "abs":
        return entry
    return Node("abs", (Node("index", (entry.args[0].args[0], *entry.args[1:])),))


def entries(node: Node, scope: Scope, most: int = MAX_BRANCHES) -> list[Node]:
    shape = Formula(node, scope, "a test")(scope.tensor([0.0] * scope.dim)).shape[1:]
    if shape.numel() == 1:
        return [node]
    count = shape[0] if len(shape) == 1 and shape[0] <= most else 0
    return [Node("index", (node, number(float(i)))) for i in range(count)]


def _is_smooth(level: Formula, region: Region) -> bool:
    """A feature with a kink would have a residual there that no sample could see.

    Along a line through a kink, second differences shrink only as the step, and not as its square.
    """
    chords, random = 64, Random(region.domain.device, "smooth")
    start, end = region.uniform(chords, random), region.uniform(chords, random)
    shares = torch.linspace(0, 1, 513).to(start)[:, None]
    lines = start[:, None].lerp(end[:, None], shares).split(max(1, AT_ONCE // start.shape[1]))
    values = torch.cat([level.scalar(own.flatten(0, 1)) for own in lines]).view(chords, -1)
    fine, coarse = (values[:, ::step].diff(n=2).abs().amax(1) for step in (1, 32))
    kinked = ~(fine < coarse / 200 + 1e-7 * values.abs().max())
    return int(kinked.sum()) <= chords // 16
