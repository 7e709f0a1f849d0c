"""Ito's formula for arithmetic, and for functions that act on each entry."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from martnet_cli.jets.bases import Factor, scaled
from martnet_cli.jets.jet import Jet, as_jet, rule, value_of
from martnet_cli.jets.tangents import add_product

Derivatives = Callable[[Tensor], Iterator[Tensor]]
"""From an argument to a function's value, and then to its first and any second derivative."""
Operand = Tensor | float
MAX_EXPONENT = 80.0
"""A Gaussian is cut off at exp(-80), clear of subnormal numbers, which are slow."""


def apply(derivatives: Derivatives, z: Tensor) -> Tensor:
    """A special function of each entry of a tensor or a jet. It may broadcast z to more entries."""
    found = derivatives(value_of(z))
    f = next(found)
    if not isinstance(z, Jet):
        return f
    df = next(found)
    return _chain(z, f, df, lambda: next(found, None))


def _chain(z: Jet, f: Tensor, df: Factor, d2f: Callable[[], Factor | None] | None = None) -> Jet:
    """L f(z) = f'(z) L z + f''(z) |n|^2. The second derivative is asked for only if n is not 0."""
    Lf = scaled(df, z.Lf)
    if d2f and z.tangent.terms and (curvature := d2f()) is not None:
        Lf = add_product(Lf, curvature, z.tangent.square)
    return Jet(f, Lf, lambda: z.tangent.times(df, f.shape), z)


def _like(operand: Operand, other: Tensor) -> Tensor:
    return other.new_full((), operand) if isinstance(operand, int | float) else operand


@rule("add", "__add__", "__radd__")
def add(a: Operand, b: Operand) -> Tensor:
    value = value_of(a) + value_of(b)
    if isinstance(a, Jet) and isinstance(b, Jet):
        return Jet(value, a.Lf + b.Lf, lambda: a.tangent.plus(b.tangent, value.shape), a, b)
    jet = a if isinstance(a, Jet) else b
    assert isinstance(jet, Jet)
    return _chain(jet, value, 1.0)


@rule("neg", "__neg__")
def neg(a: Jet) -> Tensor:
    return _chain(a, -a.value, -1.0)


@rule("sub", "__sub__")
def sub(a: Operand, b: Operand) -> Tensor:
    if isinstance(b, Jet):
        return add(a, neg(b)) if isinstance(a, Jet) else _chain(b, a - b.value, -1.0)
    assert isinstance(a, Jet)
    return _chain(a, a.value - b, 1.0)


@rule("mul", "__mul__", "__rmul__")
def mul(a: Operand, b: Operand) -> Tensor:
    if not isinstance(a, Jet):
        a, b = b, a
    assert isinstance(a, Jet)
    if not isinstance(b, Jet):
        value = a.value * b
        return _chain(a, value, b.to(value.dtype) if isinstance(b, Tensor) else float(b))
    if a is b:
        return a.square()
    value, Lf = a.value * b.value, torch.addcmul(a.value * b.Lf, b.value, a.Lf)
    # If the smaller factor has no noise, as a clock has none, the other's tangent is never needed.
    smaller, larger = (a, b) if a.numel() <= b.numel() else (b, a)
    if smaller.tangent.terms and (both := smaller.tangent.covariation(larger.tangent)) is not None:
        Lf = add_product(Lf, 2.0, both)
    shape = value.shape
    return Jet(
        value,
        Lf,
        lambda: a.tangent.times(b.value, shape).plus(b.tangent.times(a.value, shape), shape),
        a,
        b,
    )


@rule("div", "__truediv__")
def div(a: Operand, b: Operand) -> Tensor:
    if isinstance(b, Jet):
        return mul(a, b.reciprocal())
    assert isinstance(a, Jet)
    return _chain(a, a.value / b, 1 / b)


@rule("pow", "__pow__")
def power(base: Operand, exponent: Operand) -> Tensor:
    if isinstance(exponent, Jet):
        return (exponent * _like(base, exponent).log()).exp()
    assert isinstance(base, Jet)
    z, p = base.value, exponent
    if not isinstance(p, Tensor) and p == 2:
        return base.square()

    def derivative(factor: Operand, order: int) -> Tensor:
        """A derivative that vanishes must do so at z = 0 too."""
        return factor * z ** ((p - order) * (factor != 0))

    return _chain(base, z**p, derivative(p, 1), lambda: derivative(p * (p - 1), 2))


for _name, _rule in (("__rsub__", sub), ("__rtruediv__", div), ("__rpow__", power)):
    rule(_name)(lambda a, b, function=_rule: function(b, a))


@rule("where")
def where(test: Tensor, yes: Operand, no: Operand) -> Tensor:
    value = torch.where(test, value_of(yes), value_of(no))
    a, b = (as_jet(_like(own, value)) for own in (yes, no))
    shape = value.shape
    return Jet(
        value,
        torch.where(test, a.Lf, b.Lf),
        lambda: a.tangent.masked(test, shape).plus(b.tangent.masked(~test, shape), shape),
        a,
        b,
    )


@rule("clamp")
def clamp(z: Jet, low: Any = None, high: Any = None) -> Tensor:
    value = z.value.clamp(low, high)
    return _chain(z, value, (value == z.value).to(value.dtype))


@rule("atan2")
def atan2(a: Tensor, b: Tensor) -> Tensor:
    """The angle from the point's own direction is atan(cross/dot), and has the same derivatives."""
    y, x = value_of(a), value_of(b)
    return torch.atan2(y, x) + ((a * x - b * y) / (b * x + a * y)).atan()


@rule("gelu")
def gelu(z: Jet, approximate: str = "none") -> Tensor:
    if approximate == "tanh":
        return z * (1 + (math.sqrt(2 / math.pi) * (z + 0.044715 * z**3)).tanh()) / 2
    return z * (1 + (z / math.sqrt(2)).erf()) / 2


@rule("silu")
def silu(jet: Jet, inplace: bool = False) -> Tensor:
    z = jet.value
    gate = z.sigmoid()
    bell = gate - gate * gate
    return _chain(jet, z * gate, gate.addcmul(z, bell), lambda: bell * (2 + z - 2 * z * gate))


@rule("to")
def to(a: Tensor, kind: torch.dtype | Tensor) -> Tensor:
    """Only the precision of a jet can change."""
    if not isinstance(a, Jet):
        return a.to(value_of(kind))
    dtype = kind if isinstance(kind, torch.dtype) else kind.dtype
    if dtype == a.dtype:
        return a
    return Jet(a.value.to(dtype), a.Lf.to(dtype), lambda: a.tangent.to(dtype), a)


rule("double")(lambda a: to(a, torch.float64))
rule("clamp_min")(lambda z, low: clamp(z, low))
rule("clamp_max")(lambda z, high: clamp(z, None, high))
rule("minimum")(lambda a, b: where(a < b, a, b))
rule("maximum")(lambda a, b: where(a > b, a, b))
rule("masked_fill")(lambda a, mask, number: where(mask, number, a))
rule("lerp")(lambda a, b, share: a + share * (b - a))


def _bell(z: Tensor) -> Tensor:
    return 2 / math.sqrt(math.pi) * z.square().clamp_max(MAX_EXPONENT).neg().exp()


_FUNCTIONS: dict[str, tuple[Callable[..., Factor], Callable[..., Factor] | None]] = {
    "square": (lambda z, f: 2 * z, lambda z, f, df: 2.0),
    "reciprocal": (lambda z, f: -f * f, lambda z, f, df: -2 * f * df),
    "sqrt": (lambda z, f: 0.5 / f, lambda z, f, df: -0.5 * df / z),
    "rsqrt": (lambda z, f: -0.5 * f / z, lambda z, f, df: -1.5 * df / z),
    "exp": (lambda z, f: f, lambda z, f, df: f),
    "expm1": (lambda z, f: z.exp(), lambda z, f, df: df),
    "log": (lambda z, f: z.reciprocal(), lambda z, f, df: -df * df),
    "log1p": (lambda z, f: 1 / (1 + z), lambda z, f, df: -df * df),
    "log10": (lambda z, f: 1 / (math.log(10) * z), lambda z, f, df: -df / z),
    "sin": (lambda z, f: z.cos(), lambda z, f, df: -f),
    "cos": (lambda z, f: -z.sin(), lambda z, f, df: -f),
    "tan": (lambda z, f: 1 + f * f, lambda z, f, df: 2 * f * df),
    "asin": (lambda z, f: (1 - z * z).rsqrt(), lambda z, f, df: z * df**3),
    "acos": (lambda z, f: -(1 - z * z).rsqrt(), lambda z, f, df: z * df**3),
    "atan": (lambda z, f: 1 / (1 + z * z), lambda z, f, df: -2 * z * df * df),
    "sinh": (lambda z, f: z.cosh(), lambda z, f, df: f),
    "cosh": (lambda z, f: z.sinh(), lambda z, f, df: f),
    "tanh": (lambda z, f: 1 - f * f, lambda z, f, df: -2 * f * df),
    "asinh": (lambda z, f: (1 + z * z).rsqrt(), lambda z, f, df: -z * df**3),
    "atanh": (lambda z, f: 1 / (1 - z * z), lambda z, f, df: 2 * z * df * df),
    "erf": (lambda z, f: _bell(z), lambda z, f, df: -2 * z * df),
    "erfc": (lambda z, f: -_bell(z), lambda z, f, df: -2 * z * df),
    "sigmoid": (lambda z, f: f * (1 - f), lambda z, f, df: df * (1 - 2 * f)),
    "softplus": (lambda z, f: z.sigmoid(), lambda z, f, df: df * (1 - df)),
    "abs": (lambda z, f: z.sign(), None),
    "relu": (lambda z, f: f.sign(), None),
}
"""The first and the second derivative of each function f of z."""


def _function(name: str) -> Callable[..., Tensor]:
    function = getattr(torch, name, None) or getattr(functional, name)
    first, second = _FUNCTIONS[name]

    def of_jet(z: Jet, **options: Any) -> Tensor:
        f = function(z.value, **options)
        df = first(z.value, f)
        return _chain(z, f, df, second and partial(second, z.value, f, df))

    return of_jet


for _name in _FUNCTIONS:
    rule(_name)(_function(_name))
