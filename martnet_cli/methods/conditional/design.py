"""Choosing the features of a boundary value problem's model, from its domain and data alone."""

import math
from typing import Any

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.base.settings import ConditionalSettings, NetworkSettings
from martnet_cli.formulas.operator import differentiate
from martnet_cli.geometry.box import Box
from martnet_cli.methods.common.scaling import Scales, built_in_condition, has_constant_data
from martnet_cli.methods.conditional.cuts import Cut, find_cuts
from martnet_cli.methods.conditional.edges import Edges
from martnet_cli.methods.conditional.ridges import ridge_features
from martnet_cli.networks.build import model_spec
from martnet_cli.networks.features.bump import Bump
from martnet_cli.networks.features.depths import Depths
from martnet_cli.networks.features.feature import Entry
from martnet_cli.networks.features.kinks import Kink, Sides
from martnet_cli.networks.features.layers import Layers
from martnet_cli.networks.features.pairs import Pairs
from martnet_cli.networks.features.peak import Peak
from martnet_cli.networks.features.seams import CutSeam, EdgeSeam, Nearness
from martnet_cli.networks.features.separated import Separated
from martnet_cli.networks.features.walls import Walls
from martnet_cli.paths.scales import THIN, exit_time, layer_time
from martnet_cli.problem.interfaces import find_interfaces
from martnet_cli.problem.problem import Problem
from martnet_cli.problem.spots import NARROW, inner_spots
from martnet_cli.problem.traits import boundary_survey, faces_by_condition, sample_count

WIDEST, RATIO, MOST_LAYERS = 4.0, 3.0, 12
"""The gates' times start at this many of the problem's, and fall by this ratio."""
WITHIN_LAYER, WITHIN_DEPTH = 100.0, 15.0
"""They end this far below the time in which a layer forms, and in which a usual point meets a
wall. In high dimension the second is the shorter."""
DEPTHS = (0.5, 0.16)
DEPTHS_DIM = 24
"""The widths of `Depths`, over how far paths get. Its cost grows as d^2, so it has a largest d."""
MOST_SEAMS, OWN_SEAMS = 6, 4
"""Of a model, and the most faces that each get their own seam for one cut."""
BROAD = 0.15
"""Up to d = 3 a peak of this share of the domain's size gets columns: polynomials barely hold
it."""
MOST_KINKS, SIDE_COLUMNS = 12, 2000
"""The interfaces that get features, and the columns that they share: a solve then takes seconds."""


def design_model(
    problem: Problem, scales: Scales, network: NetworkSettings, options: ConditionalSettings
) -> dict[str, Any]:
    """The model's spec. A Dirichlet condition is built in by the layers, or else by the bump."""
    layers, seams = [], []
    if problem.domain.bounded and network.gates:
        designer = _Designer(problem, scales)
        layers, seams = designer.layers(), designer.seams()
    spots = inner_spots(problem, BROAD if problem.dim <= 3 else NARROW) if network.gates else []
    peaks = [Peak.of(spot.x, spot.width) for spot in spots]
    kinks = [Kink.of(own) for own in find_interfaces(problem)[:MOST_KINKS]]
    sides = [Sides.of(kink, problem.dim, SIDE_COLUMNS // len(kinks)) for kink in kinks]
    features, gated_only = [*layers, *seams, *kinks, *peaks, *sides], False
    if options.constraint == "auto" and not seams and not kinks:
        gated_only = bool(layers) and has_constant_data(problem)
        if not features and (faces := built_in_condition(problem)):
            features = [Bump.of(**faces)]
    # Peaks and kinks bring columns that are made to go with the plain polynomials.
    ridges = ridge_features(problem) if network.symmetry and not (peaks or kinks) else []
    if ridges and network.degree == "auto":  # those of single coordinates lack the symmetry
        network = network.model_copy(update={"degree": 0})
    spec = model_spec(problem, network, [*ridges, *features], gated_only=gated_only)
    spec["features"].append(Pairs.none_yet(spec["degree"], spec["cross_degree"]))
    spec["features"] += [Separated.none_yet()] * network.separation
    return spec


class _Designer:
    def __init__(self, problem: Problem, scales: Scales) -> None:
        self.problem, self.scales, self.edges = problem, scales, Edges.probe(problem)
        random = Random(problem.device, "gates")
        self.x = problem.region.mixture(sample_count(problem, 1024), random)
        self.generator = problem.equation.generator(self.x)

    def layers(self) -> list[Entry]:
        """For the faces that are Dirichlet all over, if layers are thin or meet at an edge."""
        problem, scales, faces = self.problem, self.scales, faces_by_condition(self.problem)
        fixed = [face for face in faces.fixed if face not in faces.free]
        quickest = min(scales.time, layer_time(problem))
        thin = THIN * quickest < exit_time(problem)
        if not fixed or not (thin or self.edges.disagree(problem, scales)):
            return self._depths(scales.time, wanted=self._has_flux_data())
        walls, usual = Walls(problem.original.domain, fixed, faces.free), scales.time
        if problem.equation.nonlinear_in_value:  # it may damp far less inside than at the wall
            usual = math.sqrt(usual * exit_time(problem))
        speeds = walls.speeds(self.x, self.generator)
        to_wall = float((walls.gaps(self.x) / speeds).amin(1).median()) ** 2
        span = WIDEST * usual / min(quickest / WITHIN_LAYER, to_wall / WITHIN_DEPTH)
        count = min(MOST_LAYERS, 1 + math.ceil(math.log(span, RATIO)))
        times = WIDEST * usual / span ** torch.linspace(0, 1, count, device="cpu").to(self.x)
        return [Layers.of(walls, times, speeds, self.x), *self._depths(usual, bool(walls.planes))]

    def _has_flux_data(self) -> bool:
        """In a box. They seldom agree on its edges, and u then bends sharply beside the walls."""
        if not isinstance(self.problem.domain.simple, Box) or self.problem.dim == 1:
            return False
        met = self.problem.boundary.at(boundary_survey(self.problem))
        return bool(met.value[~met.fixed].any())

    def _depths(self, time: float, wanted: bool) -> list[Entry]:
        if not wanted or self.problem.dim > DEPTHS_DIM:
            return []
        reach = (self.generator.diffusion.diagonal().median(0)[0] * time).sqrt()
        return [Depths.of(reach.new_tensor(DEPTHS)[:, None] * reach)]

    def seams(self) -> list[Entry]:
        found = [
            EdgeSeam.of(self._group(first), self._group(second))
            for first, second in self.edges.jumping_groups(self.problem, self.scales, MOST_SEAMS)
        ]
        for cut in find_cuts(self.problem, self.scales):
            faces = cut.points.face.unique().tolist()
            groups = [[face] for face in faces] if len(faces) <= OWN_SEAMS else [faces]
            found += [self._cut_seam(cut, group) for group in groups]
        return found[:MOST_SEAMS]

    def _cut_seam(self, cut: Cut, faces: list[int]) -> Entry:
        """The level is mixed with the distance q from the faces, so that p = stretch*level +
        shear*q and q have gradients that are orthogonal and equally long under the diffusion."""
        problem, group = self.problem, self._group(faces)
        points = cut.points[torch.isin(cut.points.face, cut.points.face.new_tensor(faces))]
        diffusion = problem.equation.generator(points.x).diffusion
        within = points.x - 100 * problem.domain.probe * points.normal  # a gap may fold on its wall
        of_q = differentiate(lambda x: group(x)[:, 0], within)[1]
        of_level = differentiate(cut.level.scalar, points.x)[1]
        along = (of_level * diffusion.times(of_q)).sum(1) / diffusion.along(of_q)
        across = diffusion.along(of_level - along[:, None] * of_q) / diffusion.along(of_q)
        stretch = float(across.median().rsqrt())
        return CutSeam.of(group, cut.level, stretch, -stretch * float(along.mean()), cut.junction)

    def _group(self, faces: list[int]) -> Nearness:
        domain, exposed = self.problem.domain, self.problem.region.surface.exposed
        others = [face for face in exposed.nonzero()[:, 0].tolist() if face not in faces]
        walls = Walls(self.problem.original.domain, faces, others)
        crossing = (domain.half.square() / self.generator.diffusion.diagonal()).median()
        units: Tensor = walls.speeds(self.x, self.generator) * crossing.sqrt()
        return Nearness(walls, units)
