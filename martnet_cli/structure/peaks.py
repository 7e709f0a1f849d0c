"""Peaks of a problem's data that are too narrow for random points to find."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial

import torch
from torch import Tensor

from martnet_cli.base.errors import show_point
from martnet_cli.base.random import Random
from martnet_cli.formulas.extremes import extremes
from martnet_cli.networks.features.feature import Entry
from martnet_cli.networks.features.peak import Peak
from martnet_cli.problem.interfaces import find_interfaces
from martnet_cli.problem.problem import Problem
from martnet_cli.problem.traits import boundary_survey, sample_count
from martnet_cli.structure.structure import Structure, Weighted

NARROW = 0.03
"""A peak counts if it is narrower than this share of the domain's size,"""
UNSEEN = 10.0
"""or if it stands this many times higher than the data vary among random points."""
FAINT = 1e-4
"""Below this share of that variation it never does."""
BROAD, BROAD_DIM = 0.15, 3
"""Up to this dimension a peak of this share of the domain's size gets columns too: polynomials
barely hold it."""
MOST_SPOTS, LARGEST_DIM, DIRECTIONS = 6, 200, 12
RIM = 6
"""A round peak has fallen every way this many rings, of a factor sqrt(2) each, past its width."""


@dataclass(frozen=True)
class Spot:
    """It falls to half within `width` of `x`: every way if it is `round`, else across a ridge.

    `face` is the face whose condition has it, or None if the equation does.
    """

    x: Tensor
    width: float
    round: bool
    face: Tensor | None

    def __str__(self) -> str:
        return f"a peak about {self.width:.1g} wide at x = {show_point(self.x)}"

    def around(self, count: int, reach: float, random: Random) -> tuple[Tensor, Tensor]:
        """Points whose distances are uniform in the logarithm, from well within it to `reach`, and
        the share of an error at each that shows in the RMS over the domain."""
        radii = reach * (self.width / 10 / reach) ** random.uniform(count, 1)
        x = self.x + radii * random.directions(count, len(self.x))
        return x, (radii[:, 0].clamp_min(self.width) / reach) ** self.falloff

    def reach(self, size: float) -> float:
        """Within this distance the error is measured on rings around it, and not along paths."""
        return max(size / 10, 3 * self.width)

    @property
    def falloff(self) -> float:
        """An error within the radius r falls as r^(d - 2) further out, and itself fills r^d."""
        return max(0, min(len(self.x) - 2, len(self.x) / 2))


class Peaks(Structure):
    name = "peaks"
    marks = (Peak,)

    @cached_property
    def spots(self) -> list[Spot]:
        """Those that get columns."""
        return inner_spots(self.problem, BROAD if self.problem.dim <= BROAD_DIM else NARROW)

    def finding(self) -> str | None:
        return "; ".join(map(str, self.spots)) or None

    def features(self) -> list[Entry]:
        return [Peak.of(spot.x, spot.width) for spot in self.spots]

    def more_states(self, x: Tensor, random: Random) -> list[Weighted]:
        domain, found, count = self.problem.domain, [], len(x)
        for spot in inner_spots(self.problem):
            near, shares = spot.around(count // 4, domain.size, random)
            inside = domain.inside(near)
            found.append(Weighted(near[inside], shares[inside]))
            count += int(inside.sum())
        return found


def find_spots(problem: Problem, narrow: float = NARROW) -> list[Spot]:
    """A manufactured problem has no formula for its data, and is not searched."""
    return _search(problem, narrow)


@lru_cache(maxsize=4)
def _search(problem: Problem, narrow: float) -> list[Spot]:
    domain, equation = problem.domain, problem.equation
    if problem.is_eigen or problem.time or equation.manufactured or problem.dim > LARGEST_DIM:
        return []

    usual_value = domain.center.new_ones(1)
    if equation.divisor and domain.bounded:
        met = problem.boundary.at(boundary_survey(problem))
        usual_value = torch.cat([met.value[met.fixed], usual_value])[:1]

    def inner_data(x: Tensor) -> Tensor:
        at = equation.at(x)
        diffusion = at.generator.diffusion.diagonal().mean(1).expand(len(x))
        if find_interfaces(problem):  # an inclusion has features of its own
            diffusion = torch.zeros_like(diffusion)
        source = at.source
        if equation.divisor:  # the source is then among the nonlinear terms
            source = equation.integrand(at, usual_value.expand(len(x)), torch.zeros_like(x))
        data = torch.stack([source, at.rate, diffusion], 1) / at.pace[:, None]
        return torch.where(domain.inside(x)[:, None], data, torch.nan)

    def boundary_data(x: Tensor, face: Tensor) -> Tensor:
        points, exposed = domain.touch(x, face.expand(len(x)))
        return torch.where(exposed, problem.boundary.at(points).value, torch.nan)[:, None]

    found: list[Spot] = []
    if len(places := extremes(equation.formulas, problem.region)):
        random = Random(problem.device, "spots")
        usual = _variation(inner_data(problem.region.mixture(sample_count(problem, 4096), random)))
        for x in problem.region.nudged_inside(places):
            found += _spot_at(problem, x, None, inner_data, usual, found, narrow)
    conditions = [formula for entry in problem.boundary.entries for formula in entry.formulas]
    if len(places := extremes(conditions, problem.region)):
        usual = _variation(problem.boundary.at(boundary_survey(problem)).value[:, None])
        points, _ = domain.touch(places, domain.gaps(places).abs().argmin(1))
        for x, face in zip(points.x, points.face, strict=True):
            found += _spot_at(
                problem, x, face, partial(boundary_data, face=face), usual, found, narrow
            )
    return found


def inner_spots(problem: Problem, narrow: float = NARROW) -> list[Spot]:
    """The round ones of the equation, which a model can have columns for."""
    return [spot for spot in find_spots(problem, narrow) if spot.round and spot.face is None]


def _variation(values: Tensor) -> Tensor:
    return (values - values.nanmedian(0)[0]).nan_to_num(0, 0, 0).abs().amax(0)


def _spot_at(
    problem: Problem,
    x: Tensor,
    face: Tensor | None,
    data: Callable[[Tensor], Tensor],
    usual: Tensor,
    known: list[Spot],
    narrow: float,
) -> list[Spot]:
    """One or none. `data` has a column for each quantity, which varies by `usual` elsewhere."""
    if len(known) == MOST_SPOTS or any((x - spot.x).norm() < 2 * spot.width for spot in known):
        return []
    size, ways = problem.domain.size, _ways(problem, x, face)
    radii = size * 2 ** -torch.arange(1, 24, 0.5, device=x.device).to(x)
    moves = radii[:, None, None] * ways  # (rings, ways, d), from the outermost ring in
    values = data(torch.cat([x + moves, x - moves]).flatten(0, 1))
    values = values.view(2, *moves.shape[:2], -1)  # (sides, rings, ways, quantities)
    drops = _drops(values)
    random_ways = drops[:, -len(ways) // 2 :]
    profiles = random_ways.nanmedian(1)[0].nan_to_num(0, 0, 0)  # (rings, quantities)
    which = int((profiles.amax(0) / (usual + 1e-300)).argmax())
    height, largest = profiles[:, which].max(), values[..., which].nan_to_num(0, 0, 0).abs().max()
    if height <= FAINT * usual[which] or height < 1e-9 * largest:
        return []
    ring = int((profiles[:, which] >= height / 2).nonzero().max())
    if radii[ring] > narrow * size and height < UNSEEN * usual[which]:
        return []
    at_rim = drops[max(0, ring - RIM), :, which].nan_to_num(torch.inf)
    return [Spot(x, float(radii[ring]), bool((at_rim > height / 4).all()), face)]


def _ways(problem: Problem, x: Tensor, face: Tensor | None) -> Tensor:
    """Directions to look in: along some axes and then at random, within any face."""
    axes = torch.eye(problem.dim, device="cpu").to(x)[:DIRECTIONS]
    ways = torch.cat([axes, Random(problem.device, "spot").directions(DIRECTIONS, problem.dim)])
    if face is None:
        return ways
    normal = problem.domain.surface_normal(x[None], face[None])
    ways = ways - (ways @ normal.T) * normal
    return ways[ways.norm(dim=1) > 0.1]


def _drops(values: Tensor) -> Tensor:
    """(rings, ways, quantities): the fall from the peak, as far as it is found on both sides. So a
    step is no peak. The innermost ring stands for the peak, which may be singular."""
    peak = values[:, -1:].nanmedian(2, keepdim=True)[0].nanmean(0)
    drops = peak - values
    drops = torch.where(drops.isnan(), drops.flip(0), drops)  # one side may be outside
    return drops.abs().amin(0) * (drops[0] * drops[1] > 0)
