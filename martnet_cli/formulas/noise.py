"""From a generator to the stacks of x and t, and between gradients and a stack's noise."""

from dataclasses import dataclass

import torch
from torch import Tensor

from martnet_cli.formulas import ito
from martnet_cli.formulas.jet import FeatureJet
from martnet_cli.formulas.operator import Generator, rows_of

FAINT = 1e-18
"""A coordinate without diffusion gets this share of the largest one, so that it has a noise too."""


@dataclass(frozen=True)
class Noise:
    """sigma/sqrt(2) in space: (N or 1, d) for a diagonal, or (N or 1, d, d) and lower triangular.

    It is None where the generator has no diffusion, and stacks then have two channels. The last
    axes of space may be `still`, as a family's parameters are. They have no channel, and no slope.
    """

    root: Tensor | None
    still: int = 0

    @staticmethod
    def of(generator: Generator, dim: int, moving: int | None = None) -> "Noise":
        diffusion, moving = generator.diffusion, moving or dim
        if not diffusion.value.any():
            return Noise(None)
        if diffusion.value.ndim == 3:
            return Noise(diffusion.root[:, :moving, :moving] / 2**0.5, dim - moving)
        variance = diffusion.diagonal()[:, :moving]
        return Noise((variance / 2 + FAINT * variance.max()).sqrt(), dim - moving)

    def __getitem__(self, rows: Tensor | slice) -> "Noise":
        return self if self.root is None else Noise(rows_of(self.root, rows), self.still)

    def stack(self, jet: FeatureJet) -> Tensor:
        """(C, N, m), of m functions in space."""
        if self.root is None:
            return torch.stack([jet.value, jet.image])
        root, gradient = self.root, jet.gradient[..., : self.root.shape[1]]
        noise = gradient @ root if root.ndim == 3 else gradient * root[:, None]
        return torch.cat([jet.value[None], jet.image[None], noise.permute(2, 0, 1)])

    def gradient(self, stack: Tensor) -> Tensor:
        """(N, m, d), of the functions whose stack is (C, N, m)."""
        assert self.root is not None
        noise = stack[ito.NOISE].permute(1, 2, 0)
        if self.root.ndim == 2:
            found = noise / self.root[:, None]
        else:
            found = torch.linalg.solve_triangular(self.root, noise, upper=False, left=False)
        return torch.nn.functional.pad(found, (0, self.still)) if self.still else found

    def coordinates(self, y: Tensor, generator: Generator, dim: int) -> dict[str, Tensor]:
        """The stack of x, and that of t if the points have a time."""
        drift = torch.zeros_like(y) if generator.drift is None else generator.drift.expand_as(y)
        unit = y.new_ones(y.shape[1]).diag()[:, :dim].expand(len(y), -1, -1)
        stack = self.stack(FeatureJet(y, unit, drift))
        return {"x": stack[..., :dim]} | ({"t": stack[..., dim]} if y.shape[1] > dim else {})
