"""NumPy's operations for one point, on tensors whose first axis runs over points.

A value that is the same at every point has a first axis of length 1.
"""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from martnet_cli.base.limits import check_limit
from martnet_cli.formulas.interpolation import interp

Operation = Callable[..., Tensor]


class Function(NamedTuple):
    apply: Operation
    arguments: range = range(1, 2)


def aligned(*values: Tensor) -> list[Tensor]:
    """Insert axes after the first, so that broadcasting matches shapes from the right."""
    rank = max((value.ndim for value in values), default=0)
    return [
        v if v.ndim == rank else v.reshape(v.shape[0], *[1] * (rank - v.ndim), *v.shape[1:])
        for v in values
    ]


def whole(value: Tensor) -> int:
    if value.shape != (1,) or not float(value).is_integer():
        raise ValueError("an index or a count must be a whole number that does not depend on x")
    return int(value)


def _chain(operation: Operation) -> Operation:
    return lambda *values: reduce(lambda a, b: operation(*aligned(a, b)).to(a.dtype), values)


def _flat(value: Tensor) -> Tensor:
    return value[:, None] if value.ndim == 1 else value.flatten(1)


def _extreme(over_entries: Operation, of_two: Operation) -> Function:
    def apply(*values: Tensor) -> Tensor:
        return over_entries(_flat(values[0]), 1) if len(values) == 1 else _chain(of_two)(*values)

    return Function(apply, range(1, 1000))


def _matmul(a: Tensor, b: Tensor) -> Tensor:
    if not (2 <= a.ndim <= 3 and 2 <= b.ndim <= 3) or a.shape[-1] != b.shape[1]:
        raise ValueError(f"cannot multiply shapes {tuple(a.shape[1:])} and {tuple(b.shape[1:])}")
    if a.ndim == b.ndim == 2:
        return (a * b).sum(1)
    if b.ndim == 2:
        return b @ a[0].T if a.shape[0] == 1 else (a @ b[:, :, None])[:, :, 0]
    if a.ndim == 2:
        return a @ b[0] if b.shape[0] == 1 else (a[:, None] @ b)[:, 0]
    check_limit("ARRAY_SIZE", a.shape[1] * b.shape[2], "the size of a product")
    return a @ b


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return _chain(torch.mul)(a, b) if 1 in (a.ndim, b.ndim) else _matmul(a, b)


def _power(base: Tensor, exponent: Tensor) -> Tensor:
    return torch.pow(*aligned(base, exponent))


def _where(test: Tensor, yes: Tensor, no: Tensor) -> Tensor:
    test, yes, no = aligned(test, yes, no)
    return torch.where(test != 0, yes, no)


def _linspace(start: Tensor, stop: Tensor, count: Tensor) -> Tensor:
    if start.ndim != 1 or stop.ndim != 1:
        raise ValueError("linspace runs between two numbers")
    check_limit("ARRAY_SIZE", whole(count), "the length of a linspace")
    fractions = torch.linspace(0, 1, whole(count), dtype=start.dtype, device=start.device)
    return start[:, None] + (stop - start)[:, None] * fractions


def _list(*items: Tensor) -> Tensor:
    if len({item.shape[1:] for item in items}) > 1:
        raise ValueError("the items of a list differ in shape")
    check_limit("ARRAY_SIZE", len(items) * items[0].shape[1:].numel(), "the size of a list")
    return torch.stack(torch.broadcast_tensors(*items), 1)


def _reduction(operation: Operation) -> Function:
    def apply(value: Tensor, axis: int | None = None) -> Tensor:
        if axis is None:
            return operation(_flat(value), 1)
        if not 1 - value.ndim <= axis < value.ndim - 1:
            raise ValueError(f"an array of shape {tuple(value.shape[1:])} has no axis {axis}")
        return operation(value, axis + (axis >= 0))

    return Function(apply, range(1, 3))


def _diag(value: Tensor) -> Tensor:
    if value.ndim == 2:
        check_limit("ARRAY_SIZE", value.shape[1] ** 2, "the size of a diagonal matrix")
        return value.diag_embed()
    if value.ndim != 3:
        raise ValueError("diag needs a vector or a matrix")
    return value.diagonal(dim1=1, dim2=2)


def _trace(value: Tensor) -> Tensor:
    if value.ndim != 3:
        raise ValueError("trace needs a matrix")
    return _diag(value).sum(1)


def _eye(count: Tensor) -> Tensor:
    check_limit("ARRAY_SIZE", whole(count) ** 2, "the size of eye")
    return torch.eye(whole(count), dtype=count.dtype, device=count.device)[None]


def _tensor(a: Tensor, vector: Tensor) -> Tensor:
    """Each entry of `a` times the vector, along a new last axis."""
    check_limit("ARRAY_SIZE", a.shape[1:].numel() * vector.shape[1], "the size of a product")
    return torch.mul(*aligned(a[..., None], vector))


def _clip(value: Tensor, low: Tensor, high: Tensor) -> Tensor:
    return _chain(torch.minimum)(_chain(torch.maximum)(value, low), high)


ELEMENTWISE = [
    *("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh", "asinh", "atanh"),
    *("exp", "expm1", "log", "log10", "log1p", "sqrt", "abs", "floor", "erf", "erfc", "sigmoid"),
]
REDUCTIONS: dict[str, Callable[..., Tensor]] = {
    "sum": torch.sum,
    "prod": torch.prod,
    "mean": torch.mean,
}
"""Their second argument, the axis, is given to them as an int."""
FUNCTIONS: dict[str, Function] = {
    **{name: Function(getattr(torch, name)) for name in ELEMENTWISE},
    "sign": Function(lambda v: torch.where(v.isnan(), v, v.sign())),
    "atan2": Function(_chain(torch.atan2), range(2, 3)),
    "min": _extreme(torch.amin, torch.minimum),
    "max": _extreme(torch.amax, torch.maximum),
    "where": Function(_where, range(3, 4)),
    "clip": Function(_clip, range(3, 4)),
    "softplus": Function(lambda v: torch.nn.functional.softplus(v, threshold=40)),
    **{name: _reduction(operation) for name, operation in REDUCTIONS.items()},
    "diag": Function(_diag),
    "trace": Function(_trace),
    "eye": Function(_eye),
    "outer": Function(lambda a, b: _tensor(_flat(a), _flat(b)), range(2, 3)),
    "norm": Function(lambda v: torch.linalg.vector_norm(_flat(v), dim=1)),
    "dot": Function(_dot, range(2, 3)),
    "linspace": Function(_linspace, range(3, 4)),
    "interp": Function(interp, range(3, 4)),
}
COMPARISONS = {
    "<": torch.lt, "<=": torch.le, ">": torch.gt, ">=": torch.ge, "==": torch.eq, "!=": torch.ne,
}  # fmt: skip
OPERATIONS: dict[str, Operation] = {
    **{name: function.apply for name, function in FUNCTIONS.items()},
    **{name: _chain(compare) for name, compare in COMPARISONS.items()},
    "+": _chain(torch.add),
    "*": _chain(torch.mul),
    "/": _chain(torch.div),
    "and": _chain(torch.logical_and),
    "or": _chain(torch.logical_or),
    "not": lambda v: (v == 0).to(v.dtype),
    "neg": torch.neg,
    "^": _power,
    "@": _matmul,
    "list": _list,
    "tensor": _tensor,
    "logsumexp": lambda v: _flat(v).logsumexp(1),
}
