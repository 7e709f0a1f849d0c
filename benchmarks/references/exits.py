"""Where and when Brownian motion leaves a domain. `spec` has a problem's keys."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from benchmarks.references.closed_forms import Array, Spec, spherical_cap

WALKS, AT_ONCE = 80_000, 10_000
SHELL = 1e-5
"""A walk ends this near a face. What is left of its time is of this order too."""
LEFT_BY_FIRST, TIME = 0, 1
"""Columns of the walks' rows."""
Controls = Callable[[Tensor, Tensor], Tensor]
"""(walks, controls), from the gaps to the faces and their changes in a step. Each is linear in the
changes, so its mean is 0."""


def patches(spec: Spec, x: Array) -> Array:
    """A sum over the patches, each a cap around its own axis."""
    own, total = spec["parameters"], np.zeros(len(x))
    for axis, heat in zip(np.array(own["V"]), own["heat"], strict=True):
        length, turned = np.linalg.norm(axis), np.zeros_like(x)
        turned[:, 0] = x @ axis / length
        turned[:, 1] = np.sqrt((x * x).sum(1) - turned[:, 0] ** 2)
        total += heat * spherical_cap(turned, own["level"] / length)
    return total


def _walks(units: Tensor, start: Tensor, controls: Controls, random: torch.Generator) -> Tensor:
    """Walks on spheres from these gaps. A row has whether it left by the first face, its time, and
    the sums of its controls. A sphere of radius r takes r^2/d."""
    gaps, sums, ended, dim = start.repeat(AT_ONCE, 1), torch.zeros(1), [], units.shape[1]
    radius = gaps.amin(1, keepdim=True)
    while len(gaps):
        steps = torch.randn(len(gaps), dim, generator=random)
        change = (steps * (radius / steps.norm(dim=1, keepdim=True))) @ units.T
        sums = sums + torch.cat([radius.square() / dim, controls(gaps, change)], 1)
        gaps = gaps + change
        radius = gaps.amin(1, keepdim=True)
        going = radius[:, 0] > SHELL
        ended.append(torch.cat([(gaps[:, :1] == radius)[~going], sums[~going]], 1))
        gaps, radius, sums = gaps[going], radius[going], sums[going]
    return torch.cat(ended)


def _walked(normals: Array, gaps: Array, walks: int, controls: Controls, column: int) -> Array:
    """The mean of a column, from each row of gaps: the constant of a regression on the controls.

    `walks` is their mean number. Each start has its share by the deviation in a first batch,
    which is left out of the mean: a count that followed its own walks would bias it.
    """
    lengths, random = np.linalg.norm(normals, axis=1), torch.Generator().manual_seed(0)
    units = torch.from_numpy(normals / lengths[:, None]).float()

    def fitted(start: Tensor, batches: int) -> tuple[float, float]:
        rows = torch.cat([_walks(units, start, controls, random) for _ in range(batches)])
        given = np.column_stack([np.ones(len(rows)), rows[:, 2:].numpy()])
        wanted = rows[:, column].numpy()
        weights = np.linalg.lstsq(given, wanted)[0]
        return weights[0], (wanted - given @ weights).std()

    starts = torch.from_numpy(gaps / lengths).float()
    deviations = np.array([fitted(start, 1)[1] for start in starts])
    batches = np.ceil(walks / AT_ONCE * deviations / deviations.mean()).astype(int).clip(1)
    return np.array([fitted(*own)[0] for own in zip(starts, batches, strict=True)])


def _of_the_first_share(gaps: Tensor, change: Tensor) -> Tensor:
    """The changes of some powers of (1/z_0)/sum(1/z), which resemble the first face's chance."""
    inverse = 1 / gaps
    shares, relative = inverse / inverse.sum(1, keepdim=True), change * inverse
    mean, share = (shares * relative).sum(1, keepdim=True), shares[:, :1]
    powers = torch.cat([share, share**2, share**3], 1)
    return torch.cat([powers * mean, powers * relative[:, :1]], 1)


def of_the_depth(gaps: Tensor, change: Tensor) -> Tensor:
    """Changes like those of some powers of 1/sum(1/z), which resemble the mean time."""
    inverse = 1 / gaps
    depth = 1 / inverse.sum(1, keepdim=True)
    shares = inverse * depth
    by_faces = torch.stack([(shares * change).sum(1), (shares**2 * change).sum(1)], 1)
    return torch.cat([by_faces, by_faces * depth, by_faces * depth**2], 1)


def first_face(spec: Spec, x: Array, walks: int = WALKS) -> Array:
    normals, offsets = np.array(spec["domain"]["A"]), np.array(spec["domain"]["b"])
    return _walked(normals, offsets - x @ normals.T, walks, _of_the_first_share, LEFT_BY_FIRST)


def correlated_time(spec: Spec, x: Array, walks: int = WALKS) -> Array:
    """Where the noise is round, the box is a polytope."""
    root = np.linalg.cholesky(spec["parameters"]["C"])
    return _walked(np.vstack([root, -root]), np.hstack([1 - x, 1 + x]), walks, of_the_depth, TIME)
