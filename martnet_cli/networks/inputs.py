"""What the body is fed, and the jet of its first layer."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from martnet_cli.networks.chart import Coordinates
from martnet_cli.networks.jet import Jet, affine
from martnet_cli.problem.operator import Diffusion, rows_of


def body_inputs(coordinates: Tensor, dim: int, periodic: bool, gain: Tensor) -> Tensor:
    if periodic:
        angle = math.pi * coordinates
        return gain * torch.cat([angle.cos(), angle.sin()], 1)
    if coordinates.shape[1] == dim:
        return gain * coordinates
    return torch.cat([gain * coordinates[:, :dim], coordinates[:, dim:]], 1)


@dataclass(frozen=True)
class Inputs:
    """The body's inputs under a generator. None of it depends on the weights."""

    value: Tensor
    image: Tensor
    slope: Tensor
    radial_gradient: Tensor
    diffusion: Diffusion

    @staticmethod
    def build(
        at: Coordinates, diffusion: Diffusion, periodic: bool, gain: Tensor, dtype: torch.dtype
    ) -> "Inputs":
        dim = diffusion.dim
        value = body_inputs(at.value, dim, periodic, gain)
        if periodic:
            turned = math.pi * torch.cat([-value[:, dim:], value[:, :dim]], 1)
            image = turned * at.image.repeat(1, 2) - math.pi**2 * value * at.variation.repeat(1, 2)
            slope = turned * at.slope.repeat(1, 2)
        else:
            image, slope = body_inputs(at.image, dim, False, gain), gain * at.slope
        # Lengths move from the slopes to the diffusion, which keeps both within float32's range.
        unit = slope.abs().max()
        cast = (part.to(dtype) for part in (value, image, slope / unit, at.radial_gradient / unit))
        value, image, slope, radial = cast
        return Inputs(
            value, image, slope, radial, Diffusion((diffusion.value * unit**2).to(dtype), dim)
        )

    def __getitem__(self, rows: slice) -> "Inputs":
        return Inputs(
            self.value[rows], self.image[rows], rows_of(self.slope, rows),
            self.radial_gradient[rows], self.diffusion[rows],
        )  # fmt: skip

    def first_layer(self, layer: Tensor, frame: Tensor | None) -> Jet:
        value, image = affine(self.value, layer), self.image @ layer[:-1]
        diffusion, width = self.diffusion, self.slope.shape[1]
        weight = (
            diffusion.value[:, None] / 2 if diffusion.is_scalar else value.new_full([1, 1], 0.5)
        )
        if frame is None:
            return Jet(value, image, None, weight)
        frame = frame.to(value.dtype)
        directions = frame[None] if diffusion.is_scalar else diffusion.spread(frame)
        plain, radial = layer[:width], layer[width:-1]
        repeated = directions if width == diffusion.dim else directions.repeat(1, 1, 2)
        tangent = (repeated * self.slope[:, None]) @ plain
        if len(radial):
            tangent = tangent + (self.radial_gradient @ directions.mT).mT @ radial
        if len(frame) >= diffusion.dim or len(self.slope) > 1 or len(directions) > 1:
            return Jet(value, image, tangent, weight)
        gradient, radial_gradient = self.slope.T * plain, self.radial_gradient
        if not diffusion.is_scalar:
            root = diffusion.root[0] if diffusion.value.ndim == 3 else diffusion.root[0].diag()
            gradient, radial_gradient = root.T @ gradient, radial_gradient @ root
        mixed = None
        if len(radial):
            mixed = radial_gradient @ gradient + (radial_gradient @ radial_gradient.mT) @ radial / 2
        return _ExactJet(value, image, tangent, weight, gradient, radial, mixed)


@dataclass
class _ExactJet(Jet):
    """A first layer's gradients are its weights, so its covariations need no sampled directions.

    That removes most of the noise of a partial frame, at next to no cost.
    """

    gradient: Tensor
    radial: Tensor
    mixed: Tensor | None

    def covariation(self, first: slice, second: slice) -> Tensor:
        total = (self.gradient[:, first] * self.gradient[:, second]).sum(0)
        if self.mixed is not None:
            parts = self.mixed[..., first] * self.radial[:, second]
            total = total + parts.addcmul(self.mixed[..., second], self.radial[:, first]).sum(1)
        return self.weight * total
