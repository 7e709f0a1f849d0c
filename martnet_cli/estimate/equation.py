"""The linear equation that a model's error solves, which each kind of problem supplies."""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.estimate.measurement import Starts
from martnet_cli.geometry.domain import BoundaryPoints
from martnet_cli.jets.generator import Generator
from martnet_cli.networks.model import Model
from martnet_cli.paths.skew import deviations
from martnet_cli.problem.boundary import BoundaryData
from martnet_cli.problem.interfaces import Crossings, Interface
from martnet_cli.problem.problem import Problem

TANGENTS = 8192
"""The residuals that are taken together have at most this many tangents in all."""


class NoEstimateError(Exception):
    """The theory does not hold. The message completes 'There is no estimate, because ...'.

    `defect` is how far the answer misses its equations, over its size, if that is known.
    """

    def __init__(self, reason: str, defect: float = math.inf) -> None:
        super().__init__(reason)
        self.defect = defect


class ErrorEquation(ABC):
    """`motion`(e) = `rate`*e + `source` inside the domain, with the `misfit` on its boundary.

    The model less the solution is e times the `unit`.
    """

    problem: Problem
    model: Model
    rate_varies = False

    @abstractmethod
    def motion(self, x: Tensor) -> Generator: ...

    def rate(self, x: Tensor) -> Tensor:
        return x.new_zeros(len(x))

    @abstractmethod
    def source(self, x: Tensor, frame: Tensor) -> Tensor:
        """The residuals (N,) without any obstacle, from derivatives along the frame's rows."""

    def at_once(self, directions: int) -> int:
        """The states that `source` should be given together, with a frame of so many rows."""
        return min(self.model.chunk, 1 + TANGENTS // directions)

    def unit(self, x: Tensor) -> Tensor:
        return x.new_ones(len(x))

    def conditions(self, points: BoundaryPoints) -> BoundaryData:
        """Their kinds and their Robin rates are those of the error. This needs no model."""
        return self.problem.boundary.at(points)

    @abstractmethod
    def misfit(self, points: BoundaryPoints) -> BoundaryData:
        """The same conditions, with the error's own values."""

    @abstractmethod
    def flux_jump(self, crossings: Crossings) -> Tensor:
        """The jump of the flux across an interface, over the sum of the conductances."""

    def interface_drift(self, interface: Interface, x: Tensor) -> Tensor:
        """The martingale's drift for each unit of local time, at the nearest points of an
        interface: jump/(sum of c/s), with each side's conductance c and deviation s."""
        crossings, valid = interface.nearest(self.problem, x)
        conductance = crossings.conductance
        speed = conductance.sum(0) / (conductance / deviations(self.problem, crossings)).sum(0)
        return torch.where(valid, speed * self.flux_jump(crossings), 0)

    @abstractmethod
    def starts(self, count: int, random: Random, at_all_times: bool = False) -> Starts:
        """Points at which to measure the error's mean square. With time they are at the far end,
        or else at the `judged_times`."""
