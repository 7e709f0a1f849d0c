"""Formulas evaluated on stacks, by the rules of `ito`."""

from collections.abc import Callable, Iterable
from functools import reduce

import torch
from torch import Tensor

from martnet_cli.formulas import ito
from martnet_cli.formulas.formula import Formula, Scope
from martnet_cli.formulas.functions import COMPARISONS, ELEMENTWISE, OPERATIONS
from martnet_cli.formulas.interpolation import with_slope
from martnet_cli.formulas.syntax import Node, name

_FUNCTIONS: dict[str, ito.Derivatives] = {
    op: ito.derivatives_of(OPERATIONS[op]) for op in (*ELEMENTWISE, "softplus")
} | {"exp": ito.exp, "tanh": ito.tanh, "sqrt": ito.power(0.5)}
_TESTS = (*COMPARISONS, "and", "or", "not", "sign")
_LINEAR = ("sum", "mean", "index", "dot", "@", "diag", "trace")


class NoRuleError(Exception):
    """The formula has an operation that the generator cannot be carried through in this way."""


class Program:
    """Parts that the trees have in common become one node, and are worked out once."""

    def __init__(self, trees: Iterable[Node], scope: Scope) -> None:
        self.scope, self._shared = scope, dict[object, Node]()
        self.roots = [self.shared(tree) for tree in trees]
        self._constants: dict[Node, Tensor] = {}
        self._maps: dict[Node, Formula] = {}

    def shared(self, tree: Node) -> Node:
        """The program's own node for a tree."""
        return tree.rewritten(lambda n: self._shared.setdefault((n.op, n.args, n.value), n))

    def is_constant(self, node: Node) -> bool:
        return self.scope.constants.keys() >= node.names

    def stack(self, node: Node, found: dict[Node, Tensor]) -> Tensor:
        """`found` has the stacks of the names, or of nodes above them, and gains the others."""
        if node in found:
            return found[node]
        if node not in self._constants and self.is_constant(node):
            self._constants[node] = Formula(node, self.scope, "a model's formula")()[None]
        if node in self._constants:
            return self._constants[node]
        varying = [place for place, arg in enumerate(node.args) if not self.is_constant(arg)]
        if node.op in _LINEAR and len(varying) == 1:
            result = self._linear(node, varying[0], self.stack(node.args[varying[0]], found))
        else:
            result = _applied(node.op, [self.stack(arg, found) for arg in node.args])
        found[node] = result
        return result

    def _linear(self, node: Node, place: int, stack: Tensor) -> Tensor:
        """Every channel goes through the operation as a value would."""
        if node not in self._maps:
            tree = Node(node.op, (*node.args[:place], name("x"), *node.args[place + 1 :]))
            self._maps[node] = Formula(tree, self.scope, "a model's formula")
        return self._maps[node](None, {"x": stack.flatten(0, 1)}).unflatten(0, stack.shape[:2])


def _applied(op: str, args: list[Tensor]) -> Tensor:
    if op in _FUNCTIONS:
        return ito.chain(args[0], _FUNCTIONS[op])
    if op in _TESTS:
        value = OPERATIONS[op](*(own[ito.VALUE].detach() for own in args))
        return ito.with_equal_channels(value[None], *args)[0]
    if op not in _RULES:
        raise NoRuleError
    return _RULES[op](*args)


def _entries(stack: Tensor) -> Tensor:
    return stack.reshape(*stack.shape[:2], -1)


def _power(base: Tensor, exponent: Tensor) -> Tensor:
    if exponent.numel() == 1:
        return ito.chain(base, ito.power(float(exponent)))
    return ito.chain(ito.times(exponent, ito.chain(base, _FUNCTIONS["log"])), ito.exp)


def _dot(a: Tensor, b: Tensor) -> Tensor:
    if a.ndim != 3 or b.ndim != 3:
        raise NoRuleError
    return ito.times(a, b).sum(2)


def _prod(stack: Tensor, *axis: Tensor) -> Tensor:
    """By halves, since a logarithm could not pass through zero."""
    if axis:
        raise NoRuleError
    stack = _entries(stack)
    while (count := stack.shape[2]) > 1:
        half = count // 2
        pairs = ito.times(stack[:, :, :half], stack[:, :, half : 2 * half])
        stack = torch.cat([pairs, stack[:, :, 2 * half :]], 2)
    return stack[:, :, 0]


def _interp(stack: Tensor, knots: Tensor, values: Tensor) -> Tensor:
    return ito.chain(stack, lambda s: [*with_slope(s, knots, values), 0 * s, 0 * s])


def _logsumexp(stack: Tensor) -> Tensor:
    top = _entries(stack)[:1].detach().amax(2)
    terms = ito.chain(ito.plus(_entries(stack), -top), ito.exp)
    return ito.plus(ito.chain(terms.sum(2), _FUNCTIONS["log"]), top)


def _where(test: Tensor, yes: Tensor, no: Tensor) -> Tensor:
    test, yes, no = ito.aligned(*ito.with_equal_channels(test, yes, no))
    return torch.where(test[ito.VALUE] != 0, yes, no)


def _extreme(beats: str) -> Callable[..., Tensor]:
    def of_two(a: Tensor, b: Tensor) -> Tensor:
        return _where(_applied(beats, [a, b]), a, b)

    def rule(*stacks: Tensor) -> Tensor:
        return reduce(of_two, stacks if len(stacks) > 1 else _entries(stacks[0]).unbind(2))

    return rule


_RULES: dict[str, Callable[..., Tensor]] = {
    "+": ito.plus,
    "neg": torch.neg,
    "*": ito.times,
    "/": lambda a, b: ito.times(a, 1 / b if len(b) == 1 else ito.chain(b, ito.power(-1))),
    "^": _power,
    "dot": _dot,
    "@": _dot,
    "norm": lambda a: ito.chain(_entries(ito.times(a, a)).sum(2), ito.power(0.5)),
    "prod": _prod,
    "logsumexp": _logsumexp,
    "list": lambda *own: torch.stack(torch.broadcast_tensors(*ito.with_equal_channels(*own)), 2),
    "where": _where,
    "interp": _interp,
    "min": _extreme("<"),
    "max": _extreme(">"),
}
