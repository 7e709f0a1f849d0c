"""The paper's mini-batches, and the martingale's increments averaged over them.

An increment over k steps by the trapezoid rule is the sum of k one-step increments. So a batch is
a list of stretches of paths, and a path that has exited is in none of them and costs nothing.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import accumulate, pairwise

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.jets.autograd import gradient_of
from martnet_cli.paths.paths import Paths
from martnet_cli.problem.equation import Coefficients
from martnet_cli.problem.problem import Problem


@dataclass(frozen=True)
class Stretches:
    """Runs of `steps` steps from the states `first`.

    Each counts towards the one mean in `time`, or without it, each step towards its own time's.
    """

    first: Tensor
    steps: Tensor
    time: Tensor | None

    def split(self, most_states: int, most_steps: int) -> list["Stretches"]:
        """Parts of about `most_states` states. No stretch has over `most_steps` steps."""
        if len(self.first) * (most_steps + 1) <= most_states:
            return [self]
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
    order = random.permutation(len(paths.by_start[start]))
    own = paths.by_start[start][order if per_step else order[:size]]
    if not per_step:
        return Stretches(paths.first[own], paths.length[own] - 1, None)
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
class Visited:
    """The `states` of some stretches, one after another, with all that does not depend on u.

    A state that `leads` is followed by another of its stretch after a `duration`, and that step
    counts towards the mean at `time`.
    """

    at: Coefficients
    states: Tensor
    leads: Tensor
    duration: Tensor
    time: Tensor
    are_whole_paths: bool

    def __getitem__(self, rows: slice) -> "Visited":
        columns = (self.states[rows], self.leads[rows], self.duration[rows], self.time[rows])
        return Visited(self.at[rows], *columns, self.are_whole_paths)


def visited_by(batches: list[Stretches], paths: Paths, problem: Problem) -> list[Visited]:
    """The states of each batch. The equation's coefficients are found for all in one call."""
    first = torch.cat([batch.first for batch in batches])
    steps = torch.cat([batch.steps for batch in batches])
    times = [batch.time for batch in batches if batch.time is not None]
    owner, ends = torch.repeat_interleave(steps + 1), (steps + 1).cumsum(0)
    along = torch.arange(len(owner), device=owner.device) - (ends - steps - 1)[owner]
    states, time = first[owner] + along, torch.cat(times)[owner] if times else along
    at, duration = problem.equation.at(paths.x(states)), paths.duration[states]
    whole = Visited(at, states, along < steps[owner], duration, time, not times)
    lasts = [count - 1 for count in accumulate(len(batch.first) for batch in batches)]
    return [whole[begin:end] for begin, end in pairwise([0, *ends[lasts].tolist()])]


@dataclass(frozen=True)
class Increments:
    """Sums over stretches of u(end) - u(start) - integral of F dt + integral of (g - c*u) dL."""

    problem: Problem
    paths: Paths
    solution: Callable[[Tensor], Tensor]
    k: int
    times: int
    drift_in_paths: bool

    def visited(self, stretches: Stretches) -> Visited:
        return visited_by([stretches], self.paths, self.problem)[0]

    def needs_gradient(self, visited: Visited) -> bool:
        return self._moves_drift(visited.at) or self.problem.equation.nonlinear_in_gradient

    def sums(
        self, visited: Visited, eigenvalue: Tensor | None, u: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """The sum for each time, and the increments behind it. The caller may give `u` at the
        states, unless its gradient is needed."""
        at, gradient = visited.at, None
        if self.needs_gradient(visited):
            tracked, keep_graph = at.x.clone().requires_grad_(), torch.is_grad_enabled()
            with torch.enable_grad():
                u = self.solution(tracked)
                gradient = gradient_of(u, tracked, keep_graph)
        elif u is None:
            u = self.solution(at.x)
        integrand = self.problem.equation.integrand(at, u, gradient)
        if self._moves_drift(at) and gradient is not None:
            integrand = integrand - at.generator.transport(gradient)
        if eigenvalue is not None:
            integrand = integrand - eigenvalue * at.weight * u
        if self.k:
            integrand = (integrand + integrand.roll(-1)) / 2
        increment = u.roll(-1) - u - integrand * visited.duration
        if self.problem.boundary.reflects:
            increment = increment + self._local_time_term(visited.states).roll(-1)
        increment = torch.where(visited.leads, increment, 0)
        sums = at.x.new_zeros(self.times + max(self.k, 1)).index_add(0, visited.time, increment)
        if visited.are_whole_paths and self.k > 1:
            sums = sums.unfold(0, self.k, 1).sum(1)
        return sums[: self.times], increment.detach()

    def _moves_drift(self, at: Coefficients) -> bool:
        """Whether the paths lack the drift, so that the integrand has to take it."""
        return not self.drift_in_paths and at.generator.drift is not None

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
