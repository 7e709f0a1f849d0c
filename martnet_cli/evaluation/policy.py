"""Running the control, or the stopping rule, that a solution implies.

If F is convex or concave in p = grad u, it is the least or the largest over controls of
(running cost) - (drift).p. The control that attains it at the model's p has the drift -dF/dp and
the running cost p.dF/dp - F. Named controls have their own drift, diffusion, rate and cost. A
control's mean cost bounds u, whatever the model's error.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.jets.autograd import differentiate
from martnet_cli.jets.sketch import draw_frame
from martnet_cli.methods.conditional.defect import Defect
from martnet_cli.networks.model import Model
from martnet_cli.paths.step import Stepper
from martnet_cli.paths.timed import Stage, stages
from martnet_cli.problem.obstacle import with_obstacle
from martnet_cli.problem.problem import Problem
from martnet_cli.structure.scaling import find_scales

LIFETIMES, SPENT = 20, 1e-4
"""Steady paths end after so many usual lifetimes, or once their discounts are this small."""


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
    if equation.controls and equation.nonlinear_in_gradient:
        return "it has terms that are nonlinear in grad(u) beside its controls, which may be a game"
    side = problem.time.side if problem.time else 0
    if side and equation.is_steered and side != control_side(problem, y, random):
        return "its control and its stopping rule work against each other, as in a game"
    if equation.nonlinear_in_gradient and not curvature_sign(problem, y, random):
        return "it is neither convex nor concave in grad(u)"
    return None


def control_side(problem: Problem, y: Tensor, random: Random) -> int:
    """1 if the control maximises, and -1 if it minimises."""
    if (controls := problem.equation.controls) is None:
        return -curvature_sign(problem, y, random)
    return controls.sign * int((problem.equation.factor * controls.factor.scalar(y[:1])).sign())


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
def run_policy(problem: Problem, model: Model, y: Tensor, steps: int, random: Random) -> Outcomes:
    """In `space` the sum of grad u . (each step's noise) is taken off each cost. Its mean is zero
    for any model, and it removes most of the variance.

    The dual value (Rogers, 2002) is the extreme over time of the discounted reward less a
    martingale. With the model's own, that is u + the extreme of (reward - u) + summed residual.
    """
    time, defect = problem.horizon, Defect(problem, model)
    cost, summed, discount = (torch.full_like(y[:, 0], own) for own in (0, 0, 1))
    going, best = torch.ones_like(cost, dtype=torch.bool), torch.full_like(cost, -torch.inf)

    for stage in stages(problem, y, steps, defect.motion, random):
        rows, at = stage.alive, defect.equation.at(stage.y)
        u, gradient = differentiate(lambda z: model(z)[:, 0], stage.y)
        own, paying = discount[rows], going[rows]
        if time.obstacle:
            reward, residual = time.obstacle.scalar(stage.y), _residual(defect, stage.y, random)
            stops = paying & with_obstacle(defect.problem, stage.y, u, residual)[1]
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
        if problem.domain.kind == "space" and not problem.domain.bounded:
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
    if not time.obstacle or problem.equation.is_steered:  # a dual would have to search the controls
        return Outcomes(cost, None)
    return Outcomes(cost, model.evaluate(y)[:, 0] + time.side * best)


@torch.no_grad()
def run_until_exit(
    problem: Problem, model: Model, x: Tensor, steps: int, random: Random
) -> Outcomes:
    """For a steady problem, with so many steps in a usual lifetime. A path that is still going
    after `LIFETIMES` of them, or whose discount is spent, is paid the model's value."""
    defect = Defect(problem, model)
    stepper = Stepper(problem, find_scales(problem).time / steps, random)
    cost, rows = x.new_zeros(len(x)), torch.arange(len(x), device=x.device)
    discount = x.new_ones(len(x))
    for _ in range(LIFETIMES * steps):
        at, gradient = defect.equation.at(x), defect.gradient(x)
        generator = defect.equation.linearised(at, 0 * discount, gradient).generator
        step = stepper(x, generator)
        running = -defect.equation.integrand(at, 0 * discount, gradient)
        if gradient is not None:
            running -= generator.transport(gradient) - at.generator.transport(gradient)
        cost[rows] += discount * running * stepper.dt * step.fraction
        discount = discount * (-at.rate * stepper.dt * step.fraction).exp()
        if len(touched := (step.face >= 0).nonzero()[:, 0]):
            points = problem.domain.touch(step.x[touched], step.face[touched])[0]
            paid, kept = problem.boundary.at(points).on_contact(step.local_time[touched])
            cost[rows[touched]] += discount[touched] * paid
            discount[touched] *= kept
        rows, x, discount = (own[~step.exited] for own in (rows, step.x, discount))
        if not len(rows) or discount.max() < SPENT:
            break
    if len(rows):
        cost[rows] += discount * model.evaluate(x)[:, 0]
    return Outcomes(cost, None)


def _residual(defect: Defect, y: Tensor, random: Random) -> Tensor:
    frame = draw_frame(y.shape[1], y.shape[1] if y.shape[1] <= 32 else 16, random)
    return torch.cat([defect.free_residual(own, frame)[1] for own in y.split(defect.model.chunk)])


def _at_ends(problem: Problem, stage: Stage) -> tuple[Tensor, Tensor]:
    """What a step pays on the boundary and when the time is up, and the discount that it leaves."""
    paid, kept = torch.zeros_like(stage.dt), torch.ones_like(stage.dt)
    if stage.contacts:
        met, local_time = problem.boundary.at(stage.contacts), stage.step.local_time[stage.touched]
        paid[stage.touched], kept[stage.touched] = met.on_contact(local_time)
    if stage.last:
        paid += torch.where(stage.step.exited, 0, kept * problem.horizon.data.scalar(stage.end))
    return paid, kept
