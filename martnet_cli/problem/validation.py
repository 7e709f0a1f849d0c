"""Refusing problems that make no sense, before any work is done on them."""

import torch
from torch import Tensor

from martnet_cli.base.errors import InputError
from martnet_cli.base.random import Random
from martnet_cli.problem.boundary import faces_named
from martnet_cli.problem.control_checks import check_controls
from martnet_cli.problem.equation import Coefficients
from martnet_cli.problem.events import find_events
from martnet_cli.problem.far import check_far
from martnet_cli.problem.jump_checks import check_jumps
from martnet_cli.problem.problem import Problem
from martnet_cli.problem.timed_equation import TimedEquation
from martnet_cli.problem.traits import boundary_survey, is_floating, sample_count


def validate(problem: Problem) -> None:
    count = sample_count(problem, 128 if problem.equation.manufactured else 2048)
    x = problem.region.mixture(count, Random(problem.device, "validate"))
    if problem.equation.controls:
        check_controls(problem, x[:256])
    if problem.time:
        _check_time(problem, x)
        find_events(problem)  # which refuses an instant
    else:
        _check_equation(problem, problem.equation.at(x))
    check_jumps(problem, x[:128])
    if problem.domain.near and not problem.time:
        check_far(problem)
    if problem.domain.bounded:
        _check_boundary(problem)
        _check_divisor(problem)
    if problem.coordinates.ranges and is_floating(problem):
        raise InputError(
            "parameters: u is fixed only up to a constant, which would be another for each of "
            "their values. Fix u on a part of the boundary, or sweep them with -m."
        )
    if problem.exact is not None:
        problem.exact.scalar(x)


def _refuse(problem: Problem, bad: Tensor, x: Tensor, message: str) -> None:
    if len(rows := bad.nonzero()):
        raise InputError(message.replace("{x}", problem.coordinates.show(x[rows[0, 0]])))


def check_ellipticity(problem: Problem, x: Tensor, allowed: float = 0.0) -> None:
    """At all but this share of the points, under all extreme controls."""
    for equation in problem.equation.at_extremes():
        diffusion = equation.own_diffusion(x)
        is_matrix = diffusion.value.ndim == 3
        spectrum = diffusion[:256].eigenvalues() if is_matrix else diffusion.diagonal()
        bad = ~(spectrum.amin(1) >= -1e-12 * spectrum.abs().amax(1))
        if equation.policy is None and not spectrum.any():
            bad = ~bad
        if bad.double().mean() > allowed:
            _refuse(
                problem, bad, x,
                "equation: it is not elliptic at {x}, where paths go. The second-order "
                "coefficients must form a definite or semi-definite matrix of one sign.",
            )  # fmt: skip


def _check_time(problem: Problem, x: Tensor) -> None:
    time, equation = problem.horizon, problem.equation
    assert isinstance(equation, TimedEquation)
    y = time.at(x, time.length * Random(problem.device, "times").uniform(len(x)))
    check_ellipticity(problem, y)
    other = "initial" if time.key == "terminal" else "terminal"
    _refuse(
        problem, ~(equation.factor * equation.capacity.scalar(y) * time.direction > 0), x,
        f"{time.key}: this is the unstable direction of time for the equation's signs, at {{x}}. "
        f"It would undo diffusion, which has no stable solution. Use `{other}`, or turn the sign "
        "of dt(u): dt(u) = laplace(u) takes `initial`, and dt(u) + laplace(u) = 0 takes "
        "`terminal`.",
    )  # fmt: skip
    at, end = equation.at(y), time.at(x, 0.0)
    data = time.data.scalar(end)
    _refuse(problem, ~data.isfinite(), x, f"{time.key}: it is not finite at {{x}}.")
    everything = at.rate + at.source + at.generator.transport(torch.ones_like(y))
    _refuse(problem, ~everything.isfinite(), x, "equation: it is not finite at {x}.")
    equation.nonlinear(at, data, torch.zeros_like(y))
    ends_at_date = time.exercise and time.exercise.lefts[0] == 0
    if payoff := time.exercise.payoff if time.exercise and ends_at_date else time.obstacle:
        _refuse(
            problem, ~(time.side * (data - payoff.scalar(end)) >= -1e-9 * data.abs().max()), x,
            f"obstacle: the {time.key} value is on its wrong side at {{x}}. Make them agree.",
        )  # fmt: skip


def _check_equation(problem: Problem, at: Coefficients) -> None:
    x, generator = at.x, at.generator
    everything = at.rate + at.source + at.weight + generator.diffusion.diagonal().sum(1)
    _refuse(
        problem, ~(everything + generator.transport(x.new_ones(1, problem.dim))).isfinite(), x,
        "equation: it is not finite at {x}. Look for an overflow, a division by zero, or log or "
        "sqrt of a negative number.",
    )  # fmt: skip
    check_ellipticity(problem, x)
    problem.equation.nonlinear(at, x.new_ones(len(x)), x)
    _refuse(
        problem, (at.source != 0) & problem.is_density, x,
        "normalize: a stationary density has no source, and this equation has one at {x}. Remove "
        "the term without u, or this key.",
    )  # fmt: skip
    if problem.is_eigen:
        at_zero = at.source + problem.equation.nonlinear(at, 0 * at.source, None)
        _refuse(
            problem, at_zero.nan_to_num(0) != 0, x,
            "equation: an eigenproblem may have no term without u. Multiply that term by u, or "
            "if lam is meant as a given number, call it something else.",
        )  # fmt: skip
        _refuse(
            problem, at.weight <= 0, x,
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
        f"at {problem.coordinates.show(x[row])}, where u = {float(u[row]):.4g} and the "
        f"second-order coefficient is {float(sizes[row]):.2g}"
    )


def _check_boundary(problem: Problem) -> None:
    points = boundary_survey(problem)
    chosen = problem.boundary.select(points, otherwise=-1)
    missing = chosen < 0
    if problem.boundary.silent_points:
        missing &= ~problem.boundary.silent_points(points)
    if missing.any():
        listed = faces_named(problem.domain, points.face[missing].unique().tolist())
        remedy = "End the list with an entry that has neither `part` nor `where`."
        if not problem.boundary.entries:
            remedy = "Add one, such as `boundary: u = 0`."
        _refuse(
            problem, missing, points.x,
            f"boundary: some of it has no condition: {listed}, as at {{x}}. {remedy}",
        )  # fmt: skip
    conditions = problem.boundary.at(points)
    for index, entry in enumerate(problem.boundary.entries):
        own = chosen == index
        if not own.any() and entry.faces[problem.unheeded].any():
            continue
        if not own.any():
            cause = "earlier entries take all of it" if entry.selects(points).any() else (
                "no point of the boundary matches it")  # fmt: skip
            raise InputError(f"{entry.key}: it selects nothing, as {cause}. Correct or remove it.")
        for axis in entry.axes:
            _refuse(
                problem, own & (points.normal[:, axis].abs() < 1 - 1e-9), points.x,
                f"{entry.key}: it has a derivative along {problem.coordinates.labels[axis]}, and "
                "the boundary at {x} does not lie across that axis. Use dn(u).",
            )  # fmt: skip
        _refuse(
            problem, own & ~(conditions.value + conditions.rate).isfinite(), points.x,
            f"{entry.key}: the condition is not finite at {{x}}. Look for a division by zero, or "
            "log or sqrt of a negative number.",
        )  # fmt: skip
        lets_through = conditions.fixed | (conditions.value != 0)
        _refuse(
            problem, own & lets_through & problem.is_density, points.x,
            f"{entry.key}: a stationary density needs no flux through the boundary, as in "
            "D*dn(u) - dot(b, n)*u = 0.",
        )  # fmt: skip
        _refuse(
            problem, own & (conditions.value != 0) & problem.is_eigen, points.x,
            f"{entry.key}: an eigenproblem's conditions must have 0 on the right, as in u = 0.",
        )  # fmt: skip
