"""The result of applying a generator to a model."""

from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor


class Applied(NamedTuple):
    """u at N points and a generator applied to it, both (N,). `gradient` gives grad u, (N, d)."""

    u: Tensor
    Lu: Tensor
    gradient: Callable[[], Tensor]


def values_alone(u: Tensor) -> Applied:
    """For a condition that takes no derivative of u."""
    return Applied(u, u.new_zeros(()), lambda: u.new_zeros(()))
