"""Random streams named by a key.

Every draw comes from a stream such as `Random(device, seed, "batch", step)`. No generator outlives
its step, so a checkpoint needs no generator state and global seeds are never touched.

A GPU's generator gives other numbers than the CPU's. So draws are made on the CPU and then moved,
and a key fixes them on every device. What a run finds out about its problem by sampling, such as
its pace, is thus found again when the run is opened on another device. `DeviceRandom` is for draws
that are too many for that.
"""

import hashlib
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor


class Random:
    """Draws that end up on `device`, in float64 unless a name says 32. A key fixes the numbers."""

    is_portable = True

    def __init__(self, device: torch.device, *key: object) -> None:
        self.device, self.source = device, torch.device("cpu") if self.is_portable else device
        """`source` is where the numbers are made."""
        digest = hashlib.blake2b(repr(key).encode(), digest_size=7).digest()
        self.generator = torch.Generator(self.source).manual_seed(int.from_bytes(digest, "little"))

    def _draw(self, sampler: Callable[..., Tensor], *arguments: Any, **options: Any) -> Tensor:
        drawn = sampler(*arguments, generator=self.generator, device=self.source, **options)
        return drawn.to(self.device, non_blocking=True)

    def uniform(self, *shape: int) -> Tensor:
        return self._draw(torch.rand, shape, dtype=torch.float64)

    def normal(self, *shape: int) -> Tensor:
        """Drawn in float32, which is several times faster and as good for sampling."""
        return self.normal32(*shape).double()

    def normal32(self, *shape: int, deviation: float = 1.0) -> Tensor:
        return self._draw(torch.normal, 0.0, deviation, shape, dtype=torch.float32)

    def uniform32(self, *shape: int) -> Tensor:
        return self._draw(torch.rand, shape, dtype=torch.float32)

    def integers(self, high: int, *shape: int) -> Tensor:
        return self._draw(torch.randint, high, shape)

    def signs(self, *shape: int) -> Tensor:
        return self.integers(2, *shape).double() * 2 - 1

    def permutation(self, count: int) -> Tensor:
        return self._draw(torch.randperm, count)

    def choice(self, weights: Tensor, count: int) -> Tensor:
        """Indices drawn with replacement, in proportion to `weights`."""
        total = weights.double().cumsum(0)
        drawn = torch.searchsorted(total, self.uniform(count) * total[-1], right=True)
        return drawn.clamp_max(len(total) - 1)

    def directions(self, count: int, dim: int) -> Tensor:
        vectors = self.normal(count, dim) + 1e-30
        return vectors / vectors.square().sum(1, keepdim=True).sqrt()


class DeviceRandom(Random):
    """Draws by the device's own generator, for the noise of many paths. On the CPU they are those
    of `Random`."""

    is_portable = False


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
