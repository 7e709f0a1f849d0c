"""A model written in the operations that ONNX Runtime has in float64."""

import math
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.polynomial import Chebyshev
from scipy.special import erfcx
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

_TAIL = Chebyshev.interpolate(lambda s: erfcx(4 / (1 + s) - 2) * 2 / (1 + s), 28).coef.tolist()
"""erfc(z) exp(z^2)/t as a series in s = 2t - 1, where t = 2/(2 + z). It is good to rounding."""


def _erfc(z: Tensor) -> Tensor:
    t = 2 / (2 + z.abs())
    nearer = further = torch.zeros_like(z)
    for coefficient in _TAIL[:0:-1]:  # Clenshaw's sum
        nearer, further = (4 * t - 2) * nearer - further + coefficient, nearer
    tail = t * (-z * z).exp() * ((2 * t - 1) * nearer - further + _TAIL[0])
    return torch.where(z < 0, 2 - tail, tail)


def _atan2(y: Tensor, x: Tensor) -> Tensor:
    """In float32, and then one step of Newton's method."""
    length = (x * x + y * y).sqrt()
    y, x = y / (length + (length == 0)), torch.where(length == 0, 1, x / length)
    half = torch.where(x < 0, (1 - x) / y, y / (1 + x))
    angle = 2 * half.float().arctan().double()
    return angle + y * angle.cos() - x * angle.sin()


def _root(z: Tensor) -> Tensor:
    return ((1 - z) * (1 + z)).sqrt()


def _softplus(z: Tensor, **_: Any) -> Tensor:
    return z.clamp_min(0) + (1 + (-z.abs()).exp()).log()


_WRITTEN_OUT: dict[str, Callable[..., Tensor]] = {
    "sinh": lambda z: (z.exp() - (-z).exp()) / 2,
    "cosh": lambda z: (z.exp() + (-z).exp()) / 2,
    "tan": lambda z: z.sin() / z.cos(),
    "asinh": lambda z: z.sign() * (z.abs() + (z * z + 1).sqrt()).log(),
    "atanh": lambda z: ((1 + z) / (1 - z)).log() / 2,
    "atan": lambda z: _atan2(z, torch.ones_like(z)),
    "atan2": _atan2,
    "asin": lambda z: _atan2(z, _root(z)),
    "acos": lambda z: _atan2(_root(z), z),
    "erf": lambda z: 1 - _erfc(z),
    "erfc": _erfc,
    "gelu": lambda z, **_: z * _erfc(-z / math.sqrt(2)) / 2,
    "softplus": _softplus,
    "log10": lambda z: z.log() / math.log(10),
    "hypot": lambda a, b: (a * a + b * b).sqrt(),
}


class _InFloat64(TorchFunctionMode):
    """It also turns Python's floats into tensors, which the exporter would round to float32."""

    def __torch_function__(self, function: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        if written := _WRITTEN_OUT.get(function.__name__):
            with self:
                return written(*args, **kwargs or {})
        if re.fullmatch(r"(__r?)?(add|sub|mul|div|truediv|pow)(__)?", function.__name__):
            args = [
                torch.tensor(arg, dtype=torch.float64, device="cpu") if _rounds(arg) else arg
                for arg in args
            ]
        return function(*args, **kwargs or {})


def _rounds(value: Any) -> bool:
    return isinstance(value, float) and float(np.float32(value)) != value


class ForOnnx(nn.Module):
    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self.model = model

    def forward(self, x: Tensor) -> Any:
        with _InFloat64():
            return self.model(x)
