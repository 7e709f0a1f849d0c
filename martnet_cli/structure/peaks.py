"""Narrow peaks of the source, of a coefficient or of the given end."""

import math
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.formulas.syntax import written
from martnet_cli.networks.features.feature import Entry
from martnet_cli.networks.features.formulas import Formulas
from martnet_cli.networks.features.heat_kernels import NARROWEST, RATIO, HeatKernelBasis
from martnet_cli.networks.features.timed import Traits
from martnet_cli.structure.approach import Focus
from martnet_cli.structure.cusps import RootedDistances
from martnet_cli.structure.diffusion_scaling import diffusion_scaling_at
from martnet_cli.structure.spots import NARROW, Spot, box_around, find_spots, widest
from martnet_cli.structure.structure import Structure, Weighted

INNERMOST = 0.1
"""Its points come to within this share of its width."""
MIN_GIVEN = 1e-3
"""The model's start spreads a peak of the given end by itself, so its columns begin at this share
of the domain's size. Narrower ones would only let the solve hide a source among them."""
STEADY_ORDERS, CHANGING_ORDERS = 3, 12
"""With time, of the polynomials that follow its strength: without a t in the equation, and with."""
WEIGHTS = {"steady": 100, "time": 15, "modes": 1}
"""In a family, the polynomials of the parameters that all its peaks share out."""


class Peaks(Structure):
    name = "peaks"
    marks = (HeatKernelBasis,)

    @cached_property
    def narrow(self) -> list[Spot]:
        """Those that random points would miss."""
        return self._find(NARROW)

    @cached_property
    def spots(self) -> list[Spot]:
        """Those that get columns."""
        found = self._find(widest(self.problem))
        return [_resolvable(spot) for spot in found if not self._obstacle(spot)]

    def finding(self) -> str | None:
        return "; ".join(map(str, self.spots)) or None

    def left_out(self) -> list[str]:
        return [f"{spot} ({why})" for spot in self.narrow if (why := self._obstacle(spot))]

    def features(self) -> list[Entry]:
        if not self.problem.time:
            entries = [self._gaussians(spot) for spot in self.spots]
        else:
            entries = [self._heat_kernels(spot) for spot in self.spots]
        most = WEIGHTS[self.samples.kind]
        return [self.samples.over_ranges(entry, most // len(entries)) for entry in entries]

    def _gaussians(self, spot: Spot) -> Entry:
        """exp(-|x - c|^2/w^2), for w from well within the source to as far as u reaches. Paths
        spread a source into Gaussians of every larger width, and its potential is their sum."""
        least = spot.width * NARROWEST
        count = 2 + math.ceil(math.log(2 * spot.size / least, RATIO))
        constants = {"c": spot.x.tolist(), "k": [(least * RATIO**n) ** -2 for n in range(count)]}
        gaussians = written("exp(-min(sum((x - c)^2)*k, 100))")  # clear of slow subnormal numbers
        clearance = written("sqrt(sum((x - c)^2) + w^2)/r", w=spot.width, r=spot.size)
        return self.marked(Formulas.of([gaussians], constants, clearance))

    def _heat_kernels(self, spot: Spot) -> Entry:
        equation, moving = self.problem.equation, list(range(len(spot.x)))
        changes = any("t" in formula.inlined().names for formula in equation.formulas)
        orders = CHANGING_ORDERS if changes else STEADY_ORDERS
        at_peak, share = diffusion_scaling_at(self.problem, spot)
        entry = HeatKernelBasis.of(
            spot.x, spot.variance, spot.size, at_peak.restricted(moving), orders
        )
        return entry | {"slowed": self.samples.timing.entry(Traits, [share])} if share else entry

    def foci(self) -> list[Focus]:
        return [_focus(spot) for spot in self.spots]

    def more_states(self, x: Tensor, random: Random) -> list[Weighted]:
        """Each counts by the share of an error there that shows in the RMS over the domain."""
        found, count = [], len(x)
        for spot in self.spots:
            near = _focus(spot).draw(count // 4, random)
            near = near[self.problem.domain.member.inside(near)]
            shares = ((near - spot.x).norm(dim=1).clamp_min(spot.width) / spot.size) ** spot.falloff
            near = self.problem.region.over_ranges(near, random)
            if self.problem.time:
                near = self._at_times(spot, near, x, random)
            found.append(Weighted(near, shares))
            count += len(near)
        return found

    def _obstacle(self, spot: Spot) -> str | None:
        if self.samples.kind == "modes" and self.problem.domain.kind == "torus":
            return "Gaussians are not periodic"
        return spot.obstacle

    def _at_times(self, spot: Spot, near: Tensor, x: Tensor, random: Random) -> Tensor:
        """Half take the times of the states x. The others' are uniform in the logarithm, from well
        before the peak has begun to spread."""
        time = self.problem.horizon
        spread = float(self.problem.equation.generator(spot.point).diffusion.diagonal().max())
        earliest = min(1.0, INNERMOST**2 * spot.variance / spread / time.length)
        early = time.length * earliest ** random.uniform(len(near))
        usual = time.left(x[random.integers(len(x), len(near))])
        return time.at(near, torch.where(random.uniform(len(near)) < 0.5, early, usual))

    def _find(self, narrow: float) -> list[Spot]:
        """An eigenproblem's cusps are followed as what they are."""
        if self.samples.kind != "modes":
            return find_spots(self.problem, narrow)
        x, region = self.samples.states, None
        if self.problem.domain.kind == "space":
            region = box_around(x.mean(0), x.std(0))
        if not (spots := find_spots(self.problem, narrow, region)):
            return []
        found = RootedDistances(self.samples)
        cusps = [own for own, slope in zip(found.distances, found.slopes, strict=True) if slope]
        return [s for s in spots if all(own.square(s.x[None]) > s.width**2 for own in cusps)]


def _resolvable(spot: Spot) -> Spot:
    factor = max(1.0, MIN_GIVEN * spot.size / spot.width) if spot.owner == "given end" else 1.0
    return replace(spot, width=factor * spot.width, variance=factor**2 * spot.variance)


def _focus(spot: Spot) -> Focus:
    return Focus(spot.x, INNERMOST * spot.width, spot.size)
