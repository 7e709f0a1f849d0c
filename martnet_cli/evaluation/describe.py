"""How a problem was understood, in words."""

from torch import Tensor

from martnet_cli.base.coordinates import CoordinateNames
from martnet_cli.base.errors import show_point
from martnet_cli.base.progress import stage
from martnet_cli.base.random import Random
from martnet_cli.geometry.box import OpenBox
from martnet_cli.geometry.mesh import Mesh
from martnet_cli.paths.scales import exit_time
from martnet_cli.problem.boundary import faces_named
from martnet_cli.problem.interfaces import draw_crossings, find_interfaces
from martnet_cli.problem.problem import Problem
from martnet_cli.problem.traits import (
    boundary_survey,
    is_floating,
    is_homogeneous,
    is_self_adjoint,
    sample_count,
)
from martnet_cli.structure.spots import find_spots
from martnet_cli.structure.structure import counted

FLOATING_NOTE = "The problem fixes u only up to a constant, so it is solved with mean zero."


def _span(values: Tensor) -> str:
    low, high = float(values.min()) + 0.0, float(values.max()) + 0.0
    return f"{low:.6g}" if high - low <= 1e-12 * abs(high) else f"from {low:.4g} to {high:.4g}"


@stage("describing the problem")
def describe(problem: Problem) -> list[str]:
    domain, equation, random = problem.domain, problem.equation, Random(problem.device, "describe")
    x = problem.region.uniform(sample_count(problem, 256), random)
    at = equation.at(x)
    diffusion, drift = at.generator.diffusion, at.generator.drift
    kind = f"{'linear' if equation.is_linear else 'nonlinear'} boundary value problem"
    right = "c*u + f" + ("" if equation.is_linear else " + the nonlinear terms")
    if problem.time:
        kind = kind.replace("boundary value", f"{problem.time.key} value")
    elif problem.is_density:
        kind, right = "stationary density, with integral 1", "c*u"
    elif problem.is_eigen:
        adjoint = "self-adjoint" if is_self_adjoint(problem, x[:32]) else "not self-adjoint"
        kind, right = f"eigenproblem, {adjoint}, lowest {problem.eigenpairs}", "c*u - lam*w*u"
    form = ("a multiple of the identity", "diagonal", "a full matrix")[diffusion.value.ndim - 1]
    eigenvalues = diffusion[:32].eigenvalues().topk(domain.moving).values
    scaled = f"the equation times {equation.factor}"
    scaled += ", over its diffusion in u" * bool(equation.divisor)
    clock = "" if not problem.time else "dt(u) + " if problem.time.direction > 0 else "-dt(u) + "
    scaled = "the equation over the size of its dt(u)" if problem.time else scaled
    rows = {
        "problem": kind,
        "domain": f"{domain.spec['shape']} in dimension {domain.moving}",
        "read as": f"{clock}tr(A hess u)/2 + mu . grad u = {right}   ({scaled})",
        "diffusion A": f"{form}, eigenvalues {_span(eigenvalues)}",
        "drift mu": "none"
        if drift is None or not drift.any()
        else f"length {_span(drift.norm(dim=1))}",
        "rate c": _span(at.rate),
    }
    if not problem.is_density:
        rows |= (
            {"weight w": _span(at.weight)} if problem.is_eigen else {"source f": _span(at.source)}
        )
    names, own = problem.coordinates, slice(domain.moving)
    if domain.kind == "space" and domain.has_faces and isinstance(domain.shape, OpenBox):
        rows["domain"] += f", from {' to '.join(map(show_point, domain.shape.ends[:, own]))}"
    elif near := domain.near:
        rows["domain"] = f"open space around bodies, in dimension {domain.dim}"
        if not problem.time:
            ball = f"within {near.radius:.4g} of {show_point(near.center)}"
            rows["wanted"] = (
                f"in the {problem.spec['region']['shape']}" if "region" in problem.spec else ball
            )
    elif domain.kind != "space":
        rows["domain"] += f", within {_corner(domain.low[own])} to {_corner(domain.high[own])}"
    rows["domain"] += "".join(f", periodic in {names.labels[axis]}" for axis in domain.glued)
    if meshes := [own for own in domain.member.primitives if isinstance(own, Mesh)]:
        rows["meshes"] = "; ".join(
            f"{len(own.areas):,} triangles in {counted(own.bodies, 'shell')}" for own in meshes
        )
    if names.sizes:
        rows["coordinates"] = _blocks(names)
    if names.ranges:
        ranges = (f"{key} from {low:g} to {high:g}" for key, (low, high) in names.ranged.items())
        rows["family"] = ", ".join(ranges)
    if controls := equation.controls:
        usual = f"best for the {problem.time.key} value" if problem.time else "of a usual size"
        rows["controls"] = (
            f"{_blocks(controls.names)}, under {controls.word}; above they are {usual}"
        )
    if time := problem.time:
        place = (
            f"the {time.region.domain.spec['shape']}"
            if time.point is None
            else show_point(time.point)
        )
        rows["time"] = f"from {time.start:g} to {time.end:g}; u is given at {time.given:g}"
        rows["wanted"] = f"at t = {time.far:g}, on {place}"
        if time.obstacle:
            rows["obstacle"] = _condition(problem)
        if time.exercise:
            dates = sorted(time.given - time.direction * own for own in time.exercise.lefts)
            rows["exercise"] = f"{_condition(problem)} at t = {show_point(dates)}"
    if crossings := draw_crossings(problem, 256, random):
        low, high = crossings.conductance.aminmax(dim=0)
        count = len(find_interfaces(problem))
        rows["interfaces"] = f"{count}, with a contrast of {_span(high / low)}"
    if domain.bounded and not domain.near:
        rows["exit time"] = (
            f"about {exit_time(problem):.2g}, from the deepest point to the boundary"
        )
    if domain.bounded:
        rows |= _boundary_rows(problem, random)
    if equation.manufactured:
        rows["manufactured"] = "the source and the boundary data are made from exact"
    lines = [f"{name:<14}{text}" for name, text in rows.items()]
    if is_floating(problem):
        lines.append(FLOATING_NOTE)
    return [*lines, *face_notes(problem), *trivial_warnings(problem)]


def _blocks(names: CoordinateNames) -> str:
    return ", ".join(word + f" ({size})" * (size > 1) for word, size in names.sizes.items())


def _condition(problem: Problem) -> str:
    given = problem.spec["obstacle"]
    return str(given["condition"] if isinstance(given, dict) else given)


def face_notes(problem: Problem) -> list[str]:
    """On the faces that take no condition."""
    domain, notes = problem.domain, []
    if faces := [face for face in domain.natural if face not in problem.unheeded]:
        notes.append(
            f"No condition is needed on {faces_named(domain, faces)}: the diffusion vanishes "
            "across it, and the drift carries no path out."
        )
    for unused, where in (
        (set(problem.unheeded).intersection(domain.natural), "since no path reaches it"),
        (set(problem.unheeded).difference(domain.natural), "where no path reaches it"),
    ):
        if unused:
            named = faces_named(domain, sorted(unused))
            notes.append(f"The condition on {named} is not used, {where}.")
    return notes


def trivial_warnings(problem: Problem) -> list[str]:
    if not is_homogeneous(problem) or find_spots(problem):
        return []
    text = (
        "There is no source and the boundary data are zero, so u = 0 is a solution, and this "
        "trivial one is what a run finds."
    )
    if not problem.equation.is_linear:
        return [f"{text} Any others need data that set them apart, such as a small source."]
    return [
        f"{text} For a stationary density, add `normalize: integral`. For a mode, write an "
        "eigenproblem: "
        "with a positive factor of laplace(u) on the left, put -lam*u on the right."
    ]


def _corner(point: Tensor) -> str:
    return _span(point) if point.min() == point.max() else show_point(point)


def _boundary_rows(problem: Problem, random: Random) -> dict[str, str]:
    boundary, survey = problem.boundary, boundary_survey(problem)
    by_area = boundary.select(
        problem.region.surface.sample(4 * sample_count(problem, 50_000), random)
    )
    if boundary.silent_points:
        survey = survey[~boundary.silent_points(survey)]
    chosen, met, rows = boundary.select(survey), boundary.at(survey), {}
    for index, entry in enumerate(boundary.entries):
        own, share = met[chosen == index], float((by_area == index).double().mean())
        if not len(own.fixed):
            continue
        kind = "Dirichlet" if own.fixed.all() else "Robin" if own.rate.any() else "Neumann"
        area = f"{share:.1%}" if share >= 0.001 else "under 0.1%"
        place = entry.label or ("the rest" if index else "everywhere")
        rows[entry.key] = f"{place}: {kind}, {entry.text}   ({area} of the area)"
    return rows
