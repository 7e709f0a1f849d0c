"""What training asks of the form of u, whichever that is."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from martnet_cli.jets.generator import Generator
from martnet_cli.networks.tape import Tape


class Applied(NamedTuple):
    """u at N points and a generator applied to it, both (N,). `gradient` gives grad u, (N, d)."""

    u: Tensor
    Lu: Tensor
    gradient: Callable[[], Tensor]


class Ansatz(Protocol):
    def prepare(self, x: Tensor, generator: Generator | None, dtype: torch.dtype) -> Any:
        """All of `applied` that no weight changes, so that it can serve many steps. It can be
        indexed by rows. Without a generator it serves for `values` alone. `dtype` is that in which
        the networks will work."""

    def values(self, prepared: Sequence[Any], tape: Tape | None = None) -> Sequence[Tensor]:
        """u at each of several sets of prepared points, (N,)."""

    def applied(
        self, prepared: Any, frame: Tensor | None = None, tape: Tape | None = None
    ) -> Applied:
        """A `frame` allows L u to be estimated along its rows alone."""

    def trained_layers(self) -> list[Tensor]:
        """The weights that u depends on."""

    def units(self) -> int:
        """The number of the networks' units at one point, which measures the cost of a pass."""
