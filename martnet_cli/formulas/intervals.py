"""Bounds on a formula while t runs through an interval, which no spike can slip between."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from martnet_cli.formulas.formula import Formula, Scope
from martnet_cli.formulas.functions import OPERATIONS, Operation, aligned
from martnet_cli.formulas.levels import ORDERS
from martnet_cli.formulas.syntax import PARTIALS, Node, name

_RANGES = {
    **dict.fromkeys(["sqrt", "log", "log10"], (0.0, math.inf)),
    **dict.fromkeys(["asin", "acos", "atanh"], (-1.0, 1.0)),
    "log1p": (-1.0, math.inf),
}
"""Where functions have a value. A branch of `where` that is not taken may go beyond."""


class Interval(NamedTuple):
    low: Tensor
    high: Tensor

    @staticmethod
    def around(*values: Tensor) -> "Interval":
        return Interval(*torch.stack(torch.broadcast_tensors(*aligned(*values))).aminmax(dim=0))

    def has_zero(self) -> Tensor:
        return (self.low <= 0) & (self.high >= 0)

    def size(self) -> "Interval":
        low, high = Interval.around(self.low.abs(), self.high.abs())
        return Interval(torch.where(self.has_zero(), 0, low), high)

    def truth(self) -> "Interval":
        return Interval(*((end > 0).to(end) for end in self.size()))

    def unless(self, unbounded: Tensor) -> "Interval":
        mask, low, high = aligned(unbounded, *self)
        return Interval(torch.where(mask, -math.inf, low), torch.where(mask, math.inf, high))


class IntervalBounds:
    """Of the `nodes`, which are those of the tree that depend on t."""

    def __init__(self, tree: Node, scope: Scope, known: list[str]) -> None:
        """`known` are the names besides x and t that each call gives a value."""
        self.nodes = [node for node in tree.walk() if "t" in node.names]
        self._steps: dict[Node, Formula] = {}
        for node in self.nodes:
            words = {place: f"#{place}" for place in self._varying(node)}
            args = [name(words[i]) if i in words else arg for i, arg in enumerate(node.args)]
            step = Node(node.op, tuple(args), node.value)
            self._steps[node] = Formula(
                step, scope, "a formula in t", ["x", *known, *words.values()]
            )
        self._fixed = {
            arg: Formula(arg, scope, "a formula in t", ["x", *known])
            for node in self.nodes
            for arg in node.args
            if node.op in _OF_ALL_ARGUMENTS and "t" not in arg.names
        }

    def __call__(self, x: Tensor, t: Interval, known: Mapping[str, Tensor]) -> list[Interval]:
        found = {node: Interval(*[own(x, known)] * 2) for node, own in self._fixed.items()}
        for node in self.nodes:
            if node.op == "name" or node.op in PARTIALS:
                ends = (self._steps[node](x, {**known, "t": end}) for end in t)
                found[node] = Interval.around(*ends)
            elif node.op in _OF_ALL_ARGUMENTS:
                found[node] = _OF_ALL_ARGUMENTS[node.op](*(found[arg] for arg in node.args))
            else:
                args = [found[node.args[place]] for place in self._varying(node)]
                found[node] = _through(node.op, self._operation(node, x, known), args)
        return [found[node] for node in self.nodes]

    def _operation(self, node: Node, x: Tensor, known: Mapping[str, Tensor]) -> Operation:
        words = [f"#{place}" for place in self._varying(node)]
        return lambda *args: self._steps[node](x, {**known, **dict(zip(words, args, strict=True))})

    @staticmethod
    def _varying(node: Node) -> list[int]:
        """A derivative is only taken at the two ends. What it is of has bounds of its own."""
        if node.op in PARTIALS:
            return []
        return [place for place, arg in enumerate(node.args) if "t" in arg.names]


def _through(op: str, function: Operation, args: list[Interval]) -> Interval:
    """Whatever is not named here is monotonic, or is taken to be."""
    first = args[0]
    if op == "prod":
        return _multilinear(function, first)
    if op in ("abs", "cosh", "norm"):
        args = [first.size()]
    elif op in _RANGES:
        args = [Interval(*(end.clamp(*_RANGES[op]) for end in first))]
    ends = Interval.around(*(function(*own) for own in zip(*args, strict=True)))
    if op == "tan":
        return ends.unless(_passes(first, math.pi / 2, math.pi))
    if op in ("sin", "cos"):
        top = math.pi / 2 * (op == "sin")
        low = torch.where(_passes(first, top + math.pi, 2 * math.pi), -1, ends.low)
        return Interval(low, torch.where(_passes(first, top, 2 * math.pi), 1, ends.high))
    return ends


def _passes(a: Interval, place: float, period: float) -> Tensor:
    return ((a.low - place) / period).ceil() <= ((a.high - place) / period).floor()


def _corners(op: str, a: Interval, b: Interval) -> Interval:
    return Interval.around(*(OPERATIONS[op](left, right) for left in a for right in b))


def _power(base: Interval, power: Interval) -> Interval:
    """The base's two ends and any zero between them hold the extremes."""
    nearest = base.low.clamp_min(0).minimum(base.high)
    values = [OPERATIONS["^"](left, right) for left in (*base, nearest) for right in power]
    found = Interval.around(*(own.where(~own.isnan(), values[-1]) for own in values))
    has_pole, is_inverse = aligned(base.has_zero(), power.low < 0)
    return found.unless(has_pole & is_inverse)


def _multilinear(function: Operation, *args: Interval) -> Interval:
    """With each argument as m ± r, the result is within f(|m| + r) - f(|m|) of f(m)."""
    middles = [(own.low + own.high) / 2 for own in args]
    largest, middle = function(*(own.size().high for own in args)), function(*middles)
    radius = largest - function(*(own.abs() for own in middles))
    return Interval(middle - radius, middle + radius)


def _angle(y: Interval, x: Interval) -> Interval:
    above, behind = aligned(y.has_zero(), x.low <= 0)
    return Interval(
        *(end.clamp(-math.pi, math.pi) for end in _corners("atan2", y, x).unless(above & behind))
    )


def _interp(s: Interval, knots: Interval, values: Interval) -> Interval:
    """Its extremes are at the ends, or at knots between them."""
    ends = Interval.around(*(OPERATIONS["interp"](end, knots.low, values.low) for end in s))
    within = (s.low[..., None] < knots.low[0]) & (knots.low[0] < s.high[..., None])
    low = torch.where(within, values.low[0], ends.low[..., None]).amin(-1)
    high = torch.where(within, values.low[0], ends.high[..., None]).amax(-1)
    return Interval(low.minimum(ends.low), high.maximum(ends.high))


def _equal(a: Interval, b: Interval) -> Interval:
    return _opposite(_corners("+", a, Interval(-b.high, -b.low)))


def _opposite(test: Interval) -> Interval:
    return Interval(1 - test.truth().high, 1 - test.truth().low)


def _logic(op: str) -> Callable[..., Interval]:
    def rule(*tests: Interval) -> Interval:
        ends = zip(*(own.truth() for own in tests), strict=True)
        return Interval(*(OPERATIONS[op](*own) for own in ends))

    return rule


def _where(test: Interval, yes: Interval, no: Interval) -> Interval:
    return Interval.around(
        *(
            OPERATIONS["where"](end, *own)
            for end in test.truth()
            for own in zip(yes, no, strict=True)
        )
    )


_OF_ALL_ARGUMENTS: dict[str, Callable[..., Interval]] = {
    **{op: partial(_corners, op) for op in ("*", *ORDERS)},
    **{op: partial(_multilinear, OPERATIONS[op]) for op in ("dot", "@", "outer", "tensor")},
    **{op: _logic(op) for op in ("and", "or")},
    "/": lambda a, b: _corners("/", a, b).unless(b.has_zero()),
    "^": _power,
    "atan2": _angle,
    "interp": _interp,
    "==": _equal,
    "!=": lambda a, b: _opposite(_equal(a, b)),
    "not": _opposite,
    "where": _where,
}
