"""The error of a problem with time at its one point, which is then taken off the answer."""

import math
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.estimate.equation import NoEstimateError
from martnet_cli.estimate.field import MIN_REPEATS, ErrorField
from martnet_cli.estimate.straying import Straying
from martnet_cli.estimate.walk import Guides
from martnet_cli.jets.autograd import differentiate, opaque
from martnet_cli.jets.noise import jet_of
from martnet_cli.methods.conditional.defect import Defect
from martnet_cli.methods.conditional.errors import may_stray

RARE_PATHS, RARE = 512, 0.1
"""So many stray, to look for what a point's own are too few to meet. They count where their
likelihood ratio is under this."""
RARE_NUMBERS = 6000
"""Their coordinates together, which keeps their cost down in high dimension."""
RARE_REACH, RARE_PERIOD = 2.0, 0.5
"""They stray so far, in this share of their time. Later a model is held by its given end."""


@dataclass(frozen=True)
class PointError:
    """The model's mean `error` at the point, and the `uncertainty` that is left in that."""

    error: float
    uncertainty: float


def at_point(field: ErrorField, with_rare: bool = True) -> PointError:
    """The uncertainty is two standard errors, the steps' bias, what linearising leaves out, and
    what rare paths may hold.

    The third is F's curvature in the gradient times the variance of the sums, which is the integral
    of the error's squared gradient, and for other nonlinear terms the error squared over u.
    """
    defect, time = field.equation, field.problem.horizon
    assert isinstance(defect, Defect)
    y = defect.starts(1, field.random).x
    sums = field.samples(y, field.effort.points * field.effort.repeats)[0]
    mean, deviation = float(sums.mean()), float(sums.std())
    steps = field.resolution.steps * time.length / field.clock.span
    left = 2 * deviation / math.sqrt(len(sums)) + (2 * abs(mean) + deviation / 4) / steps
    if not field.problem.equation.is_linear or time.obstacle:
        size = abs(float(defect.model.evaluate(y))) + abs(mean) + deviation + 1e-300
        left += (_curvature(defect, y, field.random) + 1 / size) * (deviation**2 + mean**2)
    if with_rare and may_stray(field.problem, defect.model) and field.effort.deadline.left() > 0:
        with suppress(NoEstimateError):
            left += _on_rare_paths(field, y)
    return PointError(mean, left)


def _on_rare_paths(field: ErrorField, y: Tensor) -> float:
    """A polynomial is far off just beyond the states that it was fitted to. One path in 100,000
    that gets there can hold ten times the error that all the others show."""
    dim = field.problem.dim
    count = min(RARE_PATHS, MIN_REPEATS + RARE_NUMBERS // dim)
    guides = Guides(straying=Straying(dim, RARE_REACH, RARE_PERIOD))
    walk = field.walk(y.repeat(count, 1), guides=guides)
    looks, residuals = walk.keeping_looks().run().looks()
    terms = (looks.time * residuals * (looks.ratio < RARE)).nan_to_num(0, 0, 0)
    sizes = y.new_zeros(count).index_add(0, looks.rows, terms).abs()
    return float(sizes.mean() + 2 * sizes.std() / math.sqrt(count))


def _curvature(defect: Defect, y: Tensor, random: Random) -> float:
    """From the residuals of the model with a slope added either way, and the controls for each."""
    if not defect.equation.is_steered:
        return 0.0
    gradient = differentiate(lambda z: defect.model(z)[:, 0], y)[1]
    move, residuals = (gradient.norm() + 1e-3) * random.directions(*y.shape), []
    for sign in (-1, 0, 1):

        def tilted(z: Tensor, slope: Tensor = sign * move) -> Tensor:
            return defect.model(z)[:, 0] + ((z - y) * slope).sum(1)

        at = (equation := defect.equation.under(tilted)).at(y)
        u, slope = differentiate(tilted, y)
        Lu = jet_of(partial(opaque, tilted), y, at.generator).Lf if equation.controls else 0.0
        residuals.append(Lu - equation.integrand(at, u, slope))
    bend = (residuals[0] + residuals[2] - 2 * residuals[1]).abs() / 2
    return float(bend / (defect.equation.generator(y).diffusion.along(move) + 1e-300))
