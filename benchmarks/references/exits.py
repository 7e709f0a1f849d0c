"""Where and when Brownian motion leaves a domain. `spec` has a problem's keys."""

import numpy as np
import torch

from benchmarks.references.closed_forms import Array, Spec, spherical_cap

WALKS, AT_ONCE = 400_000, 20_000
SHELL = 1e-4
"""A walk ends this near a face. What is left of its time is of this order too."""


def patches(spec: Spec, x: Array) -> Array:
    """A sum over the patches, each a cap around its own axis."""
    own, total = spec["parameters"], np.zeros(len(x))
    for axis, heat in zip(np.array(own["V"]), own["heat"], strict=True):
        length, turned = np.linalg.norm(axis), np.zeros_like(x)
        turned[:, 0] = x @ axis / length
        turned[:, 1] = np.sqrt((x * x).sum(1) - turned[:, 0] ** 2)
        total += heat * spherical_cap(turned, own["level"] / length)
    return total


def _walked(normals: Array, gaps: Array, walks: int) -> Array:
    """(N, 2): the chance of leaving a polytope by its first face, and the mean time to leave it.

    A walk on spheres, from points at these `gaps` from the faces. One of radius r takes r^2/d.
    """
    lengths, random = np.linalg.norm(normals, axis=1), torch.Generator().manual_seed(0)
    units, dim = torch.from_numpy(normals / lengths[:, None]).float(), normals.shape[1]

    def batch(start: Array) -> list[float]:
        left, first, time = torch.from_numpy(start).float().repeat(AT_ONCE, 1), 0.0, 0.0
        while len(left):
            radius = left.amin(1, keepdim=True)
            going = radius[:, 0] > SHELL
            first += float((left[:, 0] == radius[:, 0])[~going].sum())
            left, radius = left[going], radius[going]
            steps = torch.randn(len(left), dim, generator=random)
            left -= (steps * (radius / steps.norm(dim=1, keepdim=True))) @ units.T
            time += float(radius.square().sum()) / dim
        return [first / AT_ONCE, time / AT_ONCE]

    rounds = range(max(1, walks // AT_ONCE))
    return np.array([np.mean([batch(start) for _ in rounds], 0) for start in gaps / lengths])


def first_face(spec: Spec, x: Array, walks: int = WALKS) -> Array:
    normals, offsets = np.array(spec["domain"]["A"]), np.array(spec["domain"]["b"])
    return _walked(normals, offsets - x @ normals.T, walks)[:, 0]


def correlated_time(spec: Spec, x: Array, walks: int = WALKS) -> Array:
    """Where the noise is round, the box is a polytope."""
    root = np.linalg.cholesky(spec["parameters"]["C"])
    return _walked(np.vstack([root, -root]), np.hstack([1 - x, 1 + x]), walks)[:, 1]
