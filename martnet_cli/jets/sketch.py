"""Hutchinson's estimator: K random combinations of the d Brownian motions stand for all of them.

A jet then costs K tangents in place of d, and its L f has the right mean. The combinations are the
rows of a frame. A sketched jet must not be multiplied by one that is not.
"""

import math

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.jets.bases import Sketched, scaled
from martnet_cli.jets.jet import Jet, as_jet, value_of
from martnet_cli.jets.tangents import Tangent


def draw_frame(dim: int, count: int, random: Random) -> Tensor:
    """Rows xi whose outer products sum to I: in the mean, or exactly if count >= dim."""
    if count >= dim:
        return torch.eye(dim, dtype=torch.float64, device=random.device)
    return random.signs(count, dim) / math.sqrt(count)


def _is_partial(frame: Tensor | None, z: Tensor) -> bool:
    return frame is not None and isinstance(z, Jet) and len(frame) < z.tangent.noises


def sketched(z: Tensor, frame: Tensor | None) -> Tensor:
    """A tensor stays as it is, and so does a jet if the frame has a row for each motion."""
    if frame is None or not _is_partial(frame, z):
        return z
    jet = as_jet(z)
    own = frame[:, : jet.tangent.noises].to(jet.dtype)
    return Jet(jet.value, jet.Lf, lambda: jet.tangent.sketched(own), jet)


def sketched_affine(
    coordinates: Tensor, features: Tensor, layer: Tensor, frame: Tensor | None
) -> Tensor:
    """[coordinates, features, 1] @ layer, sketched by the frame, for inputs (N, d) and (N, e).

    Where all points share the tangent of the coordinates, the covariations of the result stay
    exact. That removes most of the frame's noise from a network, at next to no cost.
    """
    counts = [coordinates.shape[1], features.shape[1], 1]
    of_coordinates, of_features, bias = layer.split(counts)
    z = torch.addmm(bias, sketched(coordinates, frame), of_coordinates)
    if counts[1]:
        z = torch.addmm(z, sketched(features, frame), of_features)
    if not (_is_partial(frame, coordinates) and _is_shared(as_jet(coordinates).tangent)):
        return z
    ((factor, shared),) = as_jet(coordinates).tangent.matmul(of_coordinates, z.shape).terms
    scale = scaled(factor, layer.new_ones(1, 1, 1))
    mixing = mixed = of_features[:0, None]
    if (of_inputs := as_jet(features).tangent).terms:
        gradients = of_inputs.array.expand(-1, *features.shape).permute(2, 1, 0)
        gram = torch.einsum("enk,fnk->enf", gradients, gradients)
        mixed = scale * (gradients @ shared.array[:, 0]) + gram @ of_features / 2
        mixing = of_features[:, None]
    base = Sketched(as_jet(z).tangent.array, scale, shared.array, mixing, mixed)
    return Jet(value_of(z), as_jet(z).Lf, Tangent([(1.0, base)], z.shape))


def _is_shared(tangent: Tangent) -> bool:
    """Whether a tangent of shape (N, d) is the same at all points, up to a factor for each."""
    (factor, base), *others = tangent.terms
    is_mixed = isinstance(factor, Tensor) and factor.ndim == 2 and min(factor.shape) > 1
    return not others and not is_mixed and base.shape[0] == 1 < base.shape[1]
