"""Many bodies, a mesh, or open space: domains that a network would follow poorly."""

from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.networks.features.feature import Entry
from martnet_cli.networks.features.sources import Sources
from martnet_cli.networks.model import Model
from martnet_cli.networks.polynomials import cross_degree
from martnet_cli.problem.equation import Coefficients
from martnet_cli.problem.far import far_coefficients
from martnet_cli.problem.interfaces import find_interfaces
from martnet_cli.structure import rounds
from martnet_cli.structure.structure import Structure, counted

MAX_DIM = 3
"""Within walls. Beyond it, sources could not cover those."""
DEGREE, PRODUCTS = 8, 160
"""Of the polynomials, which take up a smooth source term."""
CONSTANT, WEAKEST = 1e-10, 1e-3
"""Coefficients that vary by the first share are constant. The diffusion must be at least the second
share as strong in one direction as in another."""


class Bodies(Structure):
    name = "bodies"
    marks = (Sources,)

    @cached_property
    def _at(self) -> Coefficients:
        """The equation about a usual u: in the domain, or far away in open space."""
        if self.problem.domain.near:
            return far_coefficients(self.problem)
        return self._linearised(self.samples.x)

    def _linearised(self, x: Tensor) -> Coefficients:
        equation = self.problem.equation
        if equation.is_linear:
            return equation.at(x)
        usual = 0.0 if self.problem.domain.near else self.samples.scales.shift
        return equation.linearised(equation.at(x), torch.full_like(x[:, 0], usual), 0 * x)

    @cached_property
    def is_exact(self) -> bool:
        """Whether the sources behind the boundary solve the equation without its source term."""
        at = self._linearised(self.problem.region.mixture(4096, Random(self.problem.device)))
        if at.generator.drift is not None and at.generator.drift.any():
            return False
        pairs = (at.rate, self._at.rate), (at.generator.diffusion.matrix(), self._diffusion)
        is_even = all(
            (own - far.mean(0)).abs().max() <= CONSTANT * far.abs().max() for own, far in pairs
        )
        return is_even and self.problem.equation.is_linear and bool(at.rate.min() >= 0)

    @property
    def _diffusion(self) -> Tensor:
        return self._at.generator.diffusion.matrix()

    def finding(self) -> str | None:
        problem, domain = self.problem, self.problem.domain
        if domain.near:
            return "the domain is the open space around them"
        if not 1 < domain.dim <= MAX_DIM or domain.simple or domain.glued or domain.natural:
            return None
        if problem.coordinates.ranges or problem.equation.controls or find_interfaces(problem):
            return None
        holes = [own for own, sign in domain.shape.clauses() if sign < 0]
        count = sum(len(own.primitives()) for own in holes)
        is_beyond = len(domain.primitives) > rounds.MAX_ROUND_FACES + 1 and count > 1
        if not domain.is_smooth:
            found = "the domain has a mesh"
        elif is_beyond or (count > 1 and self.is_exact):
            found = f"the domain has {counted(count, 'hole')}"
        else:
            return None
        sizes = torch.linalg.eigvalsh(self._diffusion)
        return found if (sizes[:, 0] > WEAKEST * sizes[:, -1]).all() else None

    def features(self) -> list[Entry]:
        sizes, axes = torch.linalg.eigh(self._diffusion.mean(0))
        metric = (axes * (sizes.mean() / sizes).sqrt()) @ axes.T
        screening = (2 * self._at.rate.median().relu() / sizes.mean()).sqrt()
        return [Sources.none_yet(metric, float(screening))]

    def choices(self) -> dict[str, Any]:
        """A constant source needs no more than a quadratic."""
        source = self._linearised(self.samples.x).source
        degree = (
            2 * bool(source.any()) if self.is_exact and source.min() == source.max() else DEGREE
        )
        degree = 0 if self.problem.domain.near else degree
        return {
            "degree": degree,
            "cross_degree": cross_degree(self.problem.dim, degree, PRODUCTS, False),
        }

    def note(self, model: Model) -> str | None:
        count = model.network.columns.size
        return f"It was solved with {count:,} point sources, without the network."
