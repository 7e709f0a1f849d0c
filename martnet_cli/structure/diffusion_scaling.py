"""How fast a narrow peak spreads in each member of a family.

If a member's diffusion is s times another's, its peak spreads in the time T as the other's does in
the time s T. So one set of Gaussians serves them all, each on a clock of its own.
"""

import math
from collections import Counter
from functools import reduce
from itertools import combinations_with_replacement
from typing import NamedTuple

import torch

from martnet_cli.base.random import Random
from martnet_cli.formulas.syntax import Node, number, product, total, written
from martnet_cli.jets.generator import Diffusion, Generator
from martnet_cli.problem.problem import Problem
from martnet_cli.structure.spots import Spot

MEMBERS, MAX_TERMS, MAX_DEGREE = 1024, 120, 8
"""s is a polynomial of the parameters, which is fitted in so many members."""
NEGLIGIBLE = 1e-9


class DiffusionScaling(NamedTuple):
    """The generator at the peak, with the diffusion of the `fastest` member, and each member's
    `share` s of that. It is None if they are all alike."""

    fastest: Generator
    share: Node | None


def diffusion_scaling_at(problem: Problem, spot: Spot) -> DiffusionScaling:
    at_peak, moving = problem.equation.generator(spot.point), len(spot.x)
    if not spot.parameters:
        return DiffusionScaling(at_peak, None)
    x = problem.region.over_ranges(spot.x.expand(MEMBERS, -1), Random(problem.device, "haste"))
    speeds = problem.equation.generator(x).diffusion.diagonal()[:, :moving].sum(1)
    if speeds.min() >= (1 - NEGLIGIBLE) * speeds.max():
        return DiffusionScaling(at_peak, None)
    factor = speeds.max() / at_peak.diffusion.diagonal()[0, :moving].sum()
    diffusion = Diffusion(factor * at_peak.diffusion.value, problem.dim)
    share = _polynomial(problem, x, speeds / speeds.max())
    return DiffusionScaling(Generator(diffusion, at_peak.drift), written("max(s, 0)", s=share))


def _polynomial(problem: Problem, x: torch.Tensor, values: torch.Tensor) -> Node:
    """That of the parameters which fits the values at x best."""
    domain, axes = problem.domain, range(problem.domain.moving, problem.dim)
    degrees = [n for n in range(MAX_DEGREE + 1) if math.comb(len(axes) + n, n) <= MAX_TERMS]
    terms = [own for n in {0, 1, *degrees} for own in combinations_with_replacement(axes, n)]
    z = (x - domain.center) / domain.half
    table = torch.stack([z[:, list(term)].prod(1) for term in terms], 1)

    def power(axis: int, exponent: int) -> Node:
        scales = {"c": float(domain.center[axis]), "h": float(domain.half[axis])}
        return written(f"((x[{axis}] - c)/h)^{exponent}", **scales)

    return total(
        [
            reduce(product, (power(*own) for own in Counter(term).items()), number(weight))
            for term, weight in zip(terms, (table.pinverse() @ values).tolist(), strict=True)
            if abs(weight) > NEGLIGIBLE
        ]
    )
