"""Running the control, or the stopping rule, that a solution implies.

If F is convex or concave in p = grad u, it is the least or the largest over controls of
(running cost) - (drift).p. The control that attains it at the model's p has the drift -dF/dp and
the running cost p.dF/dp - F. Its mean cost bounds u, whatever the model's error.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.formulas.operator import differentiate
from martnet_cli.methods.conditional.defect import Defect
from martnet_cli.networks.field import Field
from martnet_cli.networks.jet import draw_frame
from martnet_cli.paths.timed import Stage, stages
from martnet_cli.problem.problem import Problem


@dataclass(frozen=True)
class Outcomes:
    """Each path's `cost`, and with an obstacle its `dual` value."""

    cost: Tensor
    dual: Tensor | None


def no_reading(problem: Problem, y: Tensor, random: Random) -> str | None:
    """Why the equation is not that of a control or stopping problem, if it is not."""
    equation = problem.equation
    if equation.nonlinear_in_value:
        return "it is nonlinear in u itself, so a path's cost would depend on the solution"
    if equation.nonlinear_in_gradient and problem.horizon.obstacle:
        return "it has both a control and an obstacle, which may be a game"
    if equation.nonlinear_in_gradient and not curvature_sign(problem, y, random):
        return "it is neither convex nor concave in grad(u)"
    return None


def curvature_sign(problem: Problem, y: Tensor, random: Random) -> int:
    """1 if F is convex in the gradient, so that costs are minimised, -1 if concave, or else 0."""
    y = y[random.integers(len(y), 512)]
    at, sizes = problem.equation.at(y), 10 ** (6 * random.uniform(2, len(y), 1) - 3)
    first, second = sizes * random.normal(2, *y.shape) / problem.dim**0.5
    a, b, middle = (
        problem.equation.integrand(at, 0 * y[:, 0], p)
        for p in (first, second, (first + second) / 2)
    )
    bend = (a + b - 2 * middle).nan_to_num(0, 0, 0)
    bend = bend * (bend.abs() > 1e-9 * (a.abs() + b.abs()))
    return int(bend.min() >= 0) - int(bend.max() <= 0)


@torch.no_grad()
def run_policy(problem: Problem, model: Field, y: Tensor, steps: int, random: Random) -> Outcomes:
    """In `space` the sum of grad u . (each step's noise) is taken off each cost. Its mean is zero
    for any model, and it removes most of the variance.

    The dual value (Rogers, 2002) is the extreme over time of the discounted reward less a
    martingale. With the model's own, that is u + the extreme of (reward - u) + summed residual.
    """
    time, defect = problem.horizon, Defect(problem, model)
    cost, summed, discount = (torch.full_like(y[:, 0], own) for own in (0, 0, 1))
    going, best = torch.ones_like(cost, dtype=torch.bool), torch.full_like(cost, -torch.inf)

    for stage in stages(problem, y, steps, defect.motion, random):
        rows, at = stage.alive, problem.equation.at(stage.y)
        u, gradient, _ = differentiate(lambda z: model(z)[:, 0], stage.y)
        own, paying = discount[rows], going[rows]
        if time.obstacle:
            reward, residual = time.obstacle.scalar(stage.y), _residual(defect, stage.y, random)
            stops = paying & defect.with_obstacle(stage.y, u, residual)[1]
            cost[rows] += stops * own * reward
            going[rows] = paying = paying & ~stops
            # The best time to stop may lie within the last step, so a loss there is not counted.
            lately = (time.side * residual * (stage.span - stage.dt / 2).clamp_min(0)).relu()
            worth = time.side * (own * (reward - u) + summed[rows]) + own * lately
            best[rows] = best[rows].maximum(worth)
            summed[rows] += own * residual * stage.span
        steered = stage.generator.transport(gradient) - at.generator.transport(gradient)
        running = -problem.equation.integrand(at, 0 * u, gradient) - steered
        gain = own * running * stage.dt * stage.step.fraction
        if problem.domain.kind == "space":
            assert stage.generator.drift is not None
            gain -= own * (
                gradient * (stage.end - stage.y - stage.generator.drift * stage.dt[:, None])
            ).sum(1)
        own = own * (-at.rate * stage.dt * stage.step.fraction).exp()
        final, kept = _at_ends(problem, stage)
        cost[rows] += paying * (gain + own * final)
        discount[rows] = own * kept
        if time.obstacle and (ended := stage.step.exited | stage.last).any():
            left = own * (final - model.evaluate(stage.end)[:, 0]) + summed[rows]
            best[rows] = torch.where(ended, best[rows].maximum(time.side * left), best[rows])
    return Outcomes(cost, model.evaluate(y)[:, 0] + time.side * best if time.obstacle else None)


def _residual(defect: Defect, y: Tensor, random: Random) -> Tensor:
    frame = draw_frame(y.shape[1], y.shape[1] if y.shape[1] <= 32 else 16, random)
    return torch.cat([defect.free_residual(own, frame)[1] for own in y.split(defect.model.chunk)])


def _at_ends(problem: Problem, stage: Stage) -> tuple[Tensor, Tensor]:
    """What a step pays on the boundary and when the time is up, and the discount that it leaves."""
    paid, kept = torch.zeros_like(stage.dt), torch.ones_like(stage.dt)
    if stage.contacts:
        met, local_time = problem.boundary.at(stage.contacts), stage.step.local_time[stage.touched]
        paid[stage.touched] = met.value * torch.where(met.fixed, local_time == 0, local_time)
        kept[stage.touched] = torch.where(met.fixed, 1, (-met.rate * local_time).exp())
    if stage.last:
        paid += torch.where(stage.step.exited, 0, kept * problem.horizon.data.scalar(stage.end))
    return paid, kept
