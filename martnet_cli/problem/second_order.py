"""Finding an equation's second-order terms, and the diffusion and drift that they make."""

from dataclasses import dataclass

import torch
from torch import Tensor

from martnet_cli.base.errors import InputError
from martnet_cli.problem.algebra import NotLinearError, split
from martnet_cli.problem.formula import Formula, Scope
from martnet_cli.problem.functions import COMPARISONS, aligned
from martnet_cli.problem.operator import Diffusion, Generator, gradient_of
from martnet_cli.problem.syntax import SECOND_ORDER, Node, number

_FORMS = (
    "equation: second derivatives must enter as a sum of a*laplace(u), div(k*grad(u)) and "
    "trace(A @ hessian(u)), whose coefficients depend on x alone."
)
_MARK = "second derivative"


@dataclass(frozen=True)
class SecondOrderTerm:
    """outer * div(inner grad u), or outer * tr(inner hess u)."""

    outer: Formula
    inner: Formula
    is_matrix: bool
    divergence: bool

    def at(self, x: Tensor, factor: float) -> Generator:
        """The term times `factor`, as a generator."""
        outer = factor * (self.outer.scalar(x) if self.outer.varies else self.outer.scalar(x[:1]))
        drift = None
        if self.divergence and self.inner.varies:
            with torch.enable_grad():
                tracked = x.detach().requires_grad_()
                inner = self._inner(tracked)
                drift = outer[:, None] * _divergence(inner, tracked)
        else:
            inner = self._inner(x)
        return Generator(Diffusion(_diffusion(outer, inner.detach()), x.shape[1]), drift)

    def diffusion_divergence(self, x: Tensor, factor: float) -> Tensor:
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            return _divergence(_diffusion(factor * self.outer.scalar(x), self._inner(x)), x)

    def _inner(self, x: Tensor) -> Tensor:
        inner, dim = self.inner(x), x.shape[1]
        if inner.shape[1:] not in ([(dim, dim)] if self.is_matrix else [(), (dim,)]):
            raise InputError(
                f"equation: a second-order coefficient has shape {tuple(inner.shape[1:])}. Use a "
                f"number or a vector of {dim} with *, or a {dim} by {dim} matrix with @."
            )
        return inner


def _diffusion(outer: Tensor, inner: Tensor) -> Tensor:
    return torch.mul(*aligned(2 * outer, (inner + inner.mT) / 2 if inner.ndim == 3 else inner))


def _divergence(inner: Tensor, x: Tensor) -> Tensor:
    """The vector whose entry j is the sum over i of d K[i, j] / d x[i]."""
    if inner.ndim == 1 or not inner.requires_grad:
        return gradient_of(inner, x)
    # Differentiating a backward pass gives all of dK/dx[i] at once.
    seed = torch.zeros_like(inner, requires_grad=True)
    pulled = gradient_of(inner * seed, x, keep_graph=True)
    rows = [gradient_of(pulled[:, i], seed)[:, i] for i in range(x.shape[1])]
    return torch.stack(rows, 1) if inner.ndim == 2 else torch.stack(rows).sum(0)


def _marked(node: Node) -> Node:
    """Give each second-order term one name in common, for `split` to look for."""
    if node.op in SECOND_ORDER or node.value == "laplace(u)":
        return Node(_MARK, (Node("name", value=_MARK),), node)
    if node.ops.isdisjoint(SECOND_ORDER) and "laplace(u)" not in node.names:
        return node
    return Node(node.op, tuple([_marked(arg) for arg in node.args]), node.value)


def take_second_order(tree: Node, scope: Scope) -> tuple[list[SecondOrderTerm], list[Node]]:
    """The second-order terms of `tree`, and the others."""
    try:
        pairs, rest = split(_marked(tree), {_MARK}, lambda node: node.op == _MARK)
        found = [term for outer, atom in pairs for term in _read(outer, atom.value, scope)]
    except NotLinearError:
        raise InputError(_FORMS) from None
    if not found:
        raise InputError(f"{_FORMS} This equation has none, so it is not elliptic.")
    return found, rest


def _read(outer: Node, term: Node, scope: Scope) -> list[SecondOrderTerm]:
    def bind(node: Node) -> Formula:
        if any(name in ("u", "lam") or name.endswith("(u)") for name in node.names):
            raise NotLinearError
        return Formula(node, scope, "equation")

    if term.op == "name":
        return [SecondOrderTerm(bind(outer), bind(number(1.0)), False, False)]
    divergence = term.op == "div"
    name = "grad(u)" if divergence else "hessian(u)"

    def is_atom(node: Node) -> bool:
        if node.op in ("@", "dot"):
            return node.args[1].value == name or (not divergence and node.args[0].value == name)
        return bool(node.value == name)

    pairs, rest = split(term.args[0], {name}, is_atom)
    if rest:
        raise NotLinearError
    found = []
    for factor, atom in pairs:
        matrix = [arg for arg in atom.args if arg.value != name]
        inner = bind(Node("*", (factor, *matrix)))
        if atom.args and not matrix:
            raise NotLinearError
        if matrix and bind(factor)(scope.tensor([0.0] * scope.dim)).ndim != 1:
            raise NotLinearError
        if divergence and inner.varies and not inner.ops.isdisjoint(["sign", *COMPARISONS]):
            raise InputError(
                "equation: k in div(k*grad(u)) may jump, and paths would not feel the interface. "
                "Smooth the step with tanh, or write a kink with min, max or abs."
            )
        found.append(SecondOrderTerm(bind(outer), inner, bool(matrix), divergence))
    return found
