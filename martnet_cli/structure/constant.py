"""A Dirichlet condition that is one constant, which a model can hold whatever its weights."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.geometry.ball import Ball
from martnet_cli.geometry.box import Box
from martnet_cli.networks.features.bump import Bump
from martnet_cli.networks.features.feature import Entry
from martnet_cli.paths.scales import exit_time
from martnet_cli.problem.problem import Problem
from martnet_cli.problem.traits import boundary_survey, faces_by_condition, sample_count
from martnet_cli.structure.scaling import finite_rms
from martnet_cli.structure.structure import Structure
from martnet_cli.structure.walls import WallLayers


class ConstantByLayers(Structure):
    """u = g + the sum of G_k*net_k, where each gate vanishes on the Dirichlet faces."""

    name = "boundary value"

    @cached_property
    def is_constant(self) -> bool:
        """Walls that are followed for their flux data alone have no layers, and so no gates."""
        if not (self.problem.domain.bounded and has_constant_data(self.problem)):
            return False
        return WallLayers(self.samples).cause is not None

    def finding(self) -> str | None:
        return "one constant wherever u is fixed" if self.is_constant else None

    def choices(self) -> dict[str, Any]:
        return {"gated_only": True}


class ConstantByBump(Structure):
    """u = g + B*net."""

    name = "boundary value"

    @cached_property
    def faces(self) -> dict[str, Any] | None:
        return built_in_condition(self.problem)

    def finding(self) -> str | None:
        return "one constant all round" if self.faces else None

    def features(self) -> list[Entry]:
        assert self.faces is not None
        return [Bump.of(**self.faces)]


def built_in_condition(problem: Problem) -> dict[str, Any] | None:
    """The faces for `Bump`, if u is one constant on the whole boundary and u/B can be smooth.

    At the edges of a box that needs a source that vanishes there. Up to three dimensions the
    edges matter little; beyond, nearly every point is near one.
    """
    shape = problem.domain.simple
    if not problem.domain.bounded or problem.boundary.reflects or shape is None:
        return None
    if not has_constant_data(problem):
        return None
    if isinstance(shape, Box) and problem.dim > 3:
        x, value = _probes(problem), problem.boundary.at(boundary_survey(problem)[:1]).value
        source = _source(problem, x, value)
        x[:, :2] = shape.low[:2]
        if _source(problem, x, value) > 1e-9 * source:
            return None
    return vars(faces_by_condition(problem)) if isinstance(shape, Box | Ball) else None


def has_constant_data(problem: Problem) -> bool:
    """Whether u is one constant wherever it is fixed, and that is on whole faces."""
    conditions, faces = problem.boundary.at(boundary_survey(problem)), faces_by_condition(problem)
    data = conditions.value[conditions.fixed]
    if not len(data) or set(faces.fixed) & set(faces.free):
        return False
    source = exit_time(problem) * _source(problem, _probes(problem), data[0])
    return bool(data.max() - data.min() <= 1e-12 * max(source, float(data.abs().max())))


def _probes(problem: Problem) -> Tensor:
    return problem.region.mixture(sample_count(problem, 256), Random(problem.device, "edges"))


def _source(problem: Problem, x: Tensor, value: Tensor) -> float:
    at = problem.equation.at(x)
    return finite_rms(problem.equation.integrand(at, value.expand(len(x)), torch.zeros_like(x)))
