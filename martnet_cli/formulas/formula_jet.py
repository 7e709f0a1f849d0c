"""The generator carried forward through formulas in x and t, at about the cost of their values.

An operation f on entries a_i gives  L f = sum of f_i L a_i + sum of f_ij (grad a_i . A grad a_j)/2.
A vector whose entries each depend on a few coordinates keeps only those slopes, so that sums over
it cost O(d).
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement

import torch
from torch import Tensor

from martnet_cli.formulas import ito
from martnet_cli.formulas.autodiff import jacobian
from martnet_cli.formulas.formula import Formula, Scope
from martnet_cli.formulas.functions import ELEMENTWISE, OPERATIONS, aligned
from martnet_cli.formulas.jet import FeatureJet
from martnet_cli.formulas.noise import Noise
from martnet_cli.formulas.operator import Diffusion, Generator, gradient_of
from martnet_cli.formulas.program import NoRuleError, Program
from martnet_cli.formulas.syntax import Node, name
from martnet_cli.formulas.tangents import Dense, Local, Tangent

_TESTS = ("<", ">", "<=", ">=")
_ENTRYWISE = {*ELEMENTWISE, *_TESTS, "+", "*", "/", "^", "neg", "atan2", "softplus", "where"}
_OF_TIME = ("min", "max")
_LINEAR = ("sum", "mean", "index", "dot", "@")
MOST_STACKED_DIM = 64
"""The stack of x has d^2 numbers at each point."""
_Partials = tuple[Tensor, dict[int, Tensor | float], dict[tuple[int, int], Tensor | float]]
"""A value, its slopes by the arguments that vary, and those of its bends that are not zero."""


@dataclass(frozen=True)
class _Jet:
    """Its gradient is `factor` times `base`, which a chain of operations on one quantity shares."""

    value: Tensor
    image: Tensor | None = None
    base: Tangent | None = None
    factor: Tensor | float = 1.0

    def gradient(self) -> Tangent:
        assert self.base is not None
        return self.base.times(self.factor)


def _times(*parts: Tensor | float) -> Tensor | float:
    tensors, result = aligned(*(own for own in parts if isinstance(own, Tensor))), 1.0
    for own in parts:
        result *= 1.0 if isinstance(own, Tensor) else own
    if not tensors:
        return result
    total = tensors[0] if result == 1 else result * tensors[0]
    for own in tensors[1:]:
        total = total * own
    return total


def _total(parts: list[Tensor | float]) -> Tensor | float:
    tensors = aligned(*(own for own in parts if isinstance(own, Tensor)))
    plain = sum(own for own in parts if not isinstance(own, Tensor))
    return sum(tensors[1:], tensors[0] + plain if plain else tensors[0]) if tensors else plain


class FormulaJets:
    """Parts that the trees have in common are worked out once."""

    def __init__(self, trees: list[Node], scope: Scope) -> None:
        shared: dict[object, Node] = {}
        self.roots = [
            tree.rewritten(lambda n: shared.setdefault((n.op, n.args, n.value), n))
            for tree in trees
        ]
        self.scope, self.dim = scope, scope.dim
        self.nodes = [node for node in shared.values() if not scope.constants.keys() >= node.names]
        self.formulas = {node: Formula(node, scope, "a feature") for node in self.roots}
        self.constants: dict[Node, _Jet] = {}
        self.maps: dict[Node, Tensor | range] = {}

    def values(self, y: Tensor) -> Tensor:
        """All entries side by side."""
        shared: dict[Node, Tensor] = {}
        found = [self.formulas[root].sharing(y, shared) for root in self.roots]
        return torch.cat(
            [y[:, :0], *(v.reshape(v.shape[0], -1).expand(y.shape[0], -1) for v in found)], 1
        )

    def __call__(self, y: Tensor, generator: Generator) -> FeatureJet:
        """The gradient's time column, which nothing uses, is zero."""
        value, drift, x = generator.diffusion.value, generator.drift, y[:, :-1]
        assert drift is not None
        diffusion = Diffusion(value[(slice(None), *[slice(self.dim)] * (value.ndim - 1))], self.dim)
        drift, made = drift.expand_as(y), dict[Node, _Jet]()
        of_x = _Jet(x, drift[:, :-1], Local.of_x(x, diffusion))
        try:
            for node in self.nodes:
                if node.op == "name":
                    made[node] = of_x if node.value == "x" else _Jet(y[:, -1], drift[:, -1])
                else:
                    made[node] = self._apply(node, [made.get(arg) for arg in node.args])
        except NoRuleError:
            return self._by_stacks(y, generator)
        return FeatureJet.join([_flat(made.get(n) or self._constant(n), y) for n in self.roots], y)

    def _by_stacks(self, y: Tensor, generator: Generator) -> FeatureJet:
        """They go through more operations, at d times the cost. Autograd takes d passes for each
        entry, and goes through all."""
        noise, program = Noise.of(generator, self.dim), self._program
        if noise.root is not None and self.dim <= MOST_STACKED_DIM:
            leaves = noise.coordinates(y, generator, self.dim)
            found = {program.shared(name(word)): stack for word, stack in leaves.items()}
            with suppress(NoRuleError):
                stacks = [program.stack(root, found) for root in program.roots]
                stacks = ito.with_equal_channels(leaves["x"], *stacks)[1:]
                stack = torch.cat(
                    [
                        own.expand(-1, len(y), *own.shape[2:]).reshape(len(own), len(y), -1)
                        for own in stacks
                    ],
                    2,
                )
                gradient = torch.nn.functional.pad(noise.gradient(stack), (0, 1))
                return FeatureJet(stack[ito.VALUE], gradient, stack[ito.IMAGE])
        return FeatureJet.of(self.values, y, generator)

    @cached_property
    def _program(self) -> Program:
        return Program(self.roots, self.scope)

    def _constant(self, node: Node) -> _Jet:
        if node not in self.constants:
            self.constants[node] = _Jet(Formula(node, self.scope, "a feature")())
        return self.constants[node]

    def _apply(self, node: Node, args: list[_Jet | None]) -> _Jet:
        varying = [arg for arg in args if arg]
        if node.op == "^" and node.args[1].op == "number":
            power, a = node.args[1].value, varying[0].value
            bend = power * (power - 1) * a ** (power - 2) if power not in (0, 1) else 0.0
            return _chained(varying, (a**power, {0: power * a ** (power - 1)}, {(0, 0): bend}))
        if node.op in _ENTRYWISE or (node.op in _OF_TIME and not any(arg.base for arg in varying)):
            return _entrywise(
                node.op,
                [arg or self._constant(own) for arg, own in zip(args, node.args, strict=True)],
            )
        if node.op in _LINEAR and len(varying) == 1:
            return self._linear(node, args.index(varying[0]), varying[0])
        first = varying[0]
        if node.op == "interp":
            table = [self._constant(own).value for own in node.args[1:]]
            return _entrywise(lambda a: OPERATIONS["interp"](a, *table), varying)
        if len(varying) != len(args) or first.value.ndim != 2 or first.base is None:
            raise NoRuleError
        if node.op in ("dot", "@") and varying[1].value.shape == first.value.shape:
            return _sum(_entrywise("*", varying))
        if node.op == "norm":
            return _entrywise("sqrt", [_sum(_entrywise("*", varying * 2))])
        if node.op == "logsumexp":
            top = first.value.amax(1)
            terms = _entrywise(lambda a: (a - top[:, None]).clamp_min(-300).exp(), varying)
            return _entrywise(lambda a: a.log() + top, [_sum(terms)])
        if node.op == "prod":
            sign = torch.where(first.value < 0, -1, 1).prod(1)
            logs = _entrywise(lambda a: (torch.where(a < 0, -a, a) + 1e-30).log(), varying)
            return _entrywise(lambda a: sign * a.exp(), [_sum(logs)])
        raise NoRuleError

    def _linear(self, node: Node, place: int, jet: _Jet) -> _Jet:
        """By the operation's matrix, or by the entries that it takes, which are found once."""
        if jet.value.ndim != 2 or jet.image is None or jet.base is None:
            raise NoRuleError
        if node not in self.maps:
            self.maps[node] = self._linear_map(node, place, jet.value[:1])
        if isinstance(matrix := self.maps[node], range):
            value, image = (own[:, matrix.start : matrix.stop] for own in (jet.value, jet.image))
            return _Jet(value, image, jet.gradient().shifted(matrix))
        if matrix.ndim > 2:
            raise NoRuleError
        return _Jet(jet.value @ matrix.t(), jet.image @ matrix.t(), jet.gradient().mapped(matrix))

    def _linear_map(self, node: Node, place: int, vector: Tensor) -> Tensor | range:
        tree = Node(node.op, (*node.args[:place], name("x"), *node.args[place + 1 :]))
        operation = Formula(tree, self.scope, "a feature")
        if node.op == "index":
            taken = operation(None, {"x": torch.ones_like(vector).cumsum(1) - 1})[0]
            if taken.ndim == 1 and len(taken) and (taken.diff() == 1).all():
                return range(int(taken[0]), int(taken[-1]) + 1)
        with torch.enable_grad():
            zero = torch.zeros_like(vector, requires_grad=True)
            return jacobian(operation(None, {"x": zero}), zero, False)[0]


def _flat(jet: _Jet, y: Tensor) -> FeatureJet:
    values = jet.value.reshape(len(jet.value), -1).expand(len(y), -1)
    gradient = y.new_zeros(*values.shape, y.shape[1])
    if jet.base is not None:
        gradient[..., :-1] = jet.gradient().dense().array.reshape(len(y), -1, y.shape[1] - 1)
    return FeatureJet(
        values, gradient, 0 * values if jet.image is None else jet.image.reshape(len(y), -1)
    )


def _sum(jet: _Jet) -> _Jet:
    assert jet.image is not None
    base = jet.gradient().mapped(torch.ones_like(jet.value[0]))
    return _Jet(jet.value.sum(1), jet.image.sum(1), base)


def _entrywise(operation: str | Callable[..., Tensor], jets: list[_Jet]) -> _Jet:
    """Arithmetic by hand, and functions by autograd."""
    function = OPERATIONS[operation] if isinstance(operation, str) else operation
    values, places = aligned(*(jet.value for jet in jets)), range(len(jets))
    if operation in ("+", "neg"):
        return _chained(
            jets, (function(*values), dict.fromkeys(places, 1.0 if operation == "+" else -1.0), {})
        )
    if operation == "*":
        return _chained(jets, (function(*values), {0: values[1], 1: values[0]}, {(0, 1): 1.0}))
    if operation == "/" and jets[1].base is None:
        ratio = values[0] / values[1]
        return _chained(jets, (ratio, {0: 1 / values[1], 1: -ratio / values[1]}, {}))
    moving = [i for i in places if jets[i].image is not None]
    with torch.enable_grad():
        tracked = [
            v.detach().requires_grad_(i in moving)
            for i, v in enumerate(torch.broadcast_tensors(*values))
        ]
        value = function(*tracked)
        slopes = {i: gradient_of(value, tracked[i], keep_graph=True) for i in moving}
        pairs = combinations_with_replacement([i for i in moving if jets[i].base], 2)
        bends = {(i, j): gradient_of(slopes[i], tracked[j]) for i, j in pairs}
    return _chained(
        jets, (value.detach(), {i: own.detach() for i, own in slopes.items()}, dict(bends))
    )


def _chained(jets: list[_Jet], partials: _Partials) -> _Jet:
    """Ito's formula. Arguments whose gradients differ in their base get a new one in common."""
    value, slopes, bends = partials
    terms = [_times(slopes[i], jet.image) for i, jet in enumerate(jets) if jet.image is not None]
    bases = {i: jet.base for i, jet in enumerate(jets) if jet.base}
    if not all(isinstance(own, Local) and own.shape == value.shape for own in bases.values()):
        dense = {id(own): own.dense() for own in bases.values()}
        bases = {i: dense[id(own)] for i, own in bases.items()}
    for (i, j), bend in bends.items():
        if i in bases and j in bases:
            square = bases[i].square if bases[i] is bases[j] else bases[i].covariation(bases[j])
            terms.append(_times(bend, jets[i].factor, jets[j].factor, square, 1 / (1 + (i == j))))
    image = torch.as_tensor(_total(terms))
    image = aligned(image, value)[0].expand_as(value)
    if not bases:
        return _Jet(value, image)
    factors, base = (
        {i: _times(slopes[i], jets[i].factor) for i in bases},
        next(iter(bases.values())),
    )
    if all(own is base for own in bases.values()) and base.shape == value.shape:
        return _Jet(value, image, base, _total(list(factors.values())))
    parts = [bases[i].times(factor) for i, factor in factors.items()]
    if local := [own for own in parts if isinstance(own, Local)]:
        return _Jet(value, image, Local.total(local))
    array = torch.as_tensor(_total([own.dense().array for own in parts]))
    array = aligned(array, value[..., None])[0].expand(*value.shape, -1)
    return _Jet(value, image, Dense(array, base.diffusion))
