"""Paths under an obstacle g, which stop where it holds the model.

With the discount D, and the sum S of the residual so far, stopping a path is worth

    u + D (g - u) - S.

The model's rule gives a bound from one side. The best moment in hindsight gives the other
(Rogers, 2002). Where the obstacle holds u, waiting loses at a rate of the size of u. A path
that is found there could have stopped on its way in, so that loss is left out of S.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from martnet_cli.base.records import selected
from martnet_cli.estimate.tallies import Looks
from martnet_cli.estimate.walk import Walk
from martnet_cli.problem.obstacle import with_obstacle


class StoppedWalk(Walk):
    """It takes the residual at every state. Its `total` and its `looks` are those up to where the
    model's rule stops, so the mean of the total is the model less the value of that rule."""

    @torch.no_grad()
    def run(self, check: Callable[[], None] = lambda: None) -> Walk:
        zero = torch.zeros_like(self.total)
        self._at_stop, self._best = zero + torch.nan, zero - torch.inf
        self._look(zero, zero, zero)
        super().run(check)
        self._best = self._best.maximum(-self.problem.horizon.side * self.total)
        self.total = torch.where(self._at_stop.isnan(), self.total, self._at_stop)
        return self

    def _look(self, pace: Tensor, mean: Tensor, uniform: Tensor) -> None:
        live, time = self.live, self.problem.horizon
        assert time.obstacle is not None
        self.settle()
        looks = Looks.of(live, slice(None), pace, mean)
        residual, u = self._residuals(looks), self.equation.model.evaluate(live.y)[:, 0]
        gain = time.obstacle.scalar(live.y) - u
        # Near the given end, the residual may have too little time left to bring u to the obstacle.
        can_reach = -time.side * gain <= residual.abs() * time.left(live.y)
        held = with_obstacle(self.problem, live.y, u, residual)[1] & can_reach
        is_loss = held & (time.side * residual < 0)
        self.total[live.rows] -= looks.time * residual * ~is_loss
        worth = live.weight * gain - self.total[live.rows]
        self._best[live.rows] = self._best[live.rows].maximum(time.side * worth)
        waits = self._at_stop[live.rows].isnan()
        self._at_stop[live.rows[waits & held]] = -worth[waits & held]
        if self._seen is not None:
            self._seen.append((selected(looks, waits & ~held), residual[waits & ~held]))
        self._after_stopping(held)

    def _after_stopping(self, held: Tensor) -> None:
        self.live = selected(self.live, ~held)


class BracketWalk(StoppedWalk):
    """Its paths go on after the rule has stopped, to find the best moment in hindsight."""

    def _after_stopping(self, held: Tensor) -> None:
        pass

    def ends(self) -> Tensor:
        """(N, 2): what each path adds to u, for a lower and for an upper bound."""
        side = self.problem.horizon.side
        return torch.stack([-self.total, side * self._best][::side], 1)
