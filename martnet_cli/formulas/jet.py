"""Functions of the point, together with their gradients and their images under a generator."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from martnet_cli.formulas.operator import Diffusion, Generator, differentiate


@dataclass(frozen=True)
class FeatureJet:
    """m functions at N points: `value` and `image` L f are (N, m), and `gradient` is (N, m, d)."""

    value: Tensor
    gradient: Tensor
    image: Tensor

    @staticmethod
    def of(function: Callable[[Tensor], Tensor], x: Tensor, generator: Generator) -> "FeatureJet":
        """By autograd, in d backward passes for each of the m functions."""

        def column(index: int) -> tuple[Tensor, Tensor, Tensor]:
            return differentiate(lambda y: function(y)[:, index], x, generator)

        parts = zip(*map(column, range(function(x[:1]).shape[1])), strict=True)
        return FeatureJet(*(torch.stack(part, 1) for part in parts))

    def diffusion(self, generator: Generator) -> Diffusion:
        """That of the m values themselves: grad f . A grad f."""
        pushed = generator.diffusion.times(self.gradient).mT
        return Diffusion(self.gradient @ pushed, self.value.shape[1])

    def through(self, function: Callable[[Tensor], Tensor], generator: Generator) -> "FeatureJet":
        """The jet of a function of these m values, by Ito's formula.

        The values are a diffusion of their own, with the drift L f and the matrix grad f.A grad f.
        """
        inner = Generator(self.diffusion(generator), self.image)
        outer = FeatureJet.of(function, self.value, inner)
        return FeatureJet(outer.value, outer.gradient @ self.gradient, outer.image)

    def __getitem__(self, columns: Tensor) -> "FeatureJet":
        return FeatureJet(self.value[:, columns], self.gradient[:, columns], self.image[:, columns])

    def times(self, other: "FeatureJet", generator: Generator) -> "FeatureJet":
        """Function by function: L(a b) = a L b + b L a + grad a . A grad b."""
        covariation = (self.gradient * generator.diffusion.times(other.gradient)).sum(2)
        return FeatureJet(
            self.value * other.value,
            self.value[..., None] * other.gradient + other.value[..., None] * self.gradient,
            self.value * other.image + other.value * self.image + covariation,
        )

    @staticmethod
    def join(parts: list["FeatureJet"], x: Tensor) -> "FeatureJet":
        """Side by side. The points `x` give the shape where there are no parts."""
        none = x[:, :0]
        return FeatureJet(
            torch.cat([none, *(part.value for part in parts)], 1),
            torch.cat([x[:, None][:, :0], *(part.gradient for part in parts)], 1),
            torch.cat([none, *(part.image for part in parts)], 1),
        )
