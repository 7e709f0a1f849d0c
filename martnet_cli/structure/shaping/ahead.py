"""The diffusion that a kink meets on its way, which may be far from that at the start.

A volatility reverts to its mean within the time left, and a price's noise changes as it nears the
strike. A width that knows both leaves the networks several times less to learn.
"""

import torch
from torch import Tensor

from martnet_cli.formulas.syntax import Node, name, total, written
from martnet_cli.structure.shaping.draft import Draft

ROUNDING, EXACT = 1e-10, 1e-7
"""A drift is followed if its fit leaves under the second share of it, since a rough one could lead
out of the domain,"""
MAX_GROWTH = 2.0
"""and if paths do not grow by more than e to this power in the whole time."""
STEP, MIN_RATIO = 1e-4, 0.1
"""Of the argument's deviation, for a slope. The least ratio of two places' noises."""


def mean_place(draft: Draft, left: Node) -> Node | None:
    """Over the time T that is `left`. An axis with the drift b and the rate r = -db/dx moves by

        b T (z - 1 + exp(-z))/z^2  ~  b T/(1 + 2z/3 + sqrt(1 + z^2/9)),        z = r T,

    on average. The second form is within 1% for z > 0, and needs no care at 0. The drift is fitted
    as b = c + sum of p_k B_k x, where p is 1 and then a family's parameters. Any other gives None.
    """
    if (fitted := _fitted_drift(draft)) is None:
        return None
    offset, matrices = fitted
    moving, slopes = draft.problem.domain.moving, matrices.diagonal(dim1=1, dim2=2)

    def summed(factors: Tensor, text: str) -> list[Node]:
        return [
            written(f"x[{moving + k - 1}]*({text})" if k else text, B=draft.constant(own))
            for k, own in enumerate(factors)
            if own.any() or not k
        ]

    speed = total([draft.constant(offset), *summed(matrices, "B @ x")])
    z = written("-s*T", s=total(summed(slopes, "B")), T=left)
    return written("x + b*T/(1 + 2*z/3 + sqrt(1 + z^2/9))", b=speed, z=z, T=left)


def _fitted_drift(draft: Draft) -> tuple[Tensor, Tensor] | None:
    """c and the B_k."""
    problem, x = draft.problem, draft.y[:, : draft.problem.dim]
    drift = draft.jet(name("x")).Lf
    p = torch.cat([torch.ones_like(x[:, :1]), x[:, problem.domain.moving :]], 1)
    design = torch.cat([p[:, :1], (p[:, :, None] * x[:, None]).flatten(1)], 1)
    sizes, size = design.norm(dim=0)[:, None] + 1e-300, drift.norm(dim=0)
    fit = (design / sizes.T).pinverse(ROUNDING) @ drift
    fit = torch.where(fit.abs() > ROUNDING * size, fit / sizes, 0)
    matrices = fit[1:].view(-1, problem.dim, problem.dim).mT
    growth = (p @ matrices.diagonal(dim1=1, dim2=2)).max() * problem.horizon.length
    is_exact = ((design @ fit - drift).norm(dim=0) <= EXACT * size).all()
    return (fit[0], matrices) if is_exact and growth < MAX_GROWTH else None


def halfway(draft: Draft, spread: Node, argument: Node, near: Tensor) -> Node:
    """The geometric mean of the `spread` at x and at the nearest zero of the argument a.

    If the noise is 1 + c a times that at the zero, this is the spread over |1 + c a|. The slope c
    is measured at the states that are `near`.
    """
    x, values = draft.y[:, : draft.problem.dim], draft.values(argument)
    unit = x.std(0) + 1e-300
    slope = ((x[near] - x[near].mean(0)) / unit).pinverse(1e-6) @ values[near]
    slope[draft.problem.domain.moving :] = 0
    step = draft.constant(STEP * unit * slope / (slope.norm() + 1e-300))
    moved = {"x": written("x + s", s=step)}
    change = (draft.values(spread.with_names(moved)) / draft.values(spread)).log() / 2
    rise = draft.values(argument.with_names(moved)) - values
    c = float((change / rise)[near].nanmedian().nan_to_num(0, 0, 0))
    return written("v/sqrt((1 + c*a)^2 + e^2)", v=spread, a=argument, c=c, e=MIN_RATIO)
