"""A model's error from a solve of its own equation, for problems whose paths cannot tell it."""

from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from martnet_cli.base.deadline import Deadline
from martnet_cli.base.random import Random
from martnet_cli.jets.generator import Generator
from martnet_cli.methods.common.least_squares import MAX_FEATURES, Rows, row_count
from martnet_cli.methods.common.samples import pinning_states
from martnet_cli.methods.conditional.conditions import AtStates, Condition
from martnet_cli.methods.conditional.defect import Defect
from martnet_cli.methods.conditional.head_solve import Collocation, Group, solve_head
from martnet_cli.methods.conditional.places import Places
from martnet_cli.networks.affine import Affine
from martnet_cli.networks.applied import Applied
from martnet_cli.networks.build import basis_entry, build_model, usual_degree
from martnet_cli.networks.description import of_network
from martnet_cli.networks.features.corners import Wedge
from martnet_cli.networks.features.kinds import role_of
from martnet_cli.networks.features.kinks import Sides
from martnet_cli.networks.model import Model
from martnet_cli.networks.network import Network, Span
from martnet_cli.networks.polynomials import cross_degree
from martnet_cli.problem.problem import Problem
from martnet_cli.structure.scaling import find_scales

WEIGHTS = {"residual": 1.0, "boundary": 100.0, "flux": 9.0, "interface": 9.0}
"""Boundary misfit passes into the solution whole, while most of a residual is smoothed away."""
PRODUCTS = 2200
"""Over twice those of a run's own solve: in two dimensions, a degree of 66 where it has 24."""


@dataclass(frozen=True)
class _Corrected(Condition):
    """A condition on the `known` model plus a correction, linearised about the former."""

    condition: Condition
    known: Model

    @property
    def x(self) -> Tensor:
        return self.condition.x

    def __getitem__(self, rows: Tensor | slice) -> Self:
        return replace(self, condition=self.condition[rows])

    def operators(self) -> list[tuple[Tensor, Generator | None]]:
        return self.condition.operators()

    def residual(self, *applied: Applied) -> Tensor:
        return self.condition.residual(*applied)

    def linearised(self, model: Model, frame: Tensor | None, which: Span) -> Rows:
        """`model` is the correction, which is zero but for its head."""
        if isinstance(self.condition, AtStates):
            at = self.condition.about(self.known)[0]
            columns, L_columns, _, _ = Affine(model).columns(self.x, at.generator, frame, which)
            matrix = L_columns.addcmul_(columns, at.rate[:, None], value=-1)
        else:
            matrix = self.condition.linearised(model, frame, which)[0]
        change = matrix @ model.network.weights()[: matrix.shape[1], 0]
        return matrix, self.condition.of_model(self.known, frame) + change

    def of_model(self, model: Model, frame: Tensor | None = None) -> Tensor:
        return self.linearised(model, frame, "polynomial")[1]


def _about(known: Model, group: Group) -> Group:
    return group._replace(condition=lambda points: _Corrected(group.condition(points), known))


class _OfError(Defect):
    """Its model is the correction, and its equation is that of the `known` defect."""

    def __init__(self, known: Defect, correction: Model) -> None:
        super().__init__(known.problem, correction)
        self.known, self.equation = known, known.equation

    def rate(self, x: Tensor) -> Tensor:
        return self.known.rate(x)


@torch.no_grad()
def solve_for_error(problem: Problem, model: Model, random: Random) -> tuple[Model, float, float]:
    """The correction that richer polynomials make, and the defect before and after it.

    The defects are in units of u. The correction is the error if it leaves little of the defect.
    """
    correction = build_model(model.domain, _richer(problem, model), random)
    scales = find_scales(problem)
    correction.number("scale").fill_(scales.scale)
    places = Places(_OfError(Defect(problem, model), correction), scales, WEIGHTS)

    def collocation(count: int, *pinning: Tensor) -> Collocation:
        found = places.collocation(problem.region.mixture(count, random), random, *pinning)
        found.groups = [_about(model, group) for group in found.groups]
        return found

    fresh, count = collocation(1024), correction.network.counts["polynomial"]
    before = fresh.measure()[1]
    if count <= MAX_FEATURES / 2:
        pinning = pinning_states(problem, correction.network.polynomials.degree, random)
        solve_head(collocation(row_count(count), pinning), fresh, "polynomial", Deadline())
    return correction, before * scales.scale, fresh.measure()[1] * scales.scale


def _richer(problem: Problem, model: Model) -> dict[str, Any]:
    """The spec of a linear basis, with the model's coordinates and singular columns."""
    domain, dim, network = model.domain, len(model.chart.active), model.leaf(Network)
    features = network.entry["features"] if network else []
    usual = network.entry["degree"] if network else usual_degree(domain, dim)
    degree = {1: 256, 2: 66}.get(dim, max(usual, 8) + 2)
    total = cross_degree(dim, degree, PRODUCTS, domain.kind == "torus")
    kept = [entry for entry in features if role_of(entry) == "coordinate"]
    kept += [entry for entry in features if entry["kind"] == Wedge.kind]
    sides = [entry for entry in features if entry["kind"] == Sides.kind]
    kept += [Sides.of(entry, domain.dim, 3 * PRODUCTS // 2 // len(sides)) for entry in sides]
    chart = {key: model.spec[key] for key in ("idle", "levels_off")}
    return of_network(problem, basis_entry(kept, degree, total), **chart).spec()
