"""What linearising a nonlinear equation leaves out of the correction.

That is the sum along paths of Q(e), the part of the equation that is of the second order in the
error e. The paths tell how large e is. By Ito's isometry, the mean square M of their sums is about

    e^2 + the integral of |sigma grad e|^2 dt.

So Q is probed with a value of sqrt(M), and a slope whose integral over a path's time T is M. The
probes are finite, so they see the kinks of max and abs, and controls that switch.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.jets.autograd import differentiate
from martnet_cli.methods.conditional.defect import Defect

SAFETY = 2.0
"""The error's slope tends to be steepest where the equation bends most."""


@dataclass(frozen=True)
class Remainder:
    """`square` is M, and `time` is T, of a usual path."""

    defect: Defect
    square: float
    time: float

    def __call__(self, y: Tensor, residual: Tensor, random: Random) -> Tensor:
        """|Q| at states that have this `residual`."""
        equation, dim, size = self.defect.equation, self.defect.problem.dim, math.sqrt(self.square)
        at = equation.at(y)
        spread = at.generator.diffusion.diagonal().sqrt()
        way = random.normal(*y.shape) * torch.where(spread > 1e-6 * spread.max(), 1 / spread, 0)
        way = way / (at.generator.diffusion.along(way).sqrt()[:, None] + 1e-300)
        value, slope = size * random.signs(len(y)), size / math.sqrt(self.time) * way
        u, gradient = differentiate(self._model, y)
        below, middle, above = (
            equation.nonlinear(at, u + sign * value, gradient + sign * slope) for sign in (-1, 0, 1)
        )
        found = (y.new_zeros(len(y)) + (below + above) / 2 - middle).abs()
        if controls := equation.controls:
            # The equation itself gives the size of the error's curvature.
            curve = 2 * (residual.abs() + size / self.time)
            hessian = curve[:, None, None] * way[:, :dim, None] * way[:, None, :dim]
            changes = {"u": value, "grad(u)": slope[:, :dim], "hessian(u)": hessian}
            changes["laplace(u)"] = hessian.diagonal(dim1=1, dim2=2).sum(1)
            factor = equation.factor * at.pace * controls.factor.scalar(y)
            found = found + (factor * controls.regret(self._model, y, changes)).abs()
        return SAFETY * found.nan_to_num(0)

    def _model(self, y: Tensor) -> Tensor:
        values: Tensor = self.defect.model(y)
        return values[:, 0]
