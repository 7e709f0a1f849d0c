"""The coordinates that a network sees, free of the problem's position and units.

Each is mapped to [-1, 1]: linearly in a bounded domain, as an angle over pi on a torus, and in
`space` by a map that is nearly linear where the state lives and levels off beyond.
"""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor, nn

from martnet_cli.geometry.domain import Domain
from martnet_cli.jets.entrywise import apply


class Chart(nn.Module):
    """z = (x - center)/reach, or z/(1 + z^4)^(1/4) if it `levels_off`. It is 0 along `idle`
    axes."""

    center: Tensor
    reach: Tensor
    kept: Tensor

    def __init__(self, domain: Domain, levels_off: bool, idle: Sequence[int] = ()) -> None:
        super().__init__()
        self.domain, self.dim, self.levels_off = domain, domain.dim, levels_off
        self.register_buffer("center", domain.center.clone())
        self.register_buffer("reach", domain.half.clone())
        self.active = [axis for axis in range(self.dim) if axis not in idle]
        self.register_buffer("kept", torch.ones_like(self.reach), persistent=False)
        self.kept[list(idle)] = 0

    def forward(self, x: Tensor) -> Tensor:
        z = (x - self.center) / (self.reach / self.kept)
        return apply(_levelled, z) if self.levels_off else z


def _levelled(z: Tensor) -> Iterator[Tensor]:
    """z (1 + z^4)^(-1/4), and its two derivatives."""
    level = 1 + z.square().square()
    shrink = level.rsqrt().sqrt()
    yield z * shrink
    yield (slope := shrink / level)
    yield -5 * z**3 / level * slope
