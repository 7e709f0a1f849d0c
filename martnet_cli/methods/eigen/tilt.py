"""Where a non-self-adjoint operator's eigenvalue is decided.

The guided drift mu + A grad log u leads walkers to u times the left eigenfunction, and not to u^2.
In high dimension the two hardly overlap, and over u^2 a wrong eigenvalue can leave almost no
residual. The tilt is the logarithm of their ratio: a quadratic for the drift's linear fit, and a
line integral of what the fit leaves. It is exact for a drift that is linear or a gradient.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from numpy.polynomial.legendre import leggauss
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.jets.generator import Diffusion
from martnet_cli.methods.eigen.gaussian import Gaussian, regress
from martnet_cli.methods.eigen.mixing import mixing_diffusion
from martnet_cli.problem.natural import is_definite
from martnet_cli.problem.problem import Problem


@dataclass(frozen=True)
class Tilt:
    """`rest` is the gradient of the part that is not quadratic. That part levels off at `reach`,
    so that walkers stay confined where the drift outruns the model's tails."""

    center: Tensor
    slope: Tensor
    curvature: Tensor
    reach: Tensor
    rest: Callable[[Tensor], Tensor] | None

    def __call__(self, x: Tensor) -> Tensor:
        offset = x - self.center
        value = ((self.slope + offset @ self.curvature / 2) * offset).sum(1)
        if self.rest is None:
            return value
        end = offset.clamp(-self.reach, self.reach)
        fixed = end.detach()
        mean = sum(weight * self.rest(self.center + node * fixed) for node, weight in _RULE)
        return value + (mean * fixed + self.rest(self.center + fixed) * (end - fixed)).sum(1)


_RULE = [((float(t) + 1) / 2, float(w) / 2) for t, w in zip(*leggauss(4), strict=True)]


def find_tilt(
    problem: Problem, gaussian: Gaussian | None, reach: Tensor, random: Random
) -> Tilt | None:
    if problem.domain.kind == "torus":
        return None
    count, equation = max(2 * problem.dim + 64, 2048), problem.equation
    if gaussian:
        center = gaussian.center
        x = center + random.normal(count, problem.dim) @ gaussian.root()
    else:
        center, x = problem.region.deepest, problem.region.uniform(count, random)

    def drift(y: Tensor) -> Tensor:
        own = equation.generator(y).drift
        return (0 if own is None else own) - equation.diffusion_divergence(y) / 2

    mean, flow, linear = regress(drift(x), x - x.mean(0))
    push, diffusion = (
        mean + flow @ (center - x.mean(0)),
        equation.generator(x).diffusion.matrix().mean(0),
    )
    inverse = 2 * torch.linalg.inv(mixing_diffusion(problem, x).matrix()[0])
    # Where noise comes through the drift, the drift is no gradient of anything.
    linear = linear or not is_definite(Diffusion(diffusion[None], problem.dim))
    rest = None if linear else lambda y: (drift(y) - push - (y - center) @ flow.T) @ inverse
    if gaussian is None:
        curvature = inverse @ flow
        return Tilt(center, inverse @ push, (curvature + curvature.T) / 2, 2 * reach, rest)
    from scipy.linalg import solve_continuous_lyapunov  # slow to import, and seldom needed

    guided = flow - diffusion @ gaussian.precision
    if torch.linalg.eigvals(guided).real.max() >= 0:
        return None
    covariance = x.new_tensor(
        solve_continuous_lyapunov(guided.cpu().numpy(), -diffusion.cpu().numpy())
    )
    precision = torch.linalg.inv((covariance + covariance.T) / 2)
    slope = -precision @ torch.linalg.solve(guided, push)
    return Tilt(center, slope, 2 * gaussian.precision - precision, reach, rest)
