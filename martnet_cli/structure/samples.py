"""A problem, with the points and scales that several structures ask for."""

import math
from functools import cached_property
from typing import Literal, Protocol

from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.jets.generator import Generator
from martnet_cli.networks.features.feature import Entry
from martnet_cli.networks.features.kinds import role_of
from martnet_cli.problem.problem import Problem
from martnet_cli.problem.traits import sample_count
from martnet_cli.structure.scaling import Scales, find_scales
from martnet_cli.structure.timing import Timing

Kind = Literal["steady", "time", "modes"]
"""Eigenproblems and densities are both `modes`."""
COLUMNS: dict[Kind, int] = {"steady": 2000, "time": 110, "modes": 600}
"""The most that one structure adds to the head, so that a solve takes seconds. With time each is
multiplied by the clock's polynomials, and an eigenproblem takes many solves."""
RANGE_DEGREE = 12
"""The highest of the polynomials in a family's parameters that multiply a column."""


def kind_of(problem: Problem) -> Kind:
    if problem.time:
        return "time"
    return "modes" if problem.is_eigen else "steady"


class Bell(Protocol):
    """exp(-(x - center) . precision (x - center)/2)."""

    @property
    def center(self) -> Tensor: ...

    @property
    def precision(self) -> Tensor: ...


class ProblemSamples:
    def __init__(
        self, problem: Problem, states: Tensor | None = None, bell: Bell | None = None
    ) -> None:
        """`states` are points where the solution lives, if the domain does not tell: those of
        paths with time, or those of an eigenfunction, which in `space` is near the `bell`."""
        self.problem, self.kind, self.bell = problem, kind_of(problem), bell
        self.ranges = problem.dim - problem.domain.moving
        self._states, self.columns = states, COLUMNS[self.kind]
        if problem.time and (problem.time.obstacle or not problem.equation.is_linear):
            self.columns //= 2  # each of Newton's steps is a solve

    @property
    def states(self) -> Tensor:
        return self.x if self._states is None else self._states

    @cached_property
    def x(self) -> Tensor:
        """Points all over the region, without a time."""
        random = Random(self.problem.device, "gates")
        return self.problem.region.mixture(sample_count(self.problem, 1024), random)

    @cached_property
    def generator(self) -> Generator:
        """At `x`."""
        return self.problem.equation.generator(self.x)

    def over_ranges(self, entry: Entry, most: int = 1) -> Entry:
        """A feature that was found in a member, for the whole family. Each function of a column is
        multiplied by polynomials of the parameters: at `most` so many, or those of degree 1."""
        if not self.ranges:
            return entry
        entry = entry | {"of_member": True}
        if role_of(entry) != "column":
            return entry
        fitting = (n for n in range(RANGE_DEGREE + 1) if math.comb(self.ranges + n, n) <= most)
        return entry | {"over_ranges": max(1, *fitting)}

    @cached_property
    def scales(self) -> Scales:
        return find_scales(self.problem)

    @cached_property
    def timing(self) -> Timing:
        return Timing(self.problem, self.states)
