"""The integral of a formula of the model, by independently scrambled sets of Sobol's points."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.geometry.cubature import columns_for
from martnet_cli.refining.integrand import Integrand
from martnet_cli.refining.watch import Check

SETS, STUDENT = 16, 2.2
"""The standard error is from the sets' spread, so two of them become Student's factor."""
FIRST, NUMBERS = 1024, 1 << 21
"""The points of each set at first, and the most coordinates at once."""
UNSEEN = 3.0
"""Where a jump lies across one of Sobol's axes, as a sphere does, one point of each set decides it.
All sets may then agree, though so many of them should have differed."""
MIN_EFFECTIVE = 500
"""The points that must share the integral, for their spread to be trusted."""
MAX_POINTS = 1 << 29
"""A set has at most so many points, as Sobol's sequence ends."""


def sobol(dim: int, random: Random) -> Callable[[int], Tensor]:
    """The next so many points of a newly scrambled sequence, for a domain of this dimension."""
    seed = int(random.integers(1 << 31))
    with torch.device("cpu"):
        engine = torch.quasirandom.SobolEngine(columns_for(dim), scramble=True, seed=seed)

    def draw(count: int) -> Tensor:
        with torch.device("cpu"):
            unit = engine.draw(count, dtype=torch.float64)
        return unit.to(random.device) + 0.5**31  # the middle of its cell

    return draw


class Quadrature:
    """It goes on until its uncertainty is the share `tolerance` of the integral of |f|, or until
    each set has the `most` points."""

    def __init__(self, integrand: Integrand, tolerance: float, random: Random) -> None:
        self.integrand, self.tolerance, self.most = integrand, tolerance, MAX_POINTS
        self.draws = [sobol(integrand.problem.dim, random) for _ in range(SETS)]
        self.taken, self.sums = 0, integrand.problem.domain.low.new_zeros(SETS, 3)
        """Of each set, over all its points: f, |f| and f^2, with f times its weight."""
        self.jump = 0.0
        """The largest term, if points are left out or the formula jumps."""

    def advance(self, check: Check, most: float = math.inf) -> None:
        """Sobol's points are most even in powers of two."""
        most = min(most, NUMBERS // SETS // self.integrand.problem.dim)
        largest = 2 ** int(math.log2(max(64, most)))
        count, sums = min(largest, max(FIRST, self.taken)), []
        for draw in self.draws:
            check()
            nodes = self.integrand.nodes(draw(count))
            terms = count * nodes.weight * self.integrand.of_model(nodes)
            if len(terms) and (len(terms) % count or self.integrand.has_jumps):
                self.jump = max(self.jump, float(terms.abs().max()))
            sums.append(torch.stack([terms.sum(), terms.abs().sum(), terms.square().sum()]))
        self.taken, self.sums = self.taken + count, self.sums + torch.stack(sums)

    @property
    def value(self) -> float:
        if self.integrand.closed is not None:
            return self.integrand.closed
        return float(self.sums[:, 0].mean()) / self.taken

    @property
    def size(self) -> float:
        return float(self.sums[:, 1].mean()) / self.taken + 1e-100

    @property
    def uncertainty(self) -> float:
        if self.integrand.closed is not None:
            return 0.0
        spread = STUDENT * float(self.sums[:, 0].std()) / math.sqrt(SETS)
        return max(spread, UNSEEN * self.jump / SETS) / self.taken

    @property
    def effective(self) -> float:
        _, sizes, squares = self.sums.sum(0).tolist()
        return float(sizes**2 / squares) if squares else 0.0

    def missing(self) -> float:
        """The error is taken to fall as the number of points to the power 2/3."""
        excess = (self.uncertainty / (self.tolerance * self.size)) ** 1.5
        if self.effective < MIN_EFFECTIVE and self.taken < 64 * FIRST:
            excess = max(excess, 2.0)
        return max(0.0, min(self.most, self.taken * excess) - self.taken)
