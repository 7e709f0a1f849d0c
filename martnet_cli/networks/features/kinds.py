"""The kinds of feature, and those of a model that share a role."""

from collections.abc import Iterator
from typing import TypeVar

import torch
from torch import Tensor, nn

from martnet_cli.networks.chart import Chart
from martnet_cli.networks.features.bump import Bump
from martnet_cli.networks.features.corners import Corner, Wedge
from martnet_cli.networks.features.depths import Depths
from martnet_cli.networks.features.distances import Angles, Cusps, Distances, DistanceScales
from martnet_cli.networks.features.feature import Entry, Feature, Role
from martnet_cli.networks.features.formulas import Formulas
from martnet_cli.networks.features.gluing import Omitted, Waves, Windowed, is_periodic
from martnet_cli.networks.features.heat_kernels import HeatKernelBasis
from martnet_cli.networks.features.hollows import Hollow
from martnet_cli.networks.features.kinks import Kink, Sides
from martnet_cli.networks.features.layers import Layers
from martnet_cli.networks.features.lifted import (
    Modulated,
    Partial,
    Slowed,
    Unramped,
    Varying,
    of_ranges,
)
from martnet_cli.networks.features.mollifier import Mollifier
from martnet_cli.networks.features.pairs import Pairs
from martnet_cli.networks.features.plain import Plain
from martnet_cli.networks.features.products import Products
from martnet_cli.networks.features.radial import Radial
from martnet_cli.networks.features.ridges import RidgePolynomials, Ridges
from martnet_cli.networks.features.rim import CornerFactor
from martnet_cli.networks.features.seams import CutSeam, EdgeSeam
from martnet_cli.networks.features.separated import Separated
from martnet_cli.networks.features.sources import Sources
from martnet_cli.networks.features.timed import (
    Clock,
    Fronts,
    InTime,
    Ramp,
    Shapes,
    Start,
    Survival,
    Traits,
)

KINDS: dict[str, type[Feature]] = {
    made.kind: made
    for made in (
        Formulas,
        Radial,
        Corner,
        Wedge,
        CornerFactor,
        Hollow,
        Depths,
        Waves,
        Kink,
        Sides,
        Layers,
        EdgeSeam,
        CutSeam,
        HeatKernelBasis,
        Plain,
        Pairs,
        Products,
        Separated,
        Bump,
        Traits,
        Shapes,
        Fronts,
        Survival,
        Start,
        Ramp,
        InTime,
        Clock,
        Mollifier,
        Distances,
        DistanceScales,
        Angles,
        Cusps,
        Sources,
        Ridges,
        RidgePolynomials,
    )
}
F = TypeVar("F", bound=Feature)


def role_of(entry: Entry) -> Role:
    return entry.get("role", KINDS[entry["kind"]].role)


def build_features(chart: Chart, entries: list[Entry], role: Role) -> list[Feature]:
    return [build_feature(chart, entry) for entry in entries if role_of(entry) == role]


def build_feature(chart: Chart, entry: Entry) -> Feature:
    if _fits(feature := _build(chart, entry)):
        return feature
    return Omitted(chart, entry) if role_of(entry) == "factor" else Windowed(feature)


def _build(chart: Chart, entry: Entry) -> Feature:
    made, domain, axes = KINDS[entry["kind"]], chart.domain, list(range(chart.dim))
    if entry.get("in_space"):
        domain, axes = domain.space, axes[:-1]
    if entry.get("of_member"):
        del axes[domain.space.moving : domain.space.dim]
        domain = domain.member
    feature: Feature
    if domain is chart.domain:
        feature = made(chart, entry)
    else:
        feature = Partial(chart, made(Chart(domain, levels_off=False), entry), axes)
    if "slowed" in entry:
        feature = Slowed(feature, entry["slowed"])
    if "over_ranges" in entry:
        feature = Modulated(feature, of_ranges(chart, entry["over_ranges"]))
    if "varying" in entry:
        feature = Varying(feature, entry["varying"])
    if "over_time" in entry:
        feature = Modulated(feature, Clock(chart, entry["over_time"]))
    return Unramped(feature, entry["unramped"]) if "unramped" in entry else feature


def _fits(feature: Feature) -> bool:
    """Whether it is as periodic as the domain. Walls and polynomials see to that themselves."""
    domain = feature.domain
    return not (domain.glued and feature.size) or is_periodic(domain, feature)


class Features(nn.ModuleList):
    """The features of one role, side by side."""

    def __init__(self, chart: Chart, entries: list[Entry], role: Role) -> None:
        super().__init__(build_features(chart, entries, role))

    @property
    def size(self) -> int:
        return sum(feature.size for feature in self.present())

    def present(self) -> Iterator[Feature]:
        """Those that are found during a run have no functions until then."""
        return (part for part in self if isinstance(part, Feature) and part.size)

    def of_kind(self, made: type[F]) -> F | None:
        return next((part for part in self if isinstance(part, made)), None)

    def forward(self, x: Tensor) -> Tensor:
        return torch.cat([x[:, :0], *(feature(x) for feature in self.present())], 1)

    def clearance(self, x: Tensor) -> Tensor:
        """The distance from the nearest singularity, which is infinite if there is none."""
        nearest = torch.full_like(x[:, 0], torch.inf)
        for feature in self.present():
            nearest = nearest.minimum(feature.clearance(x))
        return nearest
