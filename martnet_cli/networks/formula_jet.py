"""The generator carried forward through a formula in x and t, at about the cost of its value.

An operation f on entries a_i gives  L f = sum of f_i L a_i + sum of f_ij (grad a_i . A grad a_j)/2.
A vector whose entry i depends on x[i] alone keeps only those d slopes, so sums over it cost O(d).
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations_with_replacement

import torch
from torch import Tensor

from martnet_cli.networks.features.feature import FeatureJet
from martnet_cli.problem.autodiff import jacobian
from martnet_cli.problem.formula import Formula
from martnet_cli.problem.functions import ELEMENTWISE, OPERATIONS, aligned
from martnet_cli.problem.operator import Diffusion, Generator, gradient_of
from martnet_cli.problem.syntax import Node, name

_ENTRYWISE = {*ELEMENTWISE, "+", "*", "/", "^", "neg", "atan2", "softplus", "where"}
_LINEAR = ("sum", "mean", "index", "dot", "@")


class _NoRuleError(Exception):
    """Autograd has to do it, in d passes."""


@dataclass(frozen=True)
class _Jet:
    """`gradient` has the value's shape and then d, or just that shape if it is `diagonal`."""

    value: Tensor
    image: Tensor | None = None
    gradient: Tensor | None = None
    diagonal: bool = False

    def dense(self) -> Tensor:
        assert self.gradient is not None
        return self.gradient.diag_embed() if self.diagonal else self.gradient


class FormulaJets:
    def __init__(self, formula: Formula) -> None:
        self.formula, self.dim = formula, formula.scope.dim
        self.nodes = formula.tree.walk()
        self.constants: dict[Node, _Jet] = {}
        self.matrices: dict[Node, Tensor] = {}

    def __call__(self, y: Tensor, generator: Generator) -> FeatureJet:
        """Its entries side by side. The gradient's time column, which nothing uses, is zero."""
        count, value, drift = len(y), generator.diffusion.value, generator.drift
        assert drift is not None
        inner = (slice(None), *[slice(self.dim)] * (value.ndim - 1))
        self.diffusion, drift = Diffusion(value[inner], self.dim), drift.expand_as(y)
        x, made = y[:, :-1], dict[Node, _Jet]()
        leaves = {
            "x": _Jet(x, drift[:, :-1], torch.ones_like(x), True),
            "t": _Jet(y[:, -1], drift[:, -1]),
        }
        try:
            for node in self.nodes:
                if self.formula.scope.constants.keys() >= node.names:
                    continue
                args = [made.get(arg) for arg in node.args]
                made[node] = leaves[node.value] if node.op == "name" else self._apply(node, args)
        except _NoRuleError:
            return FeatureJet.of(lambda z: self.values(z), y, generator)
        found = made.get(self.nodes[-1]) or self._constant(self.nodes[-1])
        values = found.value.reshape(len(found.value), -1).expand(count, -1)
        gradient = y.new_zeros(*values.shape, self.dim + 1)
        if found.gradient is not None:
            gradient[..., :-1] = found.dense().reshape(count, -1, self.dim)
        image = torch.zeros_like(values) if found.image is None else found.image.reshape(count, -1)
        return FeatureJet(values, gradient, image)

    def values(self, y: Tensor) -> Tensor:
        found = self.formula(y)
        return found.reshape(found.shape[0], -1).expand(y.shape[0], -1)

    def _constant(self, node: Node) -> _Jet:
        if node not in self.constants:
            self.constants[node] = _Jet(Formula(node, self.formula.scope, self.formula.key)())
        return self.constants[node]

    def _apply(self, node: Node, args: list[_Jet | None]) -> _Jet:
        varying = [arg for arg in args if arg]
        if node.op in _ENTRYWISE or (
            all(arg.gradient is None for arg in varying)
            and node.op in ("<", ">", "<=", ">=", "min", "max")
        ):
            jets = [arg or self._constant(own) for arg, own in zip(args, node.args, strict=True)]
            if node.op == "^" and node.args[1].op == "number":
                return self._entrywise(lambda a: a ** node.args[1].value, jets[:1])
            return self._entrywise(OPERATIONS[node.op], jets)
        if node.op in _LINEAR and len(varying) == 1:
            return self._linear(node, args.index(varying[0]), varying[0])
        first = varying[0]
        if len(varying) != len(args) or first.value.ndim > 2 or first.gradient is None:
            raise _NoRuleError
        if node.op in ("dot", "@") and varying[1].value.shape == first.value.shape:
            return self._sum(self._entrywise(torch.mul, varying))
        if node.op == "norm":
            return self._entrywise(torch.sqrt, [self._sum(self._entrywise(torch.square, varying))])
        if node.op == "logsumexp":
            top = first.value.amax(-1, keepdim=True)
            terms = self._entrywise(lambda a: (a - top).clamp_min(-300).exp(), varying)
            return self._entrywise(lambda a: a.log() + top[:, 0], [self._sum(terms)])
        if node.op == "prod":
            sign = torch.where(first.value < 0, -1, 1).prod(-1)
            logs = self._entrywise(lambda a: (torch.where(a < 0, -a, a) + 1e-30).log(), varying)
            return self._entrywise(lambda a: sign * a.exp(), [self._sum(logs)])
        raise _NoRuleError

    def _sum(self, jet: _Jet) -> _Jet:
        assert jet.image is not None and jet.gradient is not None
        if jet.value.ndim == 1:
            return jet
        return _Jet(
            jet.value.sum(1),
            jet.image.sum(1),
            jet.gradient if jet.diagonal else jet.gradient.sum(1),
        )

    def _linear(self, node: Node, place: int, jet: _Jet) -> _Jet:
        """By the operation's matrix, which is found once."""
        assert jet.image is not None
        inner = Node(node.op, (*node.args[:place], name("x"), *node.args[place + 1 :]))
        if jet.value.ndim != 2:
            raise _NoRuleError
        if node not in self.matrices:
            with torch.enable_grad():
                zero = torch.zeros_like(jet.value[:1], requires_grad=True)
                value = Formula(inner, self.formula.scope, self.formula.key)(None, {"x": zero})
                self.matrices[node] = jacobian(value, zero, False)[0]
        matrix, gradient = self.matrices[node], jet.gradient
        if matrix.ndim > 2:
            raise _NoRuleError
        if gradient is not None:
            gradient = (
                torch.mul(*aligned(matrix[None], gradient)) if jet.diagonal else matrix @ gradient
            )
        return _Jet(jet.value @ matrix.t(), jet.image @ matrix.t(), gradient)

    def _entrywise(self, operation: Callable[..., Tensor], jets: list[_Jet]) -> _Jet:
        values = torch.broadcast_tensors(*aligned(*(jet.value for jet in jets)))
        moving = [index for index, jet in enumerate(jets) if jet.image is not None]
        spatial = [index for index in moving if jets[index].gradient is not None]
        shape = values[0].shape
        diagonal = all(jets[i].diagonal and jets[i].value.shape == shape for i in spatial)
        gradients = {
            i: jets[i].gradient if diagonal else _spread(jets[i].dense(), len(shape) + 1)
            for i in spatial
        }
        with torch.enable_grad():
            tracked = [v.detach().requires_grad_(i in moving) for i, v in enumerate(values)]
            value = operation(*tracked)
            slopes = {i: gradient_of(value, tracked[i], keep_graph=True) for i in moving}
            bends = {
                (i, j): gradient_of(slopes[i], tracked[j])
                for i, j in combinations_with_replacement(spatial, 2)
                if slopes[i].requires_grad
            }
        image, gradient = torch.zeros_like(values[0]), None
        for i in moving:
            slope = slopes[i].detach()
            image = image + slope * _spread(jets[i].image, len(shape))
            if i in spatial:
                own = (slope if diagonal else slope[..., None]) * gradients[i]
                gradient = own if gradient is None else gradient + own
        for (i, j), bend in bends.items():
            image = image + bend * self._covariation(gradients[i], gradients[j], diagonal) / (
                1 + (i == j)
            )
        return _Jet(value.detach(), image, gradient, diagonal and gradient is not None)

    def _covariation(self, first: Tensor, second: Tensor, diagonal: bool) -> Tensor:
        if diagonal:
            return first * second * self.diffusion.diagonal()
        pushed = self.diffusion.times(second.reshape(len(second), -1, self.dim)).view_as(second)
        return (first * pushed).sum(-1)


def _spread(array: Tensor, rank: int) -> Tensor:
    """With axes inserted after the first, as for broadcasting."""
    return array.reshape(len(array), *[1] * (rank - array.ndim), *array.shape[1:])
