"""A model's error from a solve of its own equation, for problems whose paths cannot tell it."""

from typing import Any

import torch
from torch import Tensor

from martnet_cli.base.deadline import Deadline
from martnet_cli.base.random import Random
from martnet_cli.geometry.domain import BoundaryPoints
from martnet_cli.methods.common.least_squares import MOST_FEATURES, Rows, row_count
from martnet_cli.methods.common.samples import pinning_states
from martnet_cli.methods.conditional.defect import Defect
from martnet_cli.methods.conditional.head_solve import Collocation, solve_head
from martnet_cli.methods.conditional.places import Places
from martnet_cli.networks.features.corners import Wedge
from martnet_cli.networks.features.kinks import Sides
from martnet_cli.networks.field import Field
from martnet_cli.networks.network import Span
from martnet_cli.networks.polynomials import cross_degree
from martnet_cli.problem.boundary import Conditions
from martnet_cli.problem.interfaces import Crossings
from martnet_cli.problem.problem import Problem
from martnet_cli.structure.scaling import find_scales

PRODUCTS = 2200
"""Over twice those of a run's own solve: in two dimensions, a degree of 66 where it has 24."""


class _OfError(Defect):
    """The defect of (model + correction), linearised about the model. `self.model` is the
    latter."""

    def __init__(self, known: Defect, correction: Field) -> None:
        super().__init__(known.problem, correction)
        self.known, self.equation = known, known.equation

    def rate(self, x: Tensor) -> Tensor:
        return self.known.rate(x)

    def interior_rows(self, x: Tensor, frame: Tensor, which: Span) -> Rows:
        at = self.known.linearised(x)
        values, images, u, image = self._features(x, at.generator, frame, which)
        residual = self.known.residual(x, frame) + image - at.rate * u
        return images.addcmul_(values, at.rate[:, None], value=-1), residual

    def boundary_rows(self, points: BoundaryPoints, which: Span) -> Rows:
        matrix, own = super().boundary_rows(points, which)
        data = self.problem.boundary.at(points).value
        return matrix, own + data + self.known.misfit(points).value

    def interface_rows(self, crossings: Crossings, which: Span) -> Rows:
        matrix, own = super().interface_rows(crossings, which)
        return matrix, own + self.known.flux_jump(crossings)

    def flux_jump(self, crossings: Crossings) -> Tensor:
        return super().flux_jump(crossings) + self.known.flux_jump(crossings)

    def residual(self, x: Tensor, frame: Tensor) -> Tensor:
        return self.interior_rows(x, frame, "polynomial")[1]

    def misfit(self, points: BoundaryPoints) -> Conditions:
        met = self.problem.boundary.at(points)
        return Conditions(met.fixed, met.rate, self.boundary_rows(points, "polynomial")[1])


@torch.no_grad()
def solve_for_error(problem: Problem, model: Field, random: Random) -> tuple[Field, float, float]:
    """The correction that richer polynomials make, and the defect before and after it.

    The defects are in units of u. The correction is the error if it leaves little of the defect.
    """
    correction, scales = Field(model.domain, _richer(model), random), find_scales(problem)
    correction.scale.fill_(scales.scale)
    places = Places(_OfError(Defect(problem, model), correction), scales)

    def collocation(count: int, *pinning: Tensor) -> Collocation:
        return places.collocation(problem.region.mixture(count, random), random, *pinning)

    fresh, count = collocation(1024), correction.network.counts["polynomial"]
    before = fresh.measure()[1]
    if count <= MOST_FEATURES / 2:
        pinning = pinning_states(problem, correction.spec["degree"], random)
        solve_head(collocation(row_count(count), pinning), fresh, "polynomial", Deadline())
    return correction, before * scales.scale, fresh.measure()[1] * scales.scale


def _richer(model: Field) -> dict[str, Any]:
    domain, spec = model.domain, model.spec
    dim = len(model.network.chart.active)
    degree = {1: 256, 2: 66}.get(dim, max(spec["degree"], 8) + 2)
    total = cross_degree(dim, degree, PRODUCTS, domain.kind == "torus")
    kept = [feature.entry for feature in model.network.coordinates.present()]
    kept += [entry for entry in spec["features"] if entry["kind"] == Wedge.kind]
    sides = [entry for entry in spec["features"] if entry["kind"] == Sides.kind]
    kept += [Sides.of(entry, domain.dim, 3 * PRODUCTS // 2 // len(sides)) for entry in sides]
    small = {"widths": [1], "activations": ["sin"], "head_scale": 0.0, "gated_only": False}
    return spec | small | {"degree": degree, "cross_degree": total, "features": kept}
