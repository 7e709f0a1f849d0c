"""Refusing problems that make no sense, before any work is done on them."""

from torch import Tensor

from martnet_cli.base.errors import InputError, show_point
from martnet_cli.base.random import Random
from martnet_cli.problem.equation import Coefficients
from martnet_cli.problem.jumps import check_jumps
from martnet_cli.problem.problem import Problem
from martnet_cli.problem.traits import boundary_survey, sample_count


def validate(problem: Problem) -> None:
    count = sample_count(problem, 128 if problem.equation.manufactured else 2048)
    x = problem.region.mixture(count, Random(problem.device, "validate"))
    at = problem.equation.at(x)
    _check_equation(problem, at)
    check_jumps(problem, x[:128])
    if problem.domain.bounded:
        _check_boundary(problem)
        _check_divisor(problem)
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
    _refuse(
        (at.source != 0) & problem.is_density, x,
        "normalize: a stationary density has no source, and this equation has one at {x}. Remove "
        "the term without u, or this key.",
    )  # fmt: skip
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


def _check_divisor(problem: Problem) -> None:
    """Where u is given, a diffusion that depends on it has to keep one sign."""
    points = boundary_survey(problem)
    met = problem.boundary.at(points)
    x, u = points.x[met.fixed], met.value[met.fixed]
    if len(x) and (fault := lost_ellipticity(problem, x, u, 0.0)):
        raise InputError(f"equation: it is not elliptic {fault}. Keep that away from zero.")


def lost_ellipticity(problem: Problem, x: Tensor, u: Tensor, share: float) -> str | None:
    """Where a diffusion that depends on u is least, if that is within a share of its largest."""
    if problem.equation.divisor is None:
        return None
    values = problem.equation.divisor.scalar(x, {"u": u}).nan_to_num(0)
    sizes = values * values.median().sign()
    if sizes.min() > share * sizes.max():
        return None
    row = sizes.argmin()
    return (
        f"at x = {show_point(x[row])}, where u = {float(u[row]):.4g} and the second-order "
        f"coefficient is {float(sizes[row]):.2g}"
    )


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
            own & (conditions.fixed | (conditions.value != 0)) & problem.is_density, points.x,
            f"{entry.key}: a stationary density needs no flux through the boundary, as in "
            "D*dn(u) - dot(b, n)*u = 0.",
        )  # fmt: skip
        _refuse(
            own & (conditions.value != 0) & problem.is_eigen, points.x,
            f"{entry.key}: an eigenproblem's conditions must have 0 on the right, as in u = 0.",
        )  # fmt: skip
