"""Derivatives of formulas that hold u, written out in u, grad(u) and hessian(u).

    grad(f) = f_x + f_u grad(u) + f_grad(u) @ hessian(u)

The partial derivatives stay in the tree as the operations `partial` and `divergence`, which
autograd evaluates. A `div` is left only around a flux that holds grad(u).
"""

from contextlib import suppress

from torch import Tensor

from martnet_cli.base.errors import InputError
from martnet_cli.formulas.algebra import NotLinearError, degree, factor_of, split
from martnet_cli.formulas.syntax import Node, name, number, product, total

X, U, GRADIENT, HESSIAN = map(name, ("x", "u", "grad(u)", "hessian(u)"))
RANKS = {"u": 0, "grad(u)": 1, "diag(hessian(u))": 1, "hessian(u)": 2}
"""The axes of each unknown, all of length d."""


class _TooHighError(Exception):
    """A second derivative of u is to be differentiated."""


def _first_order(tree: Node) -> Node:
    higher = ["laplace(u)", "hessian(u)", "dn(u)", "dt(u)"]
    if "div" in tree.ops or not tree.names.isdisjoint(higher):
        raise _TooHighError
    return tree


def stand_ins(tree: Node, x: Tensor) -> dict[str, Tensor]:
    """Ones for the unknowns and the normal, so that a tree can be tried at the points x. So can its
    parts, since the variables that its derivatives bind get ones too."""
    ranks = RANKS | {"n": 1, "lam": 0}
    found = {word: ranks.get(word.partition("#")[0]) for node in tree.walk() for word in node.names}
    return {
        word: x.new_ones(()).expand(len(x), *[x.shape[1]] * rank)
        for word, rank in found.items()
        if rank is not None
    }


def expand(tree: Node, key: str) -> Node:
    def rule(node: Node) -> Node:
        if node.op not in _RULES:
            return node
        try:
            return _RULES[node.op](_first_order(node.args[0]))
        except _TooHighError:
            raise InputError(
                f"{key}: it has derivatives of u beyond those of a second-order PDE."
            ) from None

    return tree if tree.ops.isdisjoint(_RULES) else tree.rewritten(rule)


def partial(tree: Node, variable: str) -> Node:
    """Its axes follow those of the tree. It is free of a variable in which the tree is affine."""
    if variable == "x" or degree(tree, {variable}) > 1:
        return Node("partial", (tree, name(variable)))
    if variable == "u":
        with suppress(NotLinearError):
            return _in_u(tree)[0]
    bound = f"{variable}#{len(tree.walk())}"  # the size tells it from any that is bound within
    others = {own: zero(own) for own in RANKS} if degree(tree, RANKS.keys()) == 1 else {}
    return Node("partial", (tree.with_names(others | {variable: name(bound)}),), bound)


def zero(unknown: str) -> Node:
    vector = product(number(0.0), X)
    return (number(0.0), vector, Node("outer", (vector, vector)))[RANKS[unknown]]


def gradient(tree: Node) -> Node:
    terms = [partial(tree, "x")]
    if "u" in tree.names:
        terms.append(Node("tensor", (partial(tree, "u"), GRADIENT)))
    if "grad(u)" in tree.names:
        terms.append(Node("@", (partial(tree, "grad(u)"), HESSIAN)))
    return total(terms)


def divergence(tree: Node) -> Node:
    """Over the last axis."""
    if "grad(u)" in tree.names:
        return Node("div", (tree,))
    terms = [Node("divergence", (tree, X))]
    if "u" in tree.names:
        terms.append(Node("dot", (partial(tree, "u"), GRADIENT)))
    return total(terms)


def time_derivative(tree: Node, key: str) -> Node:
    """f_t + f_u dt(u)."""
    if "dt(u)" in tree.names:
        raise InputError(
            f"{key}: it is of the second order in time, as the wave equation is. martnet solves "
            "elliptic and parabolic equations, which have u_t at most."
        )
    if any(word.endswith("(u)") for word in tree.names):
        raise InputError(f"{key}: a derivative along t applies to no other derivative of u.")
    if tree.value == "u":
        return name("dt(u)")
    own = [product(partial(tree, "u"), name("dt(u)"))] * ("u" in tree.names)
    return total([Node("partial", (tree, name("t"))), *own])


def _normal_derivative(tree: Node) -> Node:
    """dn(a*u + b) = a*dn(u) + dn(a)*u + dn(b)."""

    def plain(part: Node) -> Node:
        return Node("dot", (partial(part, "x"), name("n")))

    try:
        factor, rest = _in_u(tree)
    except NotLinearError:
        return product(partial(tree, "u"), name("dn(u)"))  # which a condition then refuses
    own = [product(factor, name("dn(u)")), product(plain(factor), U)]
    return total([*own * ("u" in tree.names), plain(rest)])


def _in_u(tree: Node) -> tuple[Node, Node]:
    pairs, rest = split(tree, {"u"}, lambda node: node.op == "name")
    return factor_of(pairs, "u"), total(rest)


_RULES = {
    "grad": gradient,
    "div": divergence,
    "laplace": lambda tree: divergence(_first_order(gradient(tree))),
    "hessian": lambda tree: gradient(_first_order(gradient(tree))),
    "dn": _normal_derivative,
}
