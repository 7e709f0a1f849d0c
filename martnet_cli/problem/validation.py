"""Refusing problems that make no sense, before any work is done on them."""

import torch
from torch import Tensor

from martnet_cli.base.errors import InputError, show_point
from martnet_cli.base.random import Random
from martnet_cli.problem.callables import UserFunction
from martnet_cli.problem.equation import Coefficients
from martnet_cli.problem.problem import Problem
from martnet_cli.problem.traits import boundary_survey, sample_count


def validate(problem: Problem) -> None:
    count = sample_count(problem, 128 if problem.equation.manufactured else 2048)
    x = problem.region.mixture(count, Random(problem.device, "validate"))
    at = problem.equation.at(x)
    _check_equation(problem, at)
    _check_continuity(problem, x[:128])
    if problem.domain.bounded:
        _check_boundary(problem)
    if problem.exact is not None:
        problem.exact.scalar(x)


def _refuse(bad: Tensor, x: Tensor, message: str) -> None:
    if len(rows := bad.nonzero()):
        raise InputError(message.replace("{x}", f"x = {show_point(x[rows[0, 0]])}"))


def _check_equation(problem: Problem, at: Coefficients) -> None:
    x, generator = at.x, at.generator
    everything = at.rate + at.source + at.weight + generator.diffusion.diagonal().sum(1)
    _refuse(
        ~(everything + generator.transport(x.new_ones(1, problem.dim))).isfinite(), x,
        "equation: it is not finite at {x}. Look for an overflow, a division by zero, or log or "
        "sqrt of a negative number.",
    )  # fmt: skip
    spectrum = generator.diffusion[:256].eigenvalues()
    if generator.diffusion.value.ndim < 3:
        spectrum = generator.diffusion.diagonal()
    _refuse(
        spectrum.amin(1) <= 1e-13 * spectrum.abs().amax(1), x,
        "equation: it is not elliptic at {x}. The second-order coefficients must form a definite "
        "matrix, of the same sign everywhere in the domain.",
    )  # fmt: skip
    problem.equation.nonlinear(at, x.new_ones(len(x)), x)
    if problem.is_eigen:
        _refuse(
            at.source != 0, x,
            "equation: an eigenproblem may have no term without u. Multiply that term by u, or "
            "if lam is meant as a given number, call it something else.",
        )  # fmt: skip
        _refuse(
            at.weight <= 0, x,
            "equation: the factor of lam*u is zero or has the wrong sign at {x}, so there is no "
            "lowest eigenvalue. Write it with the signs of -laplace(u) = lam*u.",
        )  # fmt: skip


def _check_continuity(problem: Problem, x: Tensor) -> None:
    """A formula shows a jump inside div by its tests, and a callable only by its values.

    Chords are halved towards the larger change, which dwindles unless it is a jump.
    """
    for term in problem.equation.second_order:
        fields = [term.inner.scope.fields[name] for name in term.inner.needs]
        if not (term.divergence and any(isinstance(own, UserFunction) for own in fields)):
            continue
        ends = torch.stack([x, x.roll(1, 0)])
        for _ in range(40):
            three = torch.stack([ends[0], ends.mean(0), ends[1]])
            values = term.inner(three.flatten(0, 1)).reshape(3, len(x), -1)
            changes = values.diff(dim=0).abs().amax(2)
            ends = torch.where((changes[0] > changes[1])[:, None], three[:2], three[1:])
        jumps = changes.amax(0) > 1e-6 * values.abs().amax((0, 2))
        _refuse(
            jumps & problem.domain.inside(ends[0]), ends[0],
            "equation: k in div(k*grad(u)) jumps at {x}, and paths would not feel the interface. "
            "Smooth the step with tanh.",
        )  # fmt: skip


def _check_boundary(problem: Problem) -> None:
    points = boundary_survey(problem)
    chosen = problem.boundary.select(points, otherwise=-1)
    _refuse(
        chosen < 0, points.x,
        "boundary: some of it has no condition, as at {x}. End the list with an entry that has "
        "neither `part` nor `where`.",
    )  # fmt: skip
    conditions = problem.boundary.at(points)
    for index, entry in enumerate(problem.boundary.entries):
        own = chosen == index
        if not own.any():
            cause = "earlier entries take all of it" if entry.selects(points).any() else (
                "no point of the boundary matches it")  # fmt: skip
            raise InputError(f"{entry.key}: it selects nothing, as {cause}. Correct or remove it.")
        _refuse(
            own & ~(conditions.value + conditions.rate).isfinite(), points.x,
            f"{entry.key}: the condition is not finite at {{x}}. Look for a division by zero, or "
            "log or sqrt of a negative number.",
        )  # fmt: skip
        _refuse(
            own & (conditions.value != 0) & problem.is_eigen, points.x,
            f"{entry.key}: an eigenproblem's conditions must have 0 on the right, as in u = 0.",
        )  # fmt: skip
