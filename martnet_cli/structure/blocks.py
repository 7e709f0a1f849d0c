"""Blocks: in one or two dimensions, walls and interfaces that all lie along the axes.

A linear steady problem is then solved on a grid in a few hundredths of a second. That is quick
enough to learn a family from a thousand of its members, and the grid can crowd into every corner
where materials meet.
"""

import math
from functools import cached_property
from itertools import pairwise

import numpy as np
import torch

from martnet_cli.formulas.formula import Formula
from martnet_cli.formulas.levels import levels
from martnet_cli.geometry.box import Box
from martnet_cli.geometry.level import with_slope
from martnet_cli.networks.model import Model
from martnet_cli.networks.reduced import DEGREE, THINNEST
from martnet_cli.paths.scales import drift_dominates
from martnet_cli.problem.interfaces import find_interfaces
from martnet_cli.problem.traits import is_floating
from martnet_cli.structure.samples import ProblemSamples
from martnet_cli.structure.spots import BROAD, find_spots
from martnet_cli.structure.structure import Structure

MAX_DIM = 2
_SPLINES = ((0, 90), (3, 60), (6, 50), (math.inf, 38))
"""Up to each number of ranges, those that an axis should have in 2-d. With more ranges more members
are needed, and the network's error hides the grid's."""
ON_A_LINE, MAX_SPLINES = 160, 110
"""With many blocks even the coarsest grid has too many, and its solves would take too long."""
FINEST, SHRINK = 24, 0.25
"""The largest fineness f. It gives an axis 4f cells, and 2 + f/2 more at each side of a break, each
of which is this share of the one before."""
PEAK_STEP = 0.6
"""Around a peak the knots lie at its width times sinh of the multiples of this."""
SAMPLES, BISECTIONS, SAME = 2048, 52, 1e-7
"""To find a level's zeros along an axis. Those that lie this near together are one."""
WEAKEST = 1e-6
"""The least ratio of the diffusion's eigenvalues, in units of the domain's sides."""

Breaks = dict[float, int]
"""Places from -1 to 1 along an axis, and how often each is a knot."""
WALL, KINK, BEND = DEGREE + 1, DEGREE, DEGREE - 1
"""With so many knots a spline may jump, or its slope may, or its curvature."""


class Blocks(Structure):
    name = "blocks"

    def __init__(self, samples: ProblemSamples) -> None:
        """It is the same with any pace."""
        super().__init__(ProblemSamples(samples.problem.original))

    @cached_property
    def knots(self) -> list[list[float]] | None:
        problem, moving = self.problem, self.problem.domain.moving
        if not self._suits() or (breaks := self._breaks()) is None:
            return None
        has_crossings = moving > 1 and all(KINK in own.values() for own in breaks)
        if not (problem.coordinates.ranges or has_crossings):
            return None
        wanted = next(own for most, own in _SPLINES if problem.dim - moving <= most)
        found = [_within(own, ON_A_LINE if moving == 1 else wanted) for own in breaks]
        found = [self._with_peaks(own, axis) for axis, own in enumerate(found)]
        return found if math.prod(map(len, found)) <= (MAX_SPLINES + WALL) ** MAX_DIM else None

    def finding(self) -> str | None:
        return "all walls and interfaces lie along the axes" if self.knots else None

    def note(self, model: Model) -> str | None:
        if self.problem.coordinates.ranges:
            return "The network learned from members of the family that were solved on a grid."
        return "The materials meet in blocks, so it was solved on a grid, without the network."

    def _suits(self) -> bool:
        problem, domain = self.problem, self.problem.domain
        if domain.moving > MAX_DIM or not problem.equation.is_linear:
            return False
        if not (problem.coordinates.ranges or find_interfaces(problem)):
            return False
        if domain.kind != "bounded" or domain.glued or domain.natural:
            return False
        if not all(isinstance(own, Box) for own in domain.primitives):
            return False
        half = domain.half[: domain.moving]
        diffusion = self.samples.generator.diffusion.matrix()[:, : len(half), : len(half)]
        sizes = torch.linalg.eigvalsh(diffusion / half.outer(half))
        is_elliptic = bool((sizes[:, 0] > WEAKEST * sizes[:, -1]).all())
        return is_elliptic and not (is_floating(problem) or drift_dominates(problem))

    def _breaks(self) -> list[Breaks] | None:
        """None if an interface is curved or slanted, or moves with the parameters. Where other
        data jump so, the grid is merely less accurate."""
        problem, domain = self.problem, self.problem.domain
        formulas = [own for entry in problem.boundary.entries for own in entry.formulas]
        formulas += problem.equation.formulas
        tests = [(own.level, KINK) for own in find_interfaces(problem)]
        tests += [(level, BEND) for own in formulas for level in levels(own, problem.region)]
        found: list[Breaks] = [{-1.0: WALL, 1.0: WALL} for _ in range(domain.moving)]
        for level, count in tests:
            axes = with_slope(level.scalar, self.samples.x)[1].any(0).nonzero()[:, 0].tolist()
            if len(axes) == 1 and axes[0] < domain.moving:
                _add(found[axes[0]], self._zeros(level, axes[0]), count)
            elif count == KINK and min(axes, default=0) < domain.moving:
                return None
        for box in domain.primitives:
            faces = (torch.stack(box.bounds()) - domain.center) / domain.half
            for axis, own in enumerate(found):
                _add(own, faces[:, axis].tolist(), BEND)
        return found

    def _zeros(self, level: Formula, axis: int) -> list[float]:
        domain = self.problem.domain

        def is_positive(z: torch.Tensor) -> torch.Tensor:
            x = domain.center.repeat(len(z), 1)
            x[:, axis] += domain.half[axis] * z
            return level.scalar(x) > 0

        z = torch.linspace(-1, 1, SAMPLES + 1, dtype=torch.float64).to(domain.center)
        sides = is_positive(z)
        changes = sides[1:] != sides[:-1]
        z, side, step = z[:-1][changes], sides[:-1][changes], 2 / SAMPLES
        for _ in range(BISECTIONS if len(z) else 0):
            step /= 2
            z = z + step * (is_positive(z + step) == side).to(z)
        zeros: list[float] = z.tolist()
        return zeros

    def _with_peaks(self, knots: list[float], axis: int) -> list[float]:
        """A knot is added where the cell is too long for a peak that is so near."""
        domain = self.problem.domain
        center, half = float(domain.center[axis]), float(domain.half[axis])
        for spot in find_spots(self.problem, BROAD):
            place, width = (float(spot.x[axis]) - center) / half, spot.width / half
            most = math.ceil(math.asinh(2 / width) / PEAK_STEP)
            for angle in PEAK_STEP * np.arange(-most, most + 1):
                z, cell = place + width * math.sinh(angle), width * math.cosh(angle) * PEAK_STEP
                if abs(z) < 1 and min(abs(z - own) for own in knots) > cell / 2:
                    knots = sorted([*knots, z])
        return knots


def _add(breaks: Breaks, places: list[float], count: int) -> None:
    for place in places:
        if abs(place) < 1 and all(abs(place - own) > SAME for own in breaks):
            breaks[place] = count


def _within(breaks: Breaks, splines: int) -> list[float]:
    """The finest knots that give at most so many splines, or else the coarsest."""
    options = [_graded(breaks, fineness) for fineness in range(FINEST, 0, -1)]
    return next((own for own in options if len(own) - WALL <= splines), options[-1])


def _graded(breaks: Breaks, fineness: int) -> list[float]:
    knots = [place for place, count in breaks.items() for _ in range(count)]
    layers = SHRINK ** np.arange(1, 3 + fineness // 2)
    for low, high in pairwise(sorted(breaks)):
        cells = max(2, round(2 * fineness * (high - low)))
        length = (high - low) / cells
        knots += [*(low + length * np.arange(1, cells))]
        depths = length * layers[length * layers > THINNEST]
        knots += [*(low + depths), *(high - depths)]
    return sorted(map(float, knots))
