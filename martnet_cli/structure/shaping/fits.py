"""How fast an argument diffuses and drifts, as simple formulas in x that are fitted at the states.

So a model holds no part of its equation.
"""

import torch
from torch import Tensor

from martnet_cli.formulas.syntax import Node, written
from martnet_cli.geometry.box import Box
from martnet_cli.structure.shaping.draft import Draft

MAX_POWER, FLOOR = 4.0, 1e-9
"""Of a depth, in the variance of an argument. It is at least this share of the box."""


def natural_depths(draft: Draft) -> Node | None:
    """Behind the faces of a box that take no condition, each over its mean at the states."""
    domain = draft.problem.domain
    if not (domain.natural and isinstance(box := domain.simple, Box)):
        return None
    faces, unit = domain.natural, draft.y.new_ones(domain.dim).diag()
    mean = box.gaps(draft.y[:, :-1])[:, faces].mean(0)
    slopes = torch.cat([unit, -unit])[faces] / mean[:, None]
    offsets = torch.cat([-box.low, box.high])[faces] / mean
    parts = {"B": draft.constant(slopes), "c": draft.constant(offsets)}
    return written("max(B @ x + c, 0) + e", e=FLOOR, **parts)


def affine(draft: Draft, values: Tensor, rows: Tensor | slice = slice(None)) -> Node:
    """B x + c, for the `values` (rows, m)."""
    places = draft.y[:, : draft.problem.dim]
    x = places[rows]
    middle, deviation = x.mean(0), places.std(0) + 1e-300
    design = torch.cat([(x - middle) / deviation, x.new_ones(len(x), 1)], 1)
    fit = design.pinverse(1e-6) @ values
    slopes = fit[:-1].T / deviation
    return written(
        "B @ x + c", B=draft.constant(slopes), c=draft.constant(fit[-1] - slopes @ middle)
    )


def drift(draft: Draft, tree: Node) -> Node:
    """What each entry gains per unit time."""
    Lf = draft.jet(tree).Lf
    fitted = affine(draft, Lf.reshape(len(Lf), -1))
    return fitted if Lf.ndim > 1 else written("sum(f)", f=fitted)


def spread(draft: Draft, tree: Node, rows: Tensor | slice = slice(None)) -> Node:
    """The variance that each entry gains per unit time: the square of an affine function that fits
    its noise. A lone number's has powers of the natural depths too, and vanishes with them."""
    slopes, dim = draft.slopes(tree)[:, rows], draft.problem.coordinates.moving
    noise = 2**0.5 * slopes.reshape(dim, slopes.shape[1], -1).permute(1, 2, 0).flatten(1)
    if slopes.ndim > 2:
        sums = noise.new_ones(noise.shape[1] // dim).diag().repeat_interleave(dim, 1)
        return written("S @ f^2", S=draft.constant(sums), f=affine(draft, noise, rows))
    if (depths := natural_depths(draft)) is None:
        return written("sum(f^2)", f=affine(draft, noise, rows))
    logs = draft.values(depths)[rows].log()
    wanted = (noise.square().sum(1) + 1e-300).log()
    powers = ((logs - logs.mean(0)).pinverse(1e-6) @ (wanted - wanted.mean())).clamp(0, MAX_POWER)
    rest = affine(draft, noise * (-logs @ powers / 2).exp()[:, None], rows)
    return written("exp(dot(p, log(z)))*sum(f^2)", p=draft.constant(powers), z=depths, f=rest)
