"""What the body is fed, and the jet of its first layer."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from martnet_cli.formulas.operator import Diffusion, rows_of
from martnet_cli.networks.chart import Coordinates
from martnet_cli.networks.jet import Jet, affine


def body_inputs(
    coordinates: Tensor, dim: int, periodic: bool, gain: Tensor, seen: Tensor
) -> Tensor:
    if periodic:
        angle = math.pi * coordinates
        return gain * torch.cat([angle.cos(), angle.sin()], 1)
    gain = (gain * seen).to(coordinates.dtype)
    if coordinates.shape[1] == dim:
        return gain * coordinates
    return torch.cat([gain * coordinates[:, :dim], coordinates[:, dim:]], 1)


@dataclass(frozen=True)
class Inputs:
    """The body's inputs under a generator. None of it depends on the weights.

    The first inputs each follow one coordinate, with the `slope` (N or 1, d), or (N, 2d) on a
    torus. The other e are features, with the `gradient` (N, e, d).
    """

    value: Tensor
    image: Tensor
    slope: Tensor
    gradient: Tensor
    diffusion: Diffusion

    @staticmethod
    def build(
        at: Coordinates,
        diffusion: Diffusion,
        periodic: bool,
        gain: Tensor,
        seen: Tensor,
        dtype: torch.dtype,
    ) -> "Inputs":
        dim = diffusion.dim
        value = body_inputs(at.value, dim, periodic, gain, seen)
        if periodic:
            turned = math.pi * torch.cat([-value[:, dim:], value[:, :dim]], 1)
            image = turned * at.image.repeat(1, 2) - math.pi**2 * value * at.variation.repeat(1, 2)
            slope = turned * at.slope.repeat(1, 2)
        else:
            image, slope = body_inputs(at.image, dim, False, gain, seen), gain * at.slope
        # Lengths move from the slopes to the diffusion, which keeps both within float32's range.
        unit = slope.abs().max()
        unit = unit if unit > 0 else at.gradient.abs().max()
        slope = slope if periodic else slope * seen
        cast = (part.to(dtype) for part in (value, image, slope / unit, at.gradient / unit))
        value, image, slope, gradient = cast
        scaled = Diffusion((diffusion.value * unit**2).to(dtype), dim)
        return Inputs(value, image, slope, gradient, scaled)

    def __getitem__(self, rows: slice) -> "Inputs":
        slope, diffusion = rows_of(self.slope, rows), self.diffusion[rows]
        return Inputs(self.value[rows], self.image[rows], slope, self.gradient[rows], diffusion)

    def first_layer(self, layer: Tensor, frame: Tensor | None) -> Jet:
        """The jet of z = inputs @ W + b. Along sigma*xi, it moves by (grad inputs.sigma*xi) @ W."""
        value, image = affine(self.value, layer), self.image @ layer[:-1]
        diffusion, width, weight = self.diffusion, self.slope.shape[1], self._weight()
        if frame is None:
            return Jet(value, image, None, weight)
        directions = self._directions(frame)
        of_axes, of_features = layer[:width], layer[width:-1]
        repeated = directions if width == diffusion.dim else directions.repeat(1, 1, 2)
        tangent = (repeated * self.slope[:, None]) @ of_axes
        if len(of_features):
            tangent = tangent + (self.gradient @ directions.mT).mT @ of_features
        if len(frame) >= diffusion.dim or len(self.slope) > 1 or len(directions) > 1:
            return Jet(value, image, tangent, weight)
        plain, gradient = self.slope.T * of_axes, self.gradient
        if diffusion.value.ndim == 3:
            plain, gradient = diffusion.root[0].T @ plain, gradient @ diffusion.root[0]
        elif not diffusion.is_scalar:
            plain, gradient = diffusion.root.T * plain, gradient * diffusion.root
        mixed = None
        if len(of_features):
            mixed = gradient @ plain + (gradient @ gradient.mT) @ of_features / 2
        return _ExactJet(value, image, tangent, weight, plain, of_features, mixed)

    def last(self, count: int, frame: Tensor | None) -> Jet:
        """The jet of the last `count` features themselves."""
        tangent = None
        if frame is not None:
            tangent = (self.gradient[:, -count:] @ self._directions(frame).mT).mT
        return Jet(self.value[:, -count:], self.image[:, -count:], tangent, self._weight())

    def _directions(self, frame: Tensor) -> Tensor:
        """A scalar diffusion stays out of them and goes into the weight, so points share them."""
        frame = frame.to(self.value.dtype)
        return frame[None] if self.diffusion.is_scalar else self.diffusion.spread(frame)

    def _weight(self) -> Tensor:
        if self.diffusion.is_scalar:
            return self.diffusion.value[:, None] / 2
        return self.value.new_full([1, 1], 0.5)


@dataclass
class _ExactJet(Jet):
    """A first layer's gradients are its weights, so its covariations need no sampled directions.

    That removes most of the noise of a partial frame, at next to no cost. Times sigma, unit a has
    the gradient P_a + G^T V_a. P (d, units) is `plain`, V (e, units) is `of_features`, and
    G (N, e, d) holds the features' gradients. With `mixed` M = G P + G G^T V/2, which is
    (N, e, units), the product of two such gradients is P_a.P_b + M_a.V_b + M_b.V_a.
    """

    plain: Tensor
    of_features: Tensor
    mixed: Tensor | None

    def covariation(self, first: slice, second: slice) -> Tensor:
        total = (self.plain[:, first] * self.plain[:, second]).sum(0)
        if self.mixed is not None:
            parts = self.mixed[..., first] * self.of_features[:, second]
            parts = parts.addcmul(self.mixed[..., second], self.of_features[:, first])
            total = total + parts.sum(1)
        return self.weight * total
