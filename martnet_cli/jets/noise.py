"""From a generator to the jet of the coordinates, and from a jet's tangent back to a gradient."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from martnet_cli.jets.bases import Local
from martnet_cli.jets.generator import Diffusion, Generator, rows_of
from martnet_cli.jets.jet import Jet, as_jet
from martnet_cli.jets.tangents import Tangent

FAINT = 1e-18
"""Where gradients are wanted, a coordinate without diffusion gets this share of the largest."""


@dataclass(frozen=True)
class Noise:
    """`root` is sigma/sqrt(2) for the first `moving` coordinates. It is (N or 1, 1) for a multiple
    of I, (N or 1, moving) for a diagonal, or (N or 1, moving, moving) and lower triangular.

    The other coordinates, such as time and a family's parameters, have no noise. Under a first
    derivative none has any, and `root` is None.
    """

    root: Tensor | None
    moving: int

    @staticmethod
    def of(generator: Generator, moving: int | None = None, invertible: bool = False) -> "Noise":
        """Only one that is `invertible` can give gradients where the diffusion is degenerate."""
        diffusion, moving = generator.diffusion, moving or generator.diffusion.dim
        if diffusion.is_absent:
            return Noise(None, moving)
        if diffusion.value.ndim == 3:
            return Noise(diffusion.root[:, :moving, :moving] / 2**0.5, moving)
        value = diffusion.value[:, None] if diffusion.is_scalar else diffusion.value[:, :moving]
        variance = value.clamp_min(0) / 2
        return Noise((variance + FAINT * variance.max() if invertible else variance).sqrt(), moving)

    def __getitem__(self, rows: Tensor | slice) -> "Noise":
        return self if self.root is None else Noise(rows_of(self.root, rows), self.moving)

    def coordinates(self, x: Tensor, drift: Tensor | None) -> Jet:
        """The jet of the points (N, d) themselves, from which all others are made."""
        Lx = x.new_zeros(()) if drift is None else drift
        if self.root is None:
            return Jet(x, Lx, Tangent([], x.shape))
        still = x.shape[1] - self.moving
        if self.root.ndim == 3:
            return Jet(x, Lx, Tangent.of(pad(self.root.permute(2, 0, 1), (0, still)), x.shape))
        axes = torch.arange(x.shape[1], device=x.device).clamp_max(self.moving)[None, None]
        base = Local((axes < self.moving).to(x.dtype), axes, self.moving)
        factor = pad(self.root, (0, still)) if still and self.root.shape[1] > 1 else self.root
        return Jet(x, Lx, Tangent([(factor, base)], x.shape))

    def gradient(self, f: Jet, dim: int) -> Tensor:
        """The gradient (N, dim) of a function of shape (N,). It is 0 along the other axes."""
        assert self.root is not None
        if self.root.ndim == 2:
            found = self._slopes(f) / self.root
        else:
            rows = self._slopes(f)[:, None]
            found = torch.linalg.solve_triangular(self.root, rows, upper=False, left=False)[:, 0]
        return pad(found, (0, dim - self.moving))

    def flux(self, f: Jet, dim: int) -> Tensor:
        """A grad f, with shape (N, dim), for a function of shape (N,)."""
        assert self.root is not None
        slopes = 2 * self._slopes(f)
        if self.root.ndim == 2:
            return pad(slopes * self.root, (0, dim - self.moving))
        return pad(Diffusion(self.root, self.moving).times(slopes), (0, dim - self.moving))

    def _slopes(self, f: Jet) -> Tensor:
        if not f.tangent.terms:
            return f.value.new_zeros(len(f), self.moving)
        return f.tangent.array.expand(-1, len(f)).T


def coordinates_jet(x: Tensor, generator: Generator, moving: int | None = None) -> Jet:
    """The jet of the points (N, d), of which the first `moving` coordinates have noise."""
    return Noise.of(generator, moving).coordinates(x, generator.drift)


def jet_of(
    function: Callable[[Tensor], Tensor], x: Tensor, generator: Generator, moving: int | None = None
) -> Jet:
    """The function at the points x, with the generator applied to it."""
    return as_jet(function(coordinates_jet(x, generator, moving)))


def doob_transform(
    log_h: Callable[[Tensor], Tensor], x: Tensor, generator: Generator, moving: int
) -> tuple[Generator, Tensor]:
    """The generator G and the rate c, (N,), for which L(h v) = h (G v + c v) for every v.

    G has the further drift A grad log h, and c = L h/h. So a factor h costs v no tangent.
    """
    noise = Noise.of(generator, moving)
    log = as_jet(log_h(noise.coordinates(x, generator.drift)))
    if not log.tangent.terms:
        return generator, log.Lf
    return generator.pushed(noise.flux(log, x.shape[1])), log.Lf + log.tangent.square
