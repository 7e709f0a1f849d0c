"""A formula with its kinks and jumps smoothed, as a diffusion smooths them in a short time.

With a ~ N(a, w^2), the mean of |a| is a erf(z) + w sqrt(2/pi) exp(-z^2), and that of a step is
(1 + erf(z))/2, for z = a/(w sqrt(2)). The largest of many entries becomes a log-sum-exp.
"""

import math
from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

from martnet_cli.formulas.functions import COMPARISONS
from martnet_cli.formulas.levels import ORDERS
from martnet_cli.formulas.syntax import Node, difference, number, parse, product, total


class Kernel(NamedTuple):
    """What |a| and the step at a = 0 become, at the width w."""

    size: Node
    step: Node


GAUSS = Kernel(
    parse(f"a*erf(a/(w*{2**0.5})) + w*{(2 / math.pi) ** 0.5}*exp(-(a/w)^2/2)", ""),
    parse(f"(1 + erf(a/(w*{2**0.5})))/2", ""),
)
POISSON = Kernel(parse("sqrt(a^2 + w^2)", ""), parse("1/2 + atan(a/w)/pi", ""))
"""For boundary data, with w the distance from the wall. This step is harmonic in (a, w)."""
TEMPERATURE = 1 / (math.sqrt(math.pi) * math.log(2))
"""Over each entry's deviation. It makes the mean of the larger of two equal entries right."""
SINGULAR = ("atan2", "log", "norm", "sqrt")
SHARP = ("abs", "min", "max", "clip", "sign", "floor", "interp", *COMPARISONS)


def is_smooth_in_x(tree: Node) -> bool:
    return not any(node.op in SHARP and "x" in node.names for node in tree.walk())


def extends_inward(tree: Node) -> bool:
    """Whether boundary data can be part of a model inside the domain. A kink or a singular point of
    theirs would be a source there that no residual shows."""
    is_singular = any(node.op in SINGULAR and "x" in node.names for node in tree.walk())
    return is_smooth_in_x(tree) and not is_singular


def softened(
    tree: Node, width: Callable[[Node], Node | None], parts: list[Node], kernel: Kernel = GAUSS
) -> Node:
    """`width` gives w for an argument, or None to leave it sharp, as one that is constant is.

    `parts` gets the slope of each kink, which goes from 0 to 1 across it.
    """

    def across(template: Node, a: Node, sharp: Node) -> Node:
        if (w := width(a)) is None:
            return sharp
        parts.append(kernel.step.with_names({"a": a, "w": w}))
        return template.with_names({"a": a, "w": w})

    def extreme(sign: float, a: Node, b: Node) -> Node:
        apart = difference(a, b)
        size = across(kernel.size, apart, Node("abs", (apart,)))
        return product(number(0.5), total([a, b, product(number(sign), size)]))

    def rule(node: Node) -> Node:
        if "x" not in node.names:
            return node
        first, sign = node.args[0] if node.args else node, 1.0 if node.op == "max" else -1.0
        if node.op == "abs":
            return across(kernel.size, first, node)
        if node.op == "clip":
            return extreme(-1, extreme(1, first, node.args[1]), node.args[2])
        if node.op in ("min", "max") and len(node.args) > 1:
            return reduce(lambda a, b: extreme(sign, a, b), node.args)
        if node.op in ("min", "max") and (w := width(first)):
            heat = product(number(sign * TEMPERATURE), w)
            log_sum = Node("logsumexp", (scaled := Node("/", (first, heat)),))
            parts.append(Node("exp", (difference(scaled, log_sum),)))
            return product(heat, log_sum)
        if node.op in ORDERS:
            return across(
                kernel.step, difference(*node.args[:: 1 if node.op[0] == ">" else -1]), node
            )
        if node.op == "sign":
            return difference(
                product(number(2.0), across(kernel.step, first, Node(">", (first, number(0.0))))),
                number(1.0),
            )
        return _logic(node)

    return tree.rewritten(rule)


def _logic(node: Node) -> Node:
    """Tests that lie between 0 and 1 combine as independent chances."""

    def opposite(test: Node) -> Node:
        return difference(number(1.0), test)

    if node.op == "where":
        test, yes, no = node.args
        return (
            total([product(test, yes), product(opposite(test), no)]) if "x" in test.names else node
        )
    if node.op == "and":
        return reduce(product, node.args)
    if node.op == "or":
        return opposite(reduce(product, map(opposite, node.args)))
    return opposite(node.args[0]) if node.op == "not" else node
