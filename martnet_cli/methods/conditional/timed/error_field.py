"""The error of a model with time: its defect, summed along paths until the time is up."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.formulas.operator import Generator
from martnet_cli.methods.conditional.defect import Defect
from martnet_cli.methods.conditional.error_field import Effort, ErrorField, NoEstimateError
from martnet_cli.networks.field import Field
from martnet_cli.networks.jet import draw_frame
from martnet_cli.paths.timed import Stage, stages, step_count
from martnet_cli.problem.problem import Problem

STEPS, STEERED_STEPS, LOOKS = 32, 64, 12
"""Of a path, of one that follows a control, and the places on it where the residual is taken."""
LARGEST_DISCOUNT = 1e6
NUMBERS_AT_ONCE = 2_000_000


def timed_effort(steps: int, problem: Problem) -> Effort:
    """In proportion to the training that went before."""
    paths: float = min(3072 if problem.horizon.point is None else 8192, 1024 + steps)
    paths *= min(1.0, (20 / problem.dim) ** 0.5)
    paths /= 3 if problem.horizon.obstacle else 2 if problem.equation.nonlinear_in_gradient else 1
    points = 128 if paths > 2000 else 32
    return Effort(points, max(2, int(paths / points)), 0, 0, 0, 1 << 30, rounds=2)


@dataclass(frozen=True)
class PointError:
    """The model's mean `error` at the point, and the `uncertainty` that is left in that."""

    error: float
    uncertainty: float


class TimedErrorField(ErrorField):
    def __init__(self, problem: Problem, model: Field, effort: Effort, random: Random) -> None:
        self.problem, self.effort, self.random = problem, effort, random
        self.defect, self.floating, self.steps_taken = Defect(problem, model), False, 0
        steered = problem.equation.nonlinear_in_gradient
        self.steps = step_count(
            problem, STEERED_STEPS if steered or problem.horizon.obstacle else STEPS
        )
        self.share = 1.0 if problem.horizon.obstacle else min(1.0, LOOKS * (1 + steered) / STEPS)

    def points(self, count: int) -> Tensor:
        time = self.problem.horizon
        return time.at(time.draw(count, self.random), time.length)

    def _weighted_points(self, count: int) -> tuple[Tensor, Tensor]:
        time = self.problem.horizon
        x, weights = time.with_tails(count, self.random)
        return time.at(x, time.length), weights

    def at_point(self) -> PointError:
        """The uncertainty is two standard errors, the steps' bias, and what linearising leaves out.

        That is F's curvature in the gradient times the variance of the sums, which is the integral
        of the error's squared gradient, and for other nonlinear terms the error squared over u.
        """
        y = self.points(1)
        sums = self.samples(y, self.effort.points * self.effort.repeats)[0]
        mean, deviation = float(sums.mean()), float(sums.std())
        left = 2 * deviation / math.sqrt(len(sums)) + (2 * abs(mean) + deviation / 4) / self.steps
        if not self.problem.equation.is_linear or self.problem.horizon.obstacle:
            size = abs(float(self.defect.model.evaluate(y))) + abs(mean) + deviation + 1e-300
            left += (self._curvature(y) + 1 / size) * (deviation**2 + mean**2)
        return PointError(mean, left)

    def _curvature(self, y: Tensor) -> float:
        equation, gradient = self.problem.equation, self.defect.gradient(y)
        if gradient is None:
            return 0.0
        at, u = equation.at(y), self.defect.model.evaluate(y)[:, 0]
        move = (gradient.norm() + 1e-3) * self.random.directions(*y.shape)
        values = [equation.integrand(at, u, gradient + own * move) for own in (-1, 0, 1)]
        bend = (values[0] + values[2] - 2 * values[1]).abs() / 2
        return float(bend / at.generator.diffusion.along(move))

    def samples(self, points: Tensor, repeats: int) -> Tensor:
        y = points.repeat_interleave(repeats, 0)
        total = torch.cat([self._sums(part) for part in y.split(1 + NUMBERS_AT_ONCE // y.shape[1])])
        if not total.isfinite().all():
            raise NoEstimateError("the residual is not finite everywhere")
        return total.view(len(points), -1)

    @torch.no_grad()
    def _sums(self, y: Tensor) -> Tensor:
        total, discount, model = (
            torch.zeros_like(y[:, 0]),
            torch.ones_like(y[:, 0]),
            self.defect.model,
        )
        for stage in stages(self.problem, y, self.steps, self._generator, self.random):
            source, rate = self._inside(stage)
            own = discount[stage.alive]
            gain, own = -own * stage.span * source, own * (-rate * stage.dt).exp()
            if stage.contacts:
                met, rows = self.defect.misfit(stage.contacts), stage.touched
                local_time = stage.step.local_time[rows]
                gain[rows] += (
                    own[rows] * met.value * torch.where(met.fixed, local_time == 0, local_time)
                )
                own[rows] *= torch.where(met.fixed, 1, (-met.rate * local_time).exp())
            if stage.last:
                misfit = model.evaluate(stage.end)[:, 0] - self.problem.horizon.data.scalar(
                    stage.end
                )
                gain += torch.where(stage.step.exited, 0, own * misfit)
            total[stage.alive] += gain
            discount[stage.alive] = own
        if discount.max() > LARGEST_DISCOUNT:
            raise NoEstimateError("the term in u makes errors grow a millionfold along paths")
        return total

    def _inside(self, stage: Stage) -> tuple[Tensor, Tensor]:
        """The residual at a share of the states, weighted to make up for it, and the rate."""
        defect, y, dim = self.defect, stage.y, self.problem.dim
        source, rate = torch.zeros_like(y[:, 0]), defect.rate(y)
        for rows in (
            (self.random.uniform(len(y)) < self.share).nonzero()[:, 0].split(defect.model.chunk)
        ):
            if len(rows):
                frame = draw_frame(dim + 1, dim + 1 if dim <= 24 else 12, self.random)
                own, held = defect.held_residual(y[rows], frame)
                source[rows], rate[rows] = (
                    own / self.share,
                    torch.where(held, defect.stiffness, rate[rows]),
                )
        return source, rate

    def _generator(self, x: Tensor) -> Generator:
        if self.problem.equation.nonlinear_in_gradient:
            return self.defect.linearised(x).generator
        return self.problem.equation.generator(x)
