"""Making a formula ready for smoothing. A branch of `where` gets a value beyond its test, where it
will be blended in, and a table in x becomes a sum of its kinks."""

from collections.abc import Callable

from torch import Tensor

from martnet_cli.formulas.syntax import Node, written

_GUARDS = {
    **{op: f"{op}(abs(a))" for op in ("sqrt", "log", "log10")},
    **{op: f"{op}(clip(a, 1e-12 - 1, 1 - 1e-12))" for op in ("asin", "acos", "atanh")},
    "log1p": "log(abs(1 + a))",
    "^": "abs(a)^b",
}
"""Each is the operation itself wherever that has a value, and has one everywhere once smoothed."""


def guarded(tree: Node, values: Callable[[Node], Tensor]) -> Node:
    """`values` gives those of a tree at the states. Only what fails there is changed."""

    def passes_zero(node: Node) -> bool:
        low, high = values(node).aminmax()
        return "x" in node.names and bool(low <= 0 <= high)

    def within(node: Node) -> Node:
        parts = dict(zip("ab", node.args, strict=False))
        if node.op == "/" and passes_zero(node.args[1]):
            return written("a*b/abs(b)^2", **parts)
        if node.op == "^" and _is_negative_whole(node.args[1]) and passes_zero(node.args[0]):
            return written("(a/abs(a)^2)^-b", **parts)
        if node.op in _GUARDS and not values(node).isfinite().all():
            return written(_GUARDS[node.op], **parts)
        return node

    def rule(node: Node) -> Node:
        if node.op == "interp" and "x" in node.names:
            return _by_kinks(node, is_vector=values(node).shape[1] > 1)
        if node.op in ("sqrt", "^") and (inner := _positive_part(node.args[0])) and _is_root(node):
            root = Node(node.op, (inner, *node.args[1:]))
            node = written("where(a > 0, b, 0)", a=inner, b=root)
        if node.op != "where" or "x" not in node.args[0].names:
            return node
        return Node("where", (node.args[0], *(own.rewritten(within) for own in node.args[1:])))

    return tree.rewritten(rule)


def _by_kinks(table: Node, is_vector: bool) -> Node:
    """The mean of the two ends, and half of each piece's slope times |s - start| - |s - end|."""
    s, knots, values = table.args
    slopes = written("(v[1:] - v[:-1])/(k[1:] - k[:-1])", k=knots, v=values)
    sizes = written("abs(outer(s, 1 + 0*k) - k)" if is_vector else "abs(s - k)", s=s, k=knots)
    pieces = written("z[:, :-1] - z[:, 1:]" if is_vector else "z[:-1] - z[1:]", z=sizes)
    return written("(v[0] + v[-1] + p @ c)/2", v=values, p=pieces, c=slopes)


def _is_negative_whole(power: Node) -> bool:
    return power.op == "neg" and power.args[0].op == "number" and power.args[0].value % 1 == 0


def _is_root(node: Node) -> bool:
    """Once smoothed, max(a, 0) rounds to 0 or less, where such a power has no derivatives."""
    return node.op == "sqrt" or (node.args[1].op == "number" and node.args[1].value % 1 != 0)


def _positive_part(node: Node) -> Node | None:
    """The a of max(a, 0)."""
    others = [arg for arg in node.args if arg.value != 0]
    fits = node.op == "max" and len(node.args) == 2 and len(others) == 1 and "x" in node.names
    return others[0] if fits else None
