"""The Feynman-Kac functional of each path.

If L v = rate*v + source inside, v = value where paths exit, and dn(v) + c*v = value where they
reflect, then v at the start is the mean over paths of

    D(exit) value - integral of D source dt + integral of D value dL,

with the discount D = exp(-integral of rate dt - integral of c dL) and the local time L.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from martnet_cli.paths.paths import Paths
from martnet_cli.problem.problem import Problem


@dataclass(frozen=True)
class Functional:
    """`remaining` is the discount where a path was cut short, and zero if it exited."""

    value: Tensor
    remaining: Tensor


def solution_functional(problem: Problem, paths: Paths) -> Functional:
    """The functional whose mean is the solution of a linear problem, by the trapezoid rule."""
    at = [problem.equation.at(x) for x in paths.x().split(1 + 2**20 // problem.dim)]
    rate, source = torch.cat([part.rate for part in at]), torch.cat([part.source for part in at])
    duration = paths.duration
    lost = _trapezoid(rate, duration).roll(1)
    gained, contact_loss = torch.zeros_like(lost), torch.zeros_like(lost)
    if paths.domain.space.bounded:
        points, states = paths.contacts((paths.face >= 0).nonzero()[:, 0])
        met, local_time = problem.boundary.at(points), paths.local_time[states].double()
        exits = local_time == 0
        contact_loss[states] = loss = torch.where(met.fixed | exits, 0, met.rate * local_time)
        # The discount falls during the contact, which gives the factor (1 - exp(-loss))/loss.
        average = torch.where(loss.abs() < 1e-12, 1, -(-loss).expm1() / loss)
        gained[states] = met.value * torch.where(exits, 1, local_time * average * ~met.fixed)
    path = torch.repeat_interleave(paths.length)
    exponent = (lost + contact_loss).cumsum(0)
    exponent = exponent - exponent[paths.first][path]
    discount = (-exponent).exp()
    reached = (contact_loss - exponent).exp()
    # The source is integrated over time as a mean over surviving paths. Weighing it at the exit
    # would overrate a layer next to the boundary, where paths spend next to no time.
    source = source.index_fill(0, paths.last[paths.exited], 0)
    inside = _trapezoid(discount * source, (duration > 0).double() * paths.dt)
    parts = reached * gained - inside
    value = lost.new_zeros(len(paths)).index_add_(0, path, parts)
    return Functional(value, discount[paths.last] * ~paths.exited)


def _trapezoid(values: Tensor, duration: Tensor) -> Tensor:
    """The integral from each state to the next. A value that is not finite, as data singular on
    the boundary can be, counts as zero."""
    values = values.nan_to_num(0, 0, 0)
    return (values + values.roll(-1)) / 2 * duration
