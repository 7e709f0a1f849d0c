"""A jet: an array of functions at N points, with the generator L applied to each of them.

With L = b . grad + tr(sigma sigma^T hess)/2, a jet holds the value f, the tangent
n = sigma^T grad f/sqrt(2), and L f. Ito's formula takes it through any operation:

    L g(a) = g'(a) L a + g''(a) |n_a|^2,        L(a b) = a L b + b L a + 2 n_a . n_b.

This is the forward Laplacian of Li et al. (2023), which needs no Hessian. A jet stands in for a
tensor, so a function that is written once in torch gives values for a tensor, and L f for a jet.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import torch
from torch import Tensor

from martnet_cli.jets.tangents import Tangent

if TYPE_CHECKING:
    _LikeTensor = Tensor
else:
    _LikeTensor = object

Rule = TypeVar("Rule", bound=Callable[..., Any])
RULES: dict[str, Callable[..., Any]] = {}
"""What each of torch's functions and methods does to jets, by its name."""


class Jet(_LikeTensor):
    """`value` and `Lf` have one shape. The tangent is worked out only if something asks for it, so
    a last layer, or a thousand basis functions, costs no more than its value and L f."""

    __slots__ = ("Lf", "_operands", "_tangent", "value")

    def __init__(
        self, value: Tensor, Lf: Tensor, tangent: Tangent | Callable[[], Tangent], *operands: "Jet"
    ) -> None:
        """The `tangent` may be a function that gives it from those of the `operands`."""
        self.value, self.Lf = value, Lf if Lf.shape == value.shape else Lf.expand_as(value)
        self._tangent, self._operands = tangent, operands

    @property
    def tangent(self) -> Tangent:
        """Operands are worked through on a stack, since a long sum would overflow Python's own."""
        waiting = [self]
        while not isinstance(self._tangent, Tangent):
            jet = waiting[-1]
            if pending := [own for own in jet._operands if not isinstance(own._tangent, Tangent)]:
                waiting += pending
            elif not isinstance(rule := waiting.pop()._tangent, Tangent):
                jet._tangent, jet._operands = rule(), ()
        return self._tangent

    def variance(self) -> Tensor:
        """The variance that each entry gains per unit time, which is grad f . A grad f."""
        if not self.tangent.terms:
            return torch.zeros_like(self.value)
        return 2 * self.tangent.square.expand(self.value.shape)

    @classmethod
    def __torch_function__(
        cls, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        name = function.__name__.removeprefix("__").removesuffix("__")
        if name not in RULES:
            raise TypeError(f"a jet has no rule for torch's {name}")
        return RULES[name](*args, **(kwargs or {}))


def as_jet(array: Tensor) -> Jet:
    """A tensor is taken to be constant."""
    if isinstance(array, Jet):
        return array
    return Jet(array, array.new_zeros(()), Tangent([], array.shape))


def written_out(array: Tensor) -> Tensor:
    """The jet with its tangent as one array, for a jet that many steps will use."""
    jet = as_jet(array)
    tangent = Tangent.of(jet.tangent.array, jet.shape) if jet.tangent.terms else jet.tangent
    return Jet(jet.value, jet.Lf, tangent)


def value_of(array: Any) -> Any:
    """The value of a jet. Anything else is returned as it is."""
    return array.value if isinstance(array, Jet) else array


def rule(*names: str) -> Callable[[Rule], Rule]:
    """Register a function as torch's function, and as the jet's method, of each of these names."""

    def register(function: Rule) -> Rule:
        for name in names:
            RULES[name.removeprefix("__").removesuffix("__")] = function
            setattr(Jet, name, function)
        return function

    return register


def _on_values(name: str) -> Callable[..., Any]:
    function = getattr(Tensor, name, None) or getattr(torch, name)
    return lambda *args, **kwargs: function(*map(value_of, args), **kwargs)


# The results of these are constant, or constant between their jumps.
for _name in (
    *("__lt__", "__le__", "__gt__", "__ge__", "__eq__", "__ne__", "__len__"),
    *("lt", "le", "gt", "ge", "eq", "ne", "logical_and", "logical_or", "isnan", "isfinite"),
    *("floor", "sign", "detach", "numel", "ones_like", "zeros_like", "full_like"),
    *("new_ones", "new_zeros", "new_full", "new_tensor"),
):
    rule(_name)(_on_values(_name))
for _name in ("shape", "ndim", "dtype", "device"):
    setattr(Jet, _name, property(lambda jet, name=_name: getattr(jet.value, name)))  # type: ignore[misc]
