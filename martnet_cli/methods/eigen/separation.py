"""Eigenproblems that are sums of problems in one coordinate each, as every one with d = 1 is.

Their states are all the products of those problems' states, so none can be missed.
"""

import heapq
import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs
from torch import Tensor

from martnet_cli.methods.common.line import Array, Line, collocation_points
from martnet_cli.methods.common.mesh import break_points_between, jumps_of
from martnet_cli.networks.features.products import Products
from martnet_cli.networks.model import Model
from martnet_cli.networks.splines import local_basis, spread_out
from martnet_cli.problem.problem import Problem
from martnet_cli.structure.separation import LARGEST_DIM, Axes
from martnet_cli.structure.spots import DEVIATIONS, box_around, find_spots

WIDEST, END, HALVINGS = 0.1, 1e-5, 5
"""The longest and the last interval of the first mesh, and how often the longest may be halved."""
CONVERGED = 1e-8
"""Of the change in an axis's levels from one mesh to the next, over their spread. No less is
claimed, since both meshes have the same rounding."""
CONVERGED_STATE = 1e-6
"""Of the relative change in its states."""
DECAYED, DOUBLINGS = 1e-9, 6
"""In `space`, an axis's stretch grows until the states have fallen this far over its outer
tenths."""
HIGH = 1e3
"""The mesh follows a potential up to about this many times the level spacing of its stretch."""


@dataclass(frozen=True)
class _States:
    """One axis's lowest `levels`, their `changes` from a coarser mesh, the `errors` of the states
    that the same mesh shows, and their splines."""

    levels: Array
    changes: Array
    errors: Array
    line: Line
    coefficients: Array
    z: Array


def separate(problem: Problem, model: Model) -> tuple[Tensor, ...] | None:
    """Fill the model's products, and return the eigenvalues, their uncertainties and the states'
    relative errors. The result is None if the problem does not separate."""
    chart, term, in_space = model.chart, model.the(Products), model.domain.kind == "space"
    reach = chart.reach * (2 if in_space else 1)
    axes = Axes.of(problem, chart.center.clone(), reach) if problem.dim <= LARGEST_DIM else None
    if axes is None:
        return None
    region = box_around(axes.center, reach / DEVIATIONS) if in_space else None
    axes, found = replace(axes, spots=find_spots(problem, region=region)), []
    try:
        for axis in range(problem.dim):
            if (own := _decaying(axes, axis) if in_space else _converged(axes, axis)) is None:
                return None
            found.append(own)
    except (ArpackError, np.linalg.LinAlgError):
        return None
    states = _lowest_sums([own.levels for own in found], problem.eigenpairs)
    chosen = list(zip(found, np.array(states).T, strict=True))
    coefficients = [torch.from_numpy(own.coefficients[:, index]) for own, index in chosen]
    term.fill([own.line.knots for own in found], coefficients, axes.center, axes.half)
    peaks = [own.z[(own.line.splines @ own.coefficients[:, 0]).argmax()] for own in found]
    _scale_to_peak(model, term, axes.center + axes.half * axes.half.new_tensor(peaks))
    levels = np.sum([own.levels[index] for own, index in chosen], 0)
    changes = np.sum([own.changes[index] for own, index in chosen], 0)
    errors = np.linalg.norm([own.errors[index] for own, index in chosen], axis=0)
    return tuple(axes.half.new_tensor(own) for own in (levels, changes, errors))


def _lowest_sums(levels: list[Array], count: int) -> list[tuple[int, ...]]:
    """The numbers along each axis of the lowest states. One axis at a time is added to them."""
    best: list[tuple[float, tuple[int, ...]]] = [(0.0, ())]
    for own in levels:
        sums = ((total + own[n], (*numbers, n)) for total, numbers in best for n in range(count))
        best = heapq.nsmallest(count, sums)
    return [numbers for _, numbers in best]


def _decaying(axes: Axes, axis: int) -> _States | None:
    """This widens the axes' box. It fails if a wanted state is not bound."""
    for _ in range(DOUBLINGS):
        if (found := _converged(axes, axis)) is None:
            return None
        sizes = np.abs(found.line.splines @ found.coefficients)
        low, high = (float(sizes[side * found.z > 0.8].max() > DECAYED) for side in (-1, 1))
        if not low + high:
            return found
        axes.center[axis] += (high - low) / 2 * axes.half[axis]
        axes.half[axis] *= 1 + (high + low) / 2
    return None


def _converged(axes: Axes, axis: int) -> _States | None:
    """The mesh is halved until the levels and the states agree with those of the last one."""

    def ratios(z: Tensor) -> Tensor:
        a, *others = axes.coefficients(axis, z.to(axes.half.device)).cpu()
        return (torch.stack(others, 1) / a[:, None] / HIGH).asinh()

    jumps = jumps_of(ratios)
    found = _solve(axes, axis, jumps, WIDEST)
    for halvings in range(1, HALVINGS + 1):
        finer = _solve(axes, axis, jumps, WIDEST / 2**halvings)
        spread = float(np.ptp(finer.levels))
        changes = np.abs(finer.levels - found.levels) + CONVERGED * spread
        found = replace(finer, changes=changes, errors=_distances(finer, found, changes))
        if changes.max() < 2 * CONVERGED * spread and found.errors[:-1].max() < CONVERGED_STATE:
            break
    return found if np.isfinite(found.changes).all() else None


def _distances(finer: _States, coarser: _States, changes: Array) -> Array:
    """The relative L2 distance of each finer state from the span of those coarser ones whose levels
    cannot be told from its own."""
    z = torch.from_numpy(finer.z)[:, None]
    numbers, (local,) = local_basis(coarser.line.knots[None], z, 0)
    splines = spread_out(numbers[:, 0], local[:, 0], len(coarser.z)).numpy()
    root, distances = np.sqrt(np.gradient(finer.z))[:, None], []
    states, others = (
        root * (finer.line.splines @ finer.coefficients),
        splines @ coarser.coefficients,
    )
    for level, change, state in zip(finer.levels, changes, states.T, strict=True):
        span = np.linalg.qr(root * others[:, np.abs(finer.levels - level) <= change])[0]
        distances.append(np.linalg.norm(state - span @ (span.T @ state)) / np.linalg.norm(state))
    return np.array(distances) + CONVERGED


def _solve(axes: Axes, axis: int, jumps: list[float], widest: float) -> _States:
    """-(a v'' + b v' - c v) = lam w v, by Arnoldi's method on the inverse below the spectrum."""
    device, count = axes.half.device, axes.problem.eigenpairs + 1

    def shaped(z: Tensor) -> Tensor:
        a, b, c, w = axes.coefficients(axis, z.to(device))
        steep = torch.stack([b / a, (c - c.min()) / a, w / a], 1) / HIGH
        return steep.asinh()[:, :, None].cpu()

    breaks = break_points_between(jumps, shaped, END * widest / WIDEST, widest, axes.peaks(axis))
    z = collocation_points(breaks).clamp(-1 + 1e-12, 1 - 1e-12)
    a, b, c, w = axes.coefficients(axis, z.to(device)).cpu()
    line = Line(breaks, torch.stack([a, b, c]) / w, axes.ends(axis).cpu())
    slow = float((a / w).median())

    def lowest(shift: float) -> tuple[Array, Array]:
        def inverse(v: Array) -> Array:
            return line.solve(-shift, line.mass @ v.reshape(-1, 1))

        operator = LinearOperator(line.mass.shape, inverse, dtype=float)
        values, vectors = eigs(operator, count, v0=np.cos(np.arange(len(z)) ** 2.0), maxiter=300)
        order = np.argsort(1 / values.real)
        return 1 / values.real[order] + shift, (vectors.real + vectors.imag)[:, order]

    # The least of the potential is below the spectrum, but a singular one is too far below it.
    floor = float((c / w)[z.abs() < 0.999].min()) - slow
    levels, _ = lowest(
        floor - float(axes.rate.clamp_max(0).square().max() * axes.half[axis] ** 2) * slow
    )
    levels, coefficients = lowest(levels[0] - float(np.ptp(levels)))
    values, weights = line.splines @ coefficients, np.gradient(z.numpy()) * w.numpy()
    signs = np.sign(values[np.abs(values).argmax(0), np.arange(count)])
    coefficients = coefficients * signs / np.sqrt(weights @ values**2)
    coefficients /= np.abs(line.splines @ coefficients[:, 0]).max()
    return _States(levels, levels + math.inf, levels + math.inf, line, coefficients, z.numpy())


def _scale_to_peak(model: Model, term: Products, peak: Tensor) -> None:
    """Close in on the top of the ground state along all axes at once, and make it 1 there."""
    for power in range(1, 10):
        steps = torch.linspace(-1, 1, 17, device="cpu").to(peak)[:, None] / 5**power
        x = (peak + steps * term.reach).clamp(term.center - term.reach, term.center + term.reach)
        heights, best = term.factors(x)[:, :, 0].max(0)
        peak = x.gather(0, best[None])[0]
    term.coefficients /= heights[:, None, None]
    model.number("peak").copy_(peak)
