"""What every feature offers. A kind of feature is one file here, and a line in `kinds.py`."""

from abc import ABC, abstractmethod
from typing import Any, ClassVar, Literal

import torch
from torch import Tensor, nn

from martnet_cli.networks.chart import Chart
from martnet_cli.networks.leaf import Leaf

Entry = dict[str, Any]
"""A feature as plain data, from which a stored model builds it again. `kind` names its class.

A model's form may add a `role` in place of the class's own. With time it may add the keys
`in_space`, `varying`, `over_time` and `unramped`, and in a family `of_member`, `slowed` and
`over_ranges`. `lifted.py` explains those."""

Role = Literal["coordinate", "input", "gate", "column", "factor", "term"]
"""
coordinate: lies in [-1, 1]. The body sees it, and it has polynomials of its own in the head.
input: the body sees it.
gate: the body sees it, and it multiplies an output of the body that is its own.
column: a term of the head, whose weight only a head solve sets.
factor: a leaf of the model's tree that multiplies the whole network.
term: a leaf that is added to u.
"""


class Feature(Leaf, ABC):
    """`size` functions of the point, in float64, with nothing to train.

    What is found before a run goes into the entry. What is found during it goes into buffers, which
    take the shapes that a checkpoint has.
    """

    role: ClassVar[Role]
    has_time: ClassVar[bool] = False
    """Whether it is a function of x and t. A model with time lifts one that is not."""
    size = 1

    def __init__(self, chart: Chart, entry: Entry) -> None:
        super().__init__(chart, entry)
        self.register_load_state_dict_pre_hook(take_stored_shapes)  # type: ignore[no-untyped-call]

    @abstractmethod
    def forward(self, x: Tensor) -> Tensor:
        """(N, size), in operations that can be exported, and that a jet can pass through."""

    def mixed(self, x: Tensor, weights: Tensor) -> Tensor:
        """A column's share of the outputs. Override this where the functions are many."""
        return self(x).to(weights.dtype) @ weights

    def clearance(self, x: Tensor) -> Tensor:
        """The distance from where the feature is singular, over the domain's size."""
        return torch.full_like(x[:, 0], torch.inf)


class Factor(Feature):
    """One positive function, taken by its logarithm so that it cannot underflow.

    It builds the Dirichlet condition in, unless its entry's `holds` is false.
    """

    role = "factor"

    def log(self, x: Tensor) -> Tensor:
        return self(x)[:, 0].log()


def take_stored_shapes(module: nn.Module, state: dict[str, Tensor], prefix: str, *_: Any) -> None:
    """A hook that lets the module's own buffers load at another size than they have."""
    for name, buffer in list(module.named_buffers(recurse=False)):
        stored = state.get(prefix + name)
        if stored is not None and stored.shape != buffer.shape:
            setattr(module, name, buffer.new_zeros(stored.shape))
