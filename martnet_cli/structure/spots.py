"""The search for peaks of a problem's data that are too narrow for random points to find."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Literal

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.formulas.extremes import extremes, sharp_parts
from martnet_cli.formulas.formula import Formula
from martnet_cli.formulas.softening import is_smooth_in_x
from martnet_cli.geometry.box import Box
from martnet_cli.geometry.domain import Domain
from martnet_cli.geometry.region import Region
from martnet_cli.paths.scales import drift_time
from martnet_cli.problem.events import find_events
from martnet_cli.problem.interfaces import find_interfaces
from martnet_cli.problem.problem import Problem
from martnet_cli.problem.traits import boundary_survey, sample_count

NARROW = 0.03
"""A peak counts if it is narrower than this share of the domain's size,"""
UNSEEN = 10.0
"""or if it stands this many times higher than the data vary among random points."""
FAINT = 1e-4
"""Below this share of that variation it never does."""
BROAD, BROAD_DIM = 0.15, 3
"""Up to this dimension a peak of this share of the domain's size is followed too: polynomials
barely hold it."""
MAX_SPOTS, LARGEST_DIM, DIRECTIONS = 6, 200, 12
HALVINGS = 24
"""Of the domain's size, down to the innermost ring. A finite peak within it gets twice as many."""
RIM = 6
"""A round peak has fallen every way this many rings, of a factor sqrt(2) each, past its width."""
MOMENTS = (0.37, 0.003, 0.03, 0.13, 0.63, 0.87, 0.997)
"""The shares of the time at which formulas in t are searched."""
MEMBERS, OUTER = 5, 0.98
"""A family is searched in so many members: the middle one, and others near corners of its ranges.
At the very end of a range a peak's height may be 0."""
DEVIATIONS = 4.0
"""In `space` the search covers this many deviations of the paths, or of the state."""

Data = Callable[[Tensor], Tensor]
"""From points to a column for each quantity, which is not a number outside the domain."""


@dataclass(frozen=True)
class Spot:
    """It falls to half within `width` of `x`: every way if it is `round`, else across a ridge. A
    Gaussian that falls as fast has the `variance`. `size` is that of the region around it.

    `face` is the face whose condition has it, if that is its `owner`. With time it was found
    when so much was `left`. In a family it was found in the member with these `parameters`, and
    `x` lacks those.
    """

    x: Tensor
    width: float
    variance: float
    size: float
    round: bool
    owner: Literal["equation", "boundary condition", "given end"]
    place: str
    face: Tensor | None = None
    diffuses: bool = True
    moves: bool = False
    left: float = 0.0
    deformed: bool = False
    parameters: tuple[float, ...] = ()

    def __str__(self) -> str:
        return f"the {self.owner} has a peak about {self.width:.1g} wide at {self.place}"

    def beside(self, x: Tensor) -> Tensor:
        """Points of its member, as the family's."""
        return torch.cat([x, x.new_tensor(self.parameters).expand(len(x), -1)], 1)

    @property
    def point(self) -> Tensor:
        """(1, d)."""
        return self.beside(self.x[None])

    @property
    def obstacle(self) -> str | None:
        """Why Gaussians around one point cannot follow it, if they cannot."""
        if self.moves:
            return "it moves"
        if self.face is not None:
            return "it is on the boundary"
        if self.deformed:
            return "the drift deforms it"
        if not self.diffuses:
            return "nothing diffuses there"
        return None if self.round else "it is not round"

    @property
    def reach(self) -> float:
        """Within this distance the error is measured on rings around it, and not along paths."""
        return max(self.size / 10, 3 * self.width)

    @property
    def falloff(self) -> float:
        """An error within the radius r falls as r^(d - 2) further out, and itself fills r^d. On
        a line it grows: a kink there is a source."""
        return min(len(self.x) - 2, len(self.x) / 2)


def find_spots(
    problem: Problem, narrow: float = NARROW, region: Region | None = None
) -> list[Spot]:
    """A manufactured problem has no formula for its data, and is not searched."""
    if problem.equation.manufactured or problem.dim > LARGEST_DIM:
        return []
    if problem.coordinates.ranges:
        return _over_ranges(problem.original, narrow)
    return _search(problem, narrow, region or _visited(problem))


def widest(problem: Problem) -> float:
    """Of the peaks that a model follows, over the domain's size."""
    return BROAD if problem.domain.moving <= BROAD_DIM else NARROW


def inner_spots(problem: Problem) -> list[Spot]:
    """Those that a model can have columns for."""
    return [spot for spot in find_spots(problem) if spot.obstacle is None]


def box_around(center: Tensor, deviation: Tensor) -> Region:
    half = DEVIATIONS * deviation
    return Region(Domain("bounded", Box(center - half, center + half), {"shape": "box"}))


@lru_cache(maxsize=2)
def _visited(problem: Problem) -> Region:
    """With time in `space`, about as far as paths get from the region."""
    if not problem.time or problem.domain.kind != "space":
        return problem.region
    wanted, length = problem.region.domain, problem.time.length
    generator = problem.equation.generator(wanted.center[None])
    carried = 0 * wanted.center if generator.drift is None else length * generator.drift[0] / 2
    deviation = (length * generator.diffusion.diagonal()[0]).sqrt()
    return box_around(
        wanted.center + carried, deviation + (wanted.half + carried.abs()) / DEVIATIONS
    )


@lru_cache(maxsize=4)
def _search(problem: Problem, narrow: float, region: Region) -> list[Spot]:
    search = _Search(problem, narrow, region)
    if (time := problem.time) is None:
        return search.of_equation_and_conditions()
    formulas = [*problem.equation.formulas, *_conditions(problem)]
    changes = any("t" in formula.inlined().names for formula in formulas)
    moments = []
    lefts = [share * time.length for share in (MOMENTS if changes else MOMENTS[:1])]
    for event in find_events(problem)[:MAX_SPOTS]:
        lefts.append(abs(event.t + event.width * event.jumps - time.given))
    for left in lefts:
        with time.frozen(left):
            moments.append([replace(own, left=left) for own in search.of_equation_and_conditions()])
    found = _merged(moments)
    if is_smooth_in_x(time.data.inlined()):  # its kinks and jumps are smoothed as they are
        with time.frozen(0.0):
            search.inside([time.data], search.given_end, "given end", found)
    return [replace(own, deformed=_is_deformed(problem, own)) for own in found]


@lru_cache(maxsize=4)
def _over_ranges(problem: Problem, narrow: float) -> list[Spot]:
    """Those of some members, each as it is in the member where it is narrowest."""
    moving, domain = problem.domain.moving, problem.domain
    given = [problem.time.data] if problem.time else []
    if not sharp_parts([*problem.equation.formulas, *_conditions(problem), *given]):
        return []
    sides = Random(problem.device, "members").signs(MEMBERS, problem.dim - moving)
    sides[0], sides[1], sides[2] = 0, 1, -1
    members = []
    for values in (domain.center[moving:] + OUTER * domain.half[moving:] * sides).unique(dim=0):
        parameters = tuple(values.tolist())
        found = find_spots(problem.member(parameters), narrow)
        members.append([_in_family(own, parameters, problem) for own in found])
    members.sort(key=lambda spots: min((own.width for own in spots), default=math.inf))
    return _merged(members)


def _in_family(spot: Spot, parameters: tuple[float, ...], problem: Problem) -> Spot:
    """A family's boxes have more faces, so the numbers differ."""
    spot = replace(spot, parameters=parameters)
    if spot.face is None:
        return spot
    return replace(spot, face=problem.domain.gaps(spot.point)[0].abs().argmin())


def _is_deformed(problem: Problem, spot: Spot) -> bool:
    """A wide peak of the given end, under a drift that varies. A shaped model follows that."""
    is_wide = spot.owner == "given end" and spot.width > widest(problem) * spot.size
    return is_wide and drift_time(problem) < problem.horizon.length


def _merged(moments: list[list[Spot]]) -> list[Spot]:
    """Each peak of these moments, or members, once. One has moved if it was not there in every one
    that had any peak, while another came in its place."""
    found: list[Spot] = []
    for spot in (spot for spots in moments for spot in spots):
        if not any(_is_same(spot, known) for known in found):
            found.append(spot)
    most = max(map(len, moments))
    if len(found) <= most:
        return found
    seen = [spots for spots in moments if spots]
    still = [own for own in found if all(any(_is_same(own, s) for s in spots) for spots in seen)]
    others = [own for own in found if not any(own is kept for kept in still)]
    return [*still, replace(others[0], moves=True)]


def _is_same(first: Spot, second: Spot) -> bool:
    """A ridge may be met anywhere along it."""
    if not (first.round or second.round):
        return first.owner == second.owner
    return bool((first.x - second.x).norm() < first.width / 10)


def _conditions(problem: Problem) -> list[Formula]:
    return [formula for entry in problem.boundary.entries for formula in entry.formulas]


class _Search:
    def __init__(self, problem: Problem, narrow: float, region: Region) -> None:
        self.problem, self.narrow, self.region = problem, narrow, region
        self.domain, self.size = problem.domain, region.domain.size

    def of_equation_and_conditions(self) -> list[Spot]:
        found: list[Spot] = []
        self.inside(self.problem.equation.formulas, self._coefficients, "equation", found)
        if not self.problem.is_eigen and self.problem.dim > 1:  # in 1-d a face is one point
            self._on_boundary(found)
        return found

    def inside(
        self,
        formulas: list[Formula],
        data: Data,
        owner: Literal["equation", "given end"],
        found: list[Spot],
    ) -> None:
        """Add the peaks that these formulas lead to. Paths stay off a face that takes no condition,
        so a pole there, as of a utility at no wealth, is none."""
        if not len(places := extremes(formulas, self.region)):
            return
        random = Random(self.problem.device, "spots")
        usual = _variation(data(self.region.mixture(sample_count(self.problem, 4096), random)))
        for x in self.region.nudged_inside(places):
            spot = _is_new(x, found) and self._spot_at(x, None, data, usual)
            if spot and not (self._natural_gaps(x) <= spot.width).any():
                found.append(replace(spot, owner=owner))

    def _natural_gaps(self, x: Tensor) -> Tensor:
        natural = self.domain.natural
        return self.domain.gaps(x[None])[0, natural].abs() if natural else x[:0]

    def given_end(self, x: Tensor) -> Tensor:
        values = self.problem.horizon.data.scalar(x)
        return torch.where(self.domain.inside(x), values, torch.nan)[:, None]

    def _on_boundary(self, found: list[Spot]) -> None:
        problem, domain = self.problem, self.domain
        if not len(places := extremes(_conditions(problem), self.region)):
            return
        usual = _variation(problem.boundary.at(boundary_survey(problem)).value[:, None])
        points, _ = domain.touch(places, domain.gaps(places).abs().argmin(1))
        for x, face in zip(points.x, points.face, strict=True):
            data = partial(self._boundary_data, face=face)
            if _is_new(x, found) and (spot := self._spot_at(x, face, data, usual)):
                found.append(spot)

    def _coefficients(self, x: Tensor) -> Tensor:
        """Under the usual controls, since the best ones would take a Hessian at every point."""
        problem, equation = self.problem, self.problem.equation.with_policy(None)
        at = equation.at(x)
        diffusion, source = at.generator.diffusion.diagonal().mean(1).expand(len(x)), at.source
        if find_interfaces(problem):  # an inclusion has features of its own
            diffusion = torch.zeros_like(diffusion)
        if equation.divisor:  # the source is then among the nonlinear terms
            source = equation.integrand(at, self._usual_value().expand(len(x)), torch.zeros_like(x))
        data = torch.stack([source, at.rate, diffusion, at.weight], 1) / at.pace[:, None]
        return torch.where(self.domain.inside(x)[:, None], data, torch.nan)

    def _usual_value(self) -> Tensor:
        one = self.domain.center.new_ones(1)
        if not self.domain.bounded:
            return one
        met = self.problem.boundary.at(boundary_survey(self.problem))
        return torch.cat([met.value[met.fixed], one])[:1]

    def _boundary_data(self, x: Tensor, face: Tensor) -> Tensor:
        points, exposed = self.domain.touch(x, face.expand(len(x)))
        return torch.where(exposed, self.problem.boundary.at(points).value, torch.nan)[:, None]

    def _spot_at(self, x: Tensor, face: Tensor | None, data: Data, usual: Tensor) -> Spot | None:
        """Each of the data's quantities varies by `usual` elsewhere."""
        ways = _ways(self.problem, x, face)
        at, beside = data(torch.stack([x, x + self.size * 2**-HALVINGS * ways[-1]]))
        is_needle = face is None and bool(
            ((at - beside).abs().nan_to_num(0, 0) > beside.abs()).any()
        )
        halvings = torch.arange(1, HALVINGS * (1 + is_needle), 0.5, device=x.device).to(x)
        radii = self.size * 2**-halvings
        moves = radii[:, None, None] * ways  # (rings, ways, d), from the outermost ring in
        values = data(torch.cat([x + moves, x - moves]).flatten(0, 1))
        values = values.view(2, *moves.shape[:2], -1)  # (sides, rings, ways, quantities)
        drops = _drops(values)
        random_ways = drops[:, -len(ways) // 2 :]
        profiles = random_ways.nanmedian(1)[0].nan_to_num(0, 0, 0)  # (rings, quantities)
        which = int((profiles.amax(0) / (usual + 1e-300)).argmax())
        profile, largest = profiles[:, which], values[..., which].nan_to_num(0, 0, 0).abs().max()
        height = profile.max()
        if height <= FAINT * usual[which] or height < 1e-9 * largest:
            return None
        ring = int((profile >= height / 2).nonzero().max())
        width = float(radii[ring])
        if width > self.narrow * self.size and height < UNSEEN * usual[which]:
            return None
        at_rim = drops[max(0, ring - RIM), :, which].nan_to_num(torch.inf)
        variance = -(width**2) / (2 * math.log1p(-min(float(profile[ring] / height), 0.9)))
        owner: Literal["equation", "boundary condition"]
        owner = "equation" if face is None else "boundary condition"
        is_round, place = bool((at_rim > height / 4).all()), self.problem.coordinates.show(x)
        diffuses = bool(self.problem.equation.generator(x[None]).diffusion.value.any())
        return Spot(x, width, variance, self.size, is_round, owner, place, face, diffuses)


def _is_new(x: Tensor, known: list[Spot]) -> bool:
    return len(known) < MAX_SPOTS and all((x - own.x).norm() >= 2 * own.width for own in known)


def _variation(values: Tensor) -> Tensor:
    return (values - values.nanmedian(0)[0]).nan_to_num(0, 0, 0).abs().amax(0)


def _ways(problem: Problem, x: Tensor, face: Tensor | None) -> Tensor:
    """Directions to look in: along some axes and then at random, within any face.

    From a corner a random line leaves the domain on both sides, and would show only the slope at
    that corner. Such a line is turned towards a point of the domain.
    """
    axes, random = torch.eye(problem.dim, device="cpu").to(x), Random(problem.device, "spot")
    ways, domain = random.directions(DIRECTIONS, problem.dim), problem.domain
    if face is None and domain.has_faces:
        step, inward = NARROW * domain.size * ways, problem.region.uniform(DIRECTIONS, random) - x
        stays = domain.inside(x + step) | domain.inside(x - step)
        ways = torch.where(stays[:, None], ways, inward / inward.norm(dim=1, keepdim=True))
    ways = torch.cat([axes[:DIRECTIONS], ways])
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
