"""Refining paths under an obstacle g, which give a bracket.

With the discount D, and the sum S of the defect so far, stopping a path is worth

    u + D (g - u) - S.

The model's rule gives the bound from one side. The best moment in hindsight gives the other
(Rogers, 2002). Where the obstacle holds u, waiting loses at a rate of the size of u. A path
that is found there could have stopped on its way in, so that loss is left out of S.
"""

import torch
from torch import Tensor

from martnet_cli.methods.conditional.conditions import with_obstacle
from martnet_cli.refining.walk import Looks, Walk, residual_at
from martnet_cli.refining.watch import Check


class StoppedWalk(Walk):
    """It takes the residual at every state, and has it in `total`. Its `looks` are before the rule
    stops. After `run`, `rule` and `dual` hold what each path adds to u."""

    @torch.no_grad()
    def run(self, check: Check) -> None:
        side, zero = self.problem.horizon.side, torch.zeros_like(self.total)
        self.rule, self.best = zero + torch.nan, zero - torch.inf
        self._look(self.live.y, zero, zero, zero)
        super().run(check)
        self.rule = torch.where(self.rule.isnan(), -self.total, self.rule)
        self.dual = side * self.best.maximum(-side * self.total)

    def _look(self, start: Tensor, pace: Tensor, mean: Tensor, uniform: Tensor) -> None:
        live, time = self.live, self.problem.horizon
        assert time.obstacle is not None
        self.settle()
        u, residual = residual_at(self.defect, live.y)
        held = with_obstacle(self.defect.problem, live.y, u, residual)[1]
        is_loss = held & (time.side * residual < 0)
        self.total[live.rows] -= live.weight * mean * residual * ~is_loss
        worth = live.weight * (time.obstacle.scalar(live.y) - u) - self.total[live.rows]
        self.best[live.rows] = self.best[live.rows].maximum(time.side * worth)
        waits = self.rule[live.rows].isnan()
        stops = waits & held
        self.rule[live.rows[stops]] = worth[stops]
        own = (live.rows, start, live.y, pace, live.weight * mean)
        self.looks.append(Looks(*(part[waits & ~stops] for part in own)))
