"""The defect of the martingale from date to date, and what it says about a model along paths.

At a state, the defect d is the discounted mean of u at the next date, less the value of waiting C.
With the discounts D along a path, the model's exercise rule is worth

    u + the sum of D d until it stops,

which bounds the true u from one side. The dual bound (Rogers, 2002; Haugh and Kogan, 2004) is

    u + the best over dates of  D (g - u) + the sum over earlier dates of D (d + C - u).

Neither needs the model to be good, and noise in d only widens the second.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.methods.dated.transition import Transition
from martnet_cli.networks.dated import ON_DATE, Dated
from martnet_cli.problem.problem import Problem

NUMBERS_AT_ONCE = 400_000
"""Of the branches' coordinates. More would not fit the processor's cache."""
MAX_BRANCHES_AT_ONCE = 16_384


@dataclass(frozen=True)
class Gains:
    """What each path adds to u: under the model's `rule`, and in the `dual`."""

    rule: Tensor
    dual: Tensor


class Defects:
    def __init__(self, model: Dated, transition: Transition) -> None:
        self.model, self.transition = model, transition

    @staticmethod
    def to_judge(problem: Problem, model: Dated) -> "Defects":
        """With twice the steps of training, so that the bias of those shows."""
        return Defects(model, Transition(problem, finer=2))

    @torch.no_grad()
    def __call__(
        self, x: Tensor, date: Tensor, left: Tensor, waiting: Tensor, branches: int, random: Random
    ) -> Tensor:
        """At states in the periods of these dates, with so much time left."""
        at_once = min(MAX_BRANCHES_AT_ONCE, NUMBERS_AT_ONCE // x.shape[1])
        size = 1 + at_once // branches
        means = [
            self._mean(x[rows], date[rows], left[rows], waiting[rows], branches, random)
            for rows in (slice(first, first + size) for first in range(0, len(x), size))
        ]
        return torch.cat(means) - waiting

    def _mean(
        self, x: Tensor, date: Tensor, left: Tensor, near: Tensor, branches: int, random: Random
    ) -> Tensor:
        model, dates = self.model, (date - 1).repeat_interleave(branches)
        dt = (left - model.lefts[date - 1]).clamp_min(0)
        return self.transition.mean(
            lambda z: model.value(z, dates), x, left, dt, near, branches, random
        )

    @torch.no_grad()
    def along_paths(
        self,
        y: Tensor,
        branches: int,
        random: Random,
        dual: bool = False,
        normals: Tensor | None = None,
    ) -> Gains:
        """One path from each point of space and time. Without the `dual` it ends with the rule.
        `normals` are (points, dates, d), if they are not to be drawn."""
        model, side = self.model, self.model.side
        x, left = y[:, :-1], self.transition.time.left(y).clamp_min(0)
        date, share = model.period_of(left)
        waiting = model.within(x, date, share)
        may_stop = left >= model.lefts[date] - ON_DATE * model.lefts[-1]
        rule, summed, discount = (torch.full_like(left, own) for own in (0, 0, 1))
        best, going = torch.full_like(left, -torch.inf), torch.ones_like(may_stop)
        rows, seen = torch.arange(len(y), device=y.device), model.seen(x, date)
        while True:
            ahead = side * (seen.payoff - waiting)
            ahead = torch.where(may_stop & model.is_date[date], ahead, -torch.inf)
            best[rows] = best[rows].maximum(summed[rows] + discount * ahead.clamp_max(0))
            going[rows] &= ahead <= 0
            defect = self(x, date, left, waiting, branches, random)
            rule[rows] += going[rows] * discount * defect
            summed[rows] += discount * (side * defect - ahead.relu())
            dt = left - model.lefts[date - 1]
            z = random.normal(*x.shape) if normals is None else normals[rows, model.dates - date]
            reached = self.transition.step(x, left, dt, random, z)
            kept = (date > 1) & (reached.discount > 0) & (going[rows] | dual)
            if not kept.any():
                return Gains(rule, side * best.maximum(summed))
            rows, x, date = rows[kept], reached.x[kept], date[kept] - 1
            discount, left = (discount * reached.discount)[kept], model.lefts[date]
            seen, may_stop = model.seen(x, date), torch.ones_like(rows, dtype=torch.bool)
            waiting = model.waiting(seen, date)
