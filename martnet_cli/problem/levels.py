"""The surfaces along which a formula may jump: the zero sets of its tests."""

from collections.abc import Iterator
from itertools import islice, product

import torch

from martnet_cli.base.random import Random
from martnet_cli.geometry.region import Region
from martnet_cli.problem.formula import Formula, Scope
from martnet_cli.problem.syntax import Node, difference, number

ORDERS = ("<", "<=", ">", ">=")
MOST_BRANCHES = 16
"""Of one test, and of the entries of an array."""


def levels(formula: Formula, region: Region) -> list[Formula]:
    """Smooth scalar formulas in x, whose zero sets hold those of each comparison and each sign.

    Tests that use the normal or a Python callable are left out, since a model could not keep them.
    """
    scope, found = formula.scope, list[Formula]()
    for test in _tests(formula.inlined()):
        if "x" in test.names and test.names <= {"x", *scope.constants}:
            for branch in islice(_branches(test, scope), MOST_BRANCHES):
                found += [Formula(entry, scope, formula.key) for entry in _entries(branch, scope)]
    return [level for level in found if _is_smooth(level, region)]


def _tests(tree: Node) -> Iterator[Node]:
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
            yield difference(left, right)


def _branches(node: Node, scope: Scope) -> Iterator[Node]:
    """The formula with each abs, min and max replaced by one of the things that it can be."""
    if "x" not in node.names or node.ops.isdisjoint(["abs", "min", "max"]):
        yield node
        return
    options = [list(islice(_branches(arg, scope), MOST_BRANCHES)) for arg in node.args]
    if node.op == "abs":
        yield from (own for inner in options[0] for own in (inner, Node("neg", (inner,))))
    elif node.op in ("min", "max") and len(options) == 1:
        yield from (entry for inner in options[0] for entry in _entries(inner, scope))
    elif node.op in ("min", "max"):
        yield from (inner for option in options for inner in option)
    else:
        yield from (Node(node.op, args, node.value) for args in product(*options))


def _entries(node: Node, scope: Scope) -> list[Node]:
    shape = Formula(node, scope, "a test")(scope.tensor([0.0] * scope.dim)).shape[1:]
    if shape.numel() == 1:
        return [node]
    count = shape[0] if len(shape) == 1 and shape[0] <= MOST_BRANCHES else 0
    return [Node("index", (node, number(float(i)))) for i in range(count)]


def _is_smooth(level: Formula, region: Region) -> bool:
    """A feature with a kink would have a residual there that no sample could see.

    Along a line through a kink, second differences shrink only as the step, and not as its square.
    """
    chords, random = 64, Random(region.domain.device, "smooth")
    start, end = region.uniform(chords, random), region.uniform(chords, random)
    shares = torch.linspace(0, 1, 513).to(start)[:, None]
    values = torch.stack([level.scalar(a.lerp(b, shares)) for a, b in zip(start, end, strict=True)])
    fine, coarse = (values[:, ::step].diff(n=2).abs().amax(1) for step in (1, 32))
    kinked = ~(fine < coarse / 200 + 1e-7 * values.abs().max())
    return int(kinked.sum()) <= chords // 16
