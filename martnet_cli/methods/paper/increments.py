"""The paper's mini-batches, and the martingale's increments averaged over them.

An increment over k steps by the trapezoid rule is the sum of k one-step increments. So a batch is
a list of stretches of paths, and a path that has exited is in none of them and costs nothing.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.formulas.operator import gradient_of
from martnet_cli.paths.paths import Paths
from martnet_cli.problem.problem import Problem


@dataclass(frozen=True)
class Stretches:
    """Runs of `steps` steps from the states `first`.

    Each counts towards the one mean in `time`, or without it, each step towards its own time's.
    """

    first: Tensor
    steps: Tensor
    time: Tensor | None

    def split(self, most_states: int) -> list["Stretches"]:
        sizes = ((self.steps + 1).cumsum(0) // most_states).unique_consecutive(return_counts=True)[
            1
        ]
        parts = [column.split(sizes.tolist()) for column in (self.first, self.steps)]
        times = [None] * len(sizes) if self.time is None else self.time.split(sizes.tolist())
        return [Stretches(*part) for part in zip(*parts, times, strict=True)]


def draw_stretches(
    paths: Paths, start: int, size: int, k: int, per_step: bool, random: Random
) -> Stretches:
    """`size` paths from one start point, without replacement: once, or afresh for each time."""
    own = (paths.start == start).nonzero()[:, 0]
    own = own[random.permutation(len(own))]
    if not per_step:
        return Stretches(paths.first[own[:size]], paths.length[own[:size]] - 1, None)
    # Windows at random places in one shuffled order are each a uniform subset.
    times = int(paths.length.max()) - 1
    window = random.integers(len(own), times, 1) + torch.arange(size, device=own.device)
    chosen = own[window % len(own)]
    left = paths.length[chosen] - 1 - torch.arange(times, device=own.device)[:, None]
    time, slot = (left > 0).nonzero().unbind(1)
    return Stretches(
        paths.first[chosen[time, slot]] + time, left[time, slot].clamp_max(max(k, 1)), time
    )


@dataclass(frozen=True)
class Increments:
    """Sums over stretches of u(end) - u(start) - integral of F dt + integral of (g - c*u) dL."""

    problem: Problem
    paths: Paths
    solution: Callable[[Tensor], Tensor]
    k: int
    times: int
    drift_in_paths: bool

    def sums(
        self, stretches: Stretches, eigenvalue: Tensor | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The sum for each time, and the increments and points behind it."""
        owner = torch.repeat_interleave(stretches.steps + 1)
        begins = (stretches.steps + 1).cumsum(0) - stretches.steps - 1
        along = torch.arange(len(owner), device=owner.device) - begins[owner]
        states = stretches.first[owner] + along
        x = self.paths.x(states)
        u, integrand = self._integrand(x, eigenvalue)
        if self.k:
            integrand = (integrand + integrand.roll(-1)) / 2
        increment = u.roll(-1) - u - integrand * self.paths.duration[states]
        if self.problem.boundary.reflects:
            increment = increment + self._local_time_term(states).roll(-1)
        increment = torch.where(along < stretches.steps[owner], increment, 0)
        time = along if stretches.time is None else stretches.time[owner]
        sums = x.new_zeros(self.times + max(self.k, 1)).index_add(0, time, increment)
        if stretches.time is None and self.k > 1:
            sums = sums.unfold(0, self.k, 1).sum(1)
        return sums[: self.times], increment.detach(), x

    def _integrand(self, x: Tensor, eigenvalue: Tensor | None) -> tuple[Tensor, Tensor]:
        equation = self.problem.equation
        at = equation.at(x)
        moves_drift = not self.drift_in_paths and at.generator.drift is not None
        gradient = None
        if moves_drift or equation.nonlinear_in_gradient:
            tracked, keep_graph = x.clone().requires_grad_(), torch.is_grad_enabled()
            with torch.enable_grad():
                u = self.solution(tracked)
                gradient = gradient_of(u, tracked, keep_graph)
        else:
            u = self.solution(x)
        integrand = equation.integrand(at, u, gradient)
        if moves_drift and gradient is not None:
            integrand = integrand - at.generator.transport(gradient)
        return u, integrand if eigenvalue is None else integrand - eigenvalue * at.weight * u

    def _local_time_term(self, states: Tensor) -> Tensor:
        gained = self.paths.local_time[states].double()
        rows = gained.nonzero()[:, 0]
        points, valid = self.paths.domain.touch(
            self.paths.x(states[rows]), self.paths.face[states[rows]].long()
        )
        points, rows = points[valid], rows[valid]
        met = self.problem.boundary.at(points)
        flux = met.value - met.rate * self.solution(points.x)
        return torch.zeros_like(gained).index_add(0, rows, flux * gained[rows] * ~met.fixed)
