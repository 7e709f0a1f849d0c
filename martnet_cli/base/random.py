"""Random streams named by a key.

Every draw comes from a stream such as `Random(device, seed, "batch", step)`. No generator outlives
its step, so a checkpoint needs no generator state and global seeds are never touched.
"""

import hashlib
import math

import torch
from torch import Tensor


class Random:
    """Draws on one device, in float64 unless a name says 32. A key fixes the numbers."""

    def __init__(self, device: torch.device, *key: object) -> None:
        self.device = device
        digest = hashlib.blake2b(repr(key).encode(), digest_size=7).digest()
        self.generator = torch.Generator(device).manual_seed(int.from_bytes(digest, "little"))

    def uniform(self, *shape: int) -> Tensor:
        return torch.rand(shape, generator=self.generator, device=self.device, dtype=torch.float64)

    def normal(self, *shape: int) -> Tensor:
        """Drawn in float32, which is several times faster and as good for sampling."""
        return self.normal32(*shape).double()

    def normal32(self, *shape: int, deviation: float = 1.0) -> Tensor:
        empty = torch.empty(shape, device=self.device, dtype=torch.float32)
        return empty.normal_(0, deviation, generator=self.generator)

    def uniform32(self, *shape: int) -> Tensor:
        return torch.rand(shape, generator=self.generator, device=self.device, dtype=torch.float32)

    def integers(self, high: int, *shape: int) -> Tensor:
        return torch.randint(high, shape, generator=self.generator, device=self.device)

    def signs(self, *shape: int) -> Tensor:
        return self.integers(2, *shape).double() * 2 - 1

    def permutation(self, count: int) -> Tensor:
        return torch.randperm(count, generator=self.generator, device=self.device)

    def choice(self, weights: Tensor, count: int) -> Tensor:
        """Indices drawn with replacement, in proportion to `weights`."""
        total = weights.double().cumsum(0)
        drawn = torch.searchsorted(total, self.uniform(count) * total[-1], right=True)
        return drawn.clamp_max(len(total) - 1)

    def directions(self, count: int, dim: int) -> Tensor:
        vectors = self.normal(count, dim) + 1e-30
        return vectors / vectors.square().sum(1, keepdim=True).sqrt()


class Replay(Random):
    """Its draws are the next columns of given points of the unit cube, and have as many rows."""

    def __init__(self, unit: Tensor) -> None:
        super().__init__(unit.device)
        self.left = unit

    def uniform(self, *shape: int) -> Tensor:
        count = math.prod(shape[1:])
        taken, self.left = self.left[:, :count], self.left[:, count:]
        return taken.reshape(shape)

    def normal(self, *shape: int) -> Tensor:
        normals: Tensor = torch.special.ndtri(self.uniform(*shape))
        return normals
