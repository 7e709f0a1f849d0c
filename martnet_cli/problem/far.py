"""The equation far out in open space, where a steady solution tends to 0."""

import torch
from torch import Tensor

from martnet_cli.base.errors import InputError
from martnet_cli.base.random import Random
from martnet_cli.problem.equation import Coefficients
from martnet_cli.problem.interfaces import find_interfaces
from martnet_cli.problem.problem import Problem

FAR, FURTHER = 30.0, 4.0
"""The equation is read at this multiple of the ball around the bodies, and so much further."""
FALLING = 0.7
"""What pushes u from 0 has to fall to this share between the two."""
_CLOSE = "Close the domain far away, with a condition there."


def far_points(problem: Problem, distance: float) -> Tensor:
    near = problem.domain.near
    assert near is not None
    ways = Random(problem.device, "far").directions(256, problem.dim)
    return near.center + distance * near.radius * ways


def far_coefficients(problem: Problem, distance: float = FAR) -> Coefficients:
    """About u = 0."""
    equation, x = problem.equation, far_points(problem, distance)
    at = equation.at(x)
    return at if equation.is_linear else equation.linearised(at, 0 * x[:, 0], 0 * x)


def check_far(problem: Problem) -> None:
    """Raise unless the equation has one solution that tends to 0."""
    equation, at = problem.equation, far_coefficients(problem)
    if equation.controls or find_interfaces(problem):
        what = "`controls`" if equation.controls else "a coefficient that jumps"
        raise InputError(f"domain: a steady problem in open space cannot have {what}. {_CLOSE}")
    sizes = at.generator.diffusion.eigenvalues()
    if not (at.rate.isfinite().all() and sizes.isfinite().all() and (sizes > 0).all()):
        raise InputError(f"equation: far from the bodies it is not finite and elliptic. {_CLOSE}")
    pushes = []
    for distance in (FAR, FAR * FURTHER):
        x = far_points(problem, distance)
        own, rate = equation.at(x), far_coefficients(problem, distance).rate
        diffusion = own.generator.diffusion.diagonal().mean(1)
        stiffness = rate.relu() + diffusion / (distance * problem.domain.size) ** 2
        pushes.append(float((equation.integrand(own, 0 * x[:, 0], 0 * x) / stiffness).abs().max()))
    if not pushes[1] <= FALLING * pushes[0]:
        raise InputError(
            "equation: in open space u tends to 0, and its source does not fade fast enough for "
            "that. Solve for the difference between u and its value far away."
        )
    screening = at.rate / sizes.mean(1) * (FAR * problem.domain.size) ** 2
    if (screening < -1).any():
        raise InputError(
            "equation: far away it has waves, and u tending to 0 does not determine whether they "
            f"come or go. {_CLOSE}"
        )
    if problem.dim < 3 and not torch.all(at.rate > 0):
        raise InputError(
            f"domain: in {problem.dim} dimension(s) and without screening, the behaviour far away "
            "is not determined: u need not tend to 0, and may grow without bound. Add a term in "
            f"u. Or c{_CLOSE[1:]}"
        )
