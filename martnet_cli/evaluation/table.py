"""Errors against a table of values that came from elsewhere, such as a finite element code."""

from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

from martnet_cli.base.errors import InputError
from martnet_cli.networks.model import Model


@dataclass(frozen=True)
class Comparison:
    """`worst` is the point of the largest error. `skipped` rows were outside, or not finite."""

    rel_l2: float
    max_abs: float
    worst: Tensor
    rows: int
    skipped: int


def compare(
    model: Model, pieces: Iterable[Tensor], free_level: bool, free_scale: bool
) -> Comparison:
    """Each row of a piece is a point and then its value.

    A solution that is fixed only up to a constant is given the table's mean, and an eigenfunction
    the scale that fits the table best.
    """
    table = torch.cat(list(pieces))
    used = table[model.domain.contains(table[:, :-1]) & table[:, -1].isfinite()]
    if not len(used):
        raise InputError(
            "--against: no row of the table has a finite u at a point of the domain. Check its "
            "units and the order of its columns."
        )
    x, given = used[:, :-1], used[:, -1]
    u = model.evaluate(x)[:, 0]
    if free_level:
        u, given = u - u.mean(), given - given.mean()
    if free_scale:
        u = u * (u @ given) / (u @ u)
    error = (u - given).abs()
    relative, skipped = float(error.norm() / given.norm()), len(table) - len(used)
    return Comparison(relative, float(error.max()), x[error.argmax()], len(used), skipped)
