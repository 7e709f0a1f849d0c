"""Finding an equation's second-order part among its terms."""

from contextlib import suppress
from typing import NamedTuple

from martnet_cli.base.errors import InputError
from martnet_cli.formulas.algebra import NotLinearError, degree, split
from martnet_cli.formulas.chain_rule import GRADIENT, HESSIAN, divergence, gradient, partial, zero
from martnet_cli.formulas.formula import Formula, Scope
from martnet_cli.formulas.syntax import Node, name, number, product, total
from martnet_cli.problem.second_order import SecondOrderTerm

_FORMS = (
    "equation: second derivatives must enter linearly, as in a*laplace(u), div(k*grad(u)) and "
    "trace(A @ hessian(u)), with coefficients that depend on x and u alone."
)
_MARK, _DIAGONAL, _ONE = "second derivative", "diag(hessian(u))", number(1.0)


class _Term(NamedTuple):
    """outer * div(K grad u) or outer * tr(K hess u), where K is `factor`, times any `matrix`."""

    outer: Node
    factor: Node
    matrix: Node | None
    divergence: bool


def take_second_order(
    tree: Node, scope: Scope
) -> tuple[list[SecondOrderTerm], list[Node], Formula | None]:
    """The second-order terms, the others, and a coefficient in u that all were divided by."""
    found, divisor = list[_Term](), None
    try:
        pairs, rest = split(_marked(tree), {_MARK}, lambda node: node.op == _MARK)
        for outer, atom in pairs:
            own, lower = (_of_flux if atom.value.op == "div" else _of_hessian)(atom.value, scope)
            found += [term._replace(outer=outer) for term in own]
            rest += [product(outer, term) for term in lower]
    except NotLinearError:
        raise InputError(_FORMS) from None
    if not found:
        Formula(tree, scope, "equation", ["x", "lam", "u", "grad(u)"])  # a name may be misspelt
        raise InputError(f"{_FORMS} This equation has none, so it is not elliptic.")
    names = total([part for term in found for part in term[:3] if isinstance(part, Node)]).names
    if not names.isdisjoint(["grad(u)", "lam"]):
        raise InputError(_FORMS)
    if "u" in names:
        found, rest, divisor = _divided(found, rest, scope)
    return [_bound(term, scope) for term in found], rest, divisor


def _marked(node: Node) -> Node:
    """Give each second-order term one name in common, for `split` to look for."""
    if "div" not in node.ops and node.names.isdisjoint(["laplace(u)", "hessian(u)"]):
        return node
    if node.op not in ("+", "neg", "*", "/"):
        return Node(_MARK, (name(_MARK),), node)
    return Node(node.op, tuple([_marked(arg) for arg in node.args]))


def _rank(node: Node, scope: Scope) -> int:
    x = scope.tensor([0.0] * scope.dim)
    values = {"u": x[:, 0], "grad(u)": x, "lam": x[:, 0]}
    return Formula(node, scope, "equation", ["x", *values])(x, values).ndim - 1


def _as_written(
    tree: Node, unknown: str, scope: Scope, in_div: bool
) -> tuple[list[_Term], list[Node]]:
    """A sum of factor*unknown and factor*(matrix @ unknown), which keeps each K's cheap form."""

    def is_atom(node: Node) -> bool:
        if node.op in ("@", "dot", "tensor"):
            sides = node.args[in_div:]
            return any(side.value == unknown for side in sides)
        return bool(node.value == unknown)

    pairs, rest = split(tree, {unknown}, is_atom)
    found = []
    for factor, atom in pairs:
        others = [arg for arg in atom.args if unknown not in arg.names]
        if len(others) != len(atom.args) // 2:
            raise NotLinearError
        if (others or not in_div) and _rank(factor, scope):
            raise NotLinearError
        if others and others[0].op == "diag" and _rank(others[0].args[0], scope) == 1:
            factor, others = product(factor, others[0].args[0]), []
        elif atom.op == "tensor":
            factor, others = product(factor, others[0]), []
        found.append(_Term(_ONE, factor, next(iter(others), None), in_div))
    return found, rest


def _of_flux(term: Node, scope: Scope) -> tuple[list[_Term], list[Node]]:
    """div(K grad(u) + rest), and the terms of lower order that the rest makes."""
    (flux,) = term.args
    try:
        found, rest = _as_written(flux, "grad(u)", scope, in_div=True)
    except NotLinearError:
        if degree(flux, {"grad(u)"}) > 1:
            raise
        if factored := _factored(flux, scope):
            return [factored], []
        found = [_Term(_ONE, _ONE, partial(flux, "grad(u)"), True)]
        rest = [flux.with_names({"grad(u)": zero("grad(u)")})]
    return found, [divergence(total(rest))] if rest else []


def _factored(flux: Node, scope: Scope) -> _Term | None:
    """A @ (k*grad(u)[...]) for a number k, which is the form of a flux along some of the axes.
    `_divided` needs a k in u apart, and a family's K is cheaper as a diagonal."""
    if flux.op != "@" or not ("u" in flux.args[1].names or scope.coordinates.ranges):
        return None
    with suppress(NotLinearError):
        pairs, rest = split(flux.args[1], {"grad(u)"}, lambda node: node.op == "index")
        if len(pairs) == 1 and not rest and not _rank(factor := pairs[0][0], scope):
            matrix = partial(Node("@", (flux.args[0], pairs[0][1])), "grad(u)")
            if "u" not in factor.names and _is_diagonal(matrix, scope):
                return _Term(_ONE, product(factor, Node("diag", (matrix,))), None, True)
            return _Term(_ONE, factor, matrix, True)
    return None


def _is_diagonal(matrix: Node, scope: Scope) -> bool:
    if not matrix.names <= scope.constants.keys():
        return False
    (value,) = Formula(matrix, scope, "equation")()
    return value.equal(value.diag().diag())


def _of_hessian(term: Node, scope: Scope) -> tuple[list[_Term], list[Node]]:
    """Anything affine in hessian(u). Its coefficient is a vector if only the diagonal is used."""
    if term.value == "laplace(u)":
        return [_Term(_ONE, _ONE, None, False)], []
    if "div" in term.ops:
        raise NotLinearError
    if term.op == "trace":
        try:
            found, rest = _as_written(term.args[0], "hessian(u)", scope, in_div=False)
            return found, [Node("trace", (total(rest),))] if rest else []
        except NotLinearError:
            pass
    term, unknown = term.rewritten(_on_diagonal), _DIAGONAL
    if "hessian(u)" in term.names:
        term, unknown = term.with_names({_DIAGONAL: Node("diag", (HESSIAN,))}), "hessian(u)"
    if degree(term, {unknown}) > 1:
        raise NotLinearError
    slope = partial(term, unknown)
    diagonal = unknown == _DIAGONAL
    found = [_Term(_ONE, slope, None, False) if diagonal else _Term(_ONE, _ONE, slope, False)]
    mixed = any(n.op in ("+", "where", "list") and unknown in n.names for n in term.walk())
    return found, [term.with_names({unknown: zero(unknown)})] * mixed


def _on_diagonal(node: Node) -> Node:
    diagonal, of_hessian = name(_DIAGONAL), node.args and node.args[0].value == "hessian(u)"
    if node.value == "laplace(u)" or (of_hessian and node.op == "trace"):
        return Node("sum", (diagonal,))
    if of_hessian and node.op == "diag":
        return diagonal
    if node.op in ("diag", "trace") and (span := _block_of(node.args[0])):
        block = Node("index", (diagonal, span))
        return block if node.op == "diag" else Node("sum", (block,))
    if of_hessian and node.op == "index" and len(node.args) == 3:
        row, column = node.args[1:]
        if row.value is not None and row.value == column.value:
            return Node("index", (diagonal, row))
    return node


def _block_of(node: Node) -> Node | None:
    """The a:b of hessian(u)[a:b, a:b]."""
    if node.op != "index" or len(node.args) != 3 or node.args[0].value != "hessian(u)":
        return None
    rows, columns = ([end.value for end in own.args] for own in node.args[1:])
    is_plain = all(end.op in ("number", "none") for own in node.args[1:] for end in own.args)
    return node.args[1] if node.args[1].op == "slice" and is_plain and rows == columns else None


def _divided(
    found: list[_Term], rest: list[Node], scope: Scope
) -> tuple[list[_Term], list[Node], Formula]:
    """div(k K grad u) + rest = 0 as div(K grad u) + (grad k . K grad u + rest)/k = 0.

    With k(x, u) out of the second-order part, paths need not know the solution.
    """
    if scope.time is not None:
        raise InputError("equation: with `time`, the diffusion may not depend on u.")
    matrix = found[0].matrix
    shaped = [term for term in found if term.matrix or _rank(term.factor, scope)]
    if shaped and len(found) == 1 and "u" not in _inner(found[0]).names:  # k(u)*(any term)
        return _by(found[0].outer, [found[0]._replace(outer=_ONE)], rest, scope)
    if shaped and (len(found) > 1 or matrix is None or "u" in matrix.names):
        raise InputError(
            "equation: diffusion may depend on u only through one factor of all second-order "
            "terms, as in div(k*(K @ grad(u))) with a matrix K that is free of u."
        )
    flux = Node("@", (matrix, GRADIENT)) if matrix else GRADIENT
    rest = rest + [
        product(term.outer, Node("dot", (gradient(term.factor), flux)))
        for term in found
        if term.divergence
    ]
    divisor = total([product(term.outer, term.factor) for term in found])
    return _by(divisor, [found[0]._replace(outer=_ONE, factor=_ONE)], rest, scope)


def _by(
    divisor: Node, kept: list[_Term], rest: list[Node], scope: Scope
) -> tuple[list[_Term], list[Node], Formula]:
    formula = Formula(divisor, scope, "equation", ["x", "u"])
    return kept, [Node("/", (total(rest), divisor))], formula


def _inner(term: _Term) -> Node:
    return product(term.factor, term.matrix) if term.matrix else term.factor


def _bound(term: _Term, scope: Scope) -> SecondOrderTerm:
    outer, inner = (Formula(part, scope, "equation") for part in (term.outer, _inner(term)))
    return SecondOrderTerm(outer, inner, term.matrix is not None, term.divergence)
