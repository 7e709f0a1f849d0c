"""A model under a generator, as a function of the weights that are trained.

Those are its small networks' if it has any, and else its wide network's.
"""

from collections.abc import Sequence
from typing import Any, Protocol

import torch
from torch import Tensor

from martnet_cli.jets.generator import Generator
from martnet_cli.networks.affine import Affine
from martnet_cli.networks.applied import Applied, values_alone
from martnet_cli.networks.model import Model
from martnet_cli.networks.nested import Nested
from martnet_cli.networks.tape import Tape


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

    def as_it_stands(self, x: Tensor, generator: Generator, frame: Tensor | None) -> Applied:
        """The same at points that serve once: in float64, and with what a solve has added."""

    def trained_layers(self) -> list[Tensor]:
        """The weights that u depends on."""

    def units(self) -> int:
        """The number of the networks' units at one point, which measures the cost of a pass."""


def ansatz_of(model: Model) -> Ansatz:
    return Nested(model) if model.is_shaped else Affine(model)


def as_it_stands(
    model: Model, x: Tensor, generator: Generator | None, frame: Tensor | None
) -> Applied:
    """u under a generator, or its values alone."""
    if generator is None:
        return values_alone(model(x)[:, 0])
    return ansatz_of(model).as_it_stands(x, generator, frame)
