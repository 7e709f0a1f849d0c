"""A run's error estimate: what each kind of problem measures for the one verdict."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from torch import Tensor

from martnet_cli.base.random import DeviceRandom, Random
from martnet_cli.estimate.effort import Effort
from martnet_cli.estimate.equation import NoEstimateError
from martnet_cli.estimate.field import ErrorField
from martnet_cli.estimate.history import History
from martnet_cli.evaluation.audited import audited
from martnet_cli.evaluation.blow_up import blow_up_warning
from martnet_cli.evaluation.corner import worst_corner
from martnet_cli.evaluation.dated import estimate_dated
from martnet_cli.evaluation.over_time import judged_over_time
from martnet_cli.evaluation.verdict import POOR, Estimate, verdict
from martnet_cli.methods.conditional.defect import Defect
from martnet_cli.methods.conditional.error_solve import solve_for_error
from martnet_cli.methods.conditional.errors import error_field
from martnet_cli.methods.conditional.spot_error import spot_error
from martnet_cli.methods.conditional.timed.at_point import at_point
from martnet_cli.methods.conditional.timed.on_line import LineField
from martnet_cli.methods.eigen.density import density_error
from martnet_cli.methods.reduced.finer import Finer
from martnet_cli.networks.dated import Dated
from martnet_cli.networks.features.sources import Sources, sources_of
from martnet_cli.networks.model import Model
from martnet_cli.networks.reduced import ReducedBasis
from martnet_cli.problem.control_checks import unbounded
from martnet_cli.problem.jump_checks import hidden_jump
from martnet_cli.problem.problem import Problem
from martnet_cli.problem.traits import sample_count
from martnet_cli.problem.validation import lost_ellipticity
from martnet_cli.structure.spots import find_spots, inner_spots
from martnet_cli.structure.structure import counted

DEGENERATE = 1e-3
"""A diffusion that depends on u counts as lost where it is under this share of its largest."""
UNBOUNDED = 0.02
"""The share of the points at which a model may have no best control."""
SCANNED_POINTS = 128
"""At so many points the best controls are sought again, by the largest scan."""
EXPLAINED = 0.2
"""A solve of the error's equation gives a number if it leaves under this share of the defect."""
STOPPED = 1.5
"""Paths stop at an obstacle where the model does, so they miss what a better rule would gain. Their
figure was 1.3 to 4 times too low on problems with known answers, and counts so much more."""
CHECKING_STEPS, SURE = 192, 4.0
"""The paths that check a model of sources take so many steps. Their mean square has to exceed its
estimate by so many standard errors."""
LOST_IN_NOISE = (
    "The error is lost in the noise of the paths, so its estimate may be severalfold off, either "
    "way. `martnet verify --paths N` takes more."
)


def has_estimate(problem: Problem) -> bool:
    """An eigenvalue has an uncertainty in its place."""
    return problem.is_density or not problem.is_eigen


def estimate_error(
    problem: Problem, model: Model, effort: Effort, seed: int, known: Mapping[str, Any] = {}
) -> dict[str, Any]:
    """Entries for summary.json. `known` are those that the run has made itself."""
    random = DeviceRandom(problem.device, "estimate", seed)
    found = _from_equation(problem, model, effort, random, known)
    own = {key: known[key] for key in ("value_uncertainty",) if key in known}
    return audited(own | found, problem, model, seed)


def _from_equation(
    problem: Problem, model: Model, effort: Effort, random: Random, known: Mapping[str, Any]
) -> dict[str, Any]:
    if problem.is_density:
        return verdict(problem, lambda: _of_density(problem, model, random, known))
    if model.has(Dated):
        return estimate_dated(problem, model, effort, random, known)
    if basis := model.leaf(ReducedBasis):
        return _of_reduced(problem, basis, effort, random)
    if problem.time:
        return _with_time(problem, model, effort, random, known.get("value_uncertainty"))
    if model.has(Sources):
        measure = partial(_of_sources, problem, model, effort, random)
        return verdict(problem, measure, "network.sources")
    field = error_field(problem, model, effort, random, inner_spots(problem))
    found = verdict(problem, lambda: _steady(problem, model, field, random))
    if found["error_estimate"] is not None:
        found |= worst_corner(problem, model, field.samples, random)
    lost = _weakest(problem, model, DEGENERATE)
    if found["verdict"] == "poor" and not lost and (fault := _weakest(problem, model, 1.0)):
        found["warnings"].append(
            "There may be no solution, if the equation stops being elliptic on the way to it. Its "
            f"diffusion is weakest {fault}."
        )
    return found


def check_followed(problem: Problem, model: Model, size: float) -> None:
    """Raise if the model may have an error that paths cannot see."""
    _check_reached(problem, model)
    if warnings := _at_spots(Defect(problem, model), size, Random(problem.device, "spots"))[1]:
        raise NoEstimateError(f"t{warnings[0][1:].rstrip('.')}")


def _steady(problem: Problem, model: Model, field: ErrorField, random: Random) -> Estimate:
    _check_reached(problem, model)
    x = problem.region.uniform(max(256, min(1024, 200_000 // problem.dim)), random)
    u = model.evaluate(x)
    size, notes = _rms(u), []
    try:
        found = field.measure()
        # The solution's mean square is the model's, with what the error takes from it or adds.
        change = found.rms**2 - 2 * float((model.evaluate(found.x)[:, 0] * found.error).mean())
        error, size = found.rms, math.sqrt(max(size**2 + change, 0.1 * size**2)) + 1e-300
        notes = [LOST_IN_NOISE] * found.is_lost
    except NoEstimateError as reason:
        correction, before, after = solve_for_error(field.problem, model, random)
        added = correction.evaluate(x)
        error = float(added.square().mean().sqrt())
        if not after <= EXPLAINED * before:
            raise NoEstimateError(str(reason), (error + before) / size) from None
        size = _rms(u + added)
        notes = [f"The estimate is from a solve of the error's own equation, because {reason}."]
    at_spots, warnings = _at_spots(Defect(field.problem, model), size, random)
    return Estimate(
        math.hypot(error, at_spots), size, float(u.std()), warnings, notes + _hurry_notes(field)
    )


def _of_sources(problem: Problem, model: Model, effort: Effort, random: Random) -> Estimate:
    """Its misfit on the walls is far larger than its error, and so is the noise of paths. So they
    only check what the rounds imply, and count where they surely show more."""
    _check_reached(problem, model)
    u, error = model.evaluate(problem.region.uniform(4096, random)), float(sources_of(model).doubt)
    effort = replace(effort, rounds=1, scouts=0, most_steps=CHECKING_STEPS)
    note = "The estimate is from the last rounds of sources. Fresh paths show no more."
    try:
        found = error_field(problem, model, effort, random, inner_spots(problem)).measure()
        if not found.rms**2 - SURE * found.noise**2 <= error**2:
            error, note = found.rms, "The estimate is from fresh paths."
    except NoEstimateError as reason:
        if math.isnan(error):
            raise
        note = f"The estimate is from the last rounds of sources. No paths check it, as {reason}."
    size = max(_rms(u), error)  # u is 0 if no solve was of any use
    at_spots, warnings = _at_spots(Defect(problem, model), size, random)
    return Estimate(math.hypot(error, at_spots), size, float(u.std()), warnings, [note])


def _of_reduced(
    problem: Problem, basis: ReducedBasis, effort: Effort, random: Random
) -> dict[str, Any]:
    finer = Finer(problem, basis, effort.deadline, random)
    found = finer.over_ranges()
    warnings = finer.lost_peaks(found)
    notes = [f"The estimate is from {counted(found.members, 'solve')} on a finer grid."]
    entries = verdict(
        problem, lambda: Estimate(found.error, found.size, found.spread, warnings, notes)
    )
    return entries | finer.worst_corner(found.size)


def _with_time(
    problem: Problem, model: Model, effort: Effort, random: Random, uncertainty: float | None
) -> dict[str, Any]:
    """For the region, at the far end and over all times. A point's `uncertainty` may be known."""
    time, field = problem.horizon, error_field(problem, model, effort, random, inner_spots(problem))
    is_point = time.point is not None
    x = time.draw(1 if is_point else sample_count(problem, 1024), random)
    u = model.evaluate(time.at(x, time.length))
    size = _rms(u)

    def along_paths() -> tuple[float, list[str]]:
        if not is_point:
            measured = field.measure()
            stops = time.obstacle and not isinstance(field, LineField)
            return measured.rms * (STOPPED if stops else 1), [LOST_IN_NOISE] * measured.is_lost
        if uncertainty is not None:
            return uncertainty, []
        found = at_point(field)
        return abs(found.error) + found.uncertainty, []

    def measure() -> Estimate:
        _check_reached(problem, model)
        error, notes = along_paths()
        at_spots, warnings = _at_spots(Defect(problem, model), size, random)
        spread = size if is_point else float(u.std())
        return Estimate(math.hypot(error, at_spots), size, spread, warnings, notes)

    def history() -> History:
        """Paths leave out the residual around peaks, where the error is largest early on."""
        found, defect = field.over_time(), Defect(problem, model)
        peaks = [spot_error(defect, spot, random).worst for spot in field.guides.apart]
        times = [time.given - time.direction * left for _, left in peaks]
        return replace(found, t=found.t + times, rms=found.rms + [rms for rms, _ in peaks])

    entries: dict[str, Any]
    if model.domain.spec["only_far"]:
        note = "This method gives u at the far end alone, with no estimate of its error."
        reason = "it needs u at all times"
        entries = {"error_estimate": None, "error_estimate_reason": reason, "notes": [note]}
    else:
        entries = judged_over_time(verdict(problem, measure), problem, model, history)
        entries["notes"] += _hurry_notes(field)
        if entries["error_estimate"] is not None:
            entries |= worst_corner(problem, model, field.samples, random)
        if entries["verdict"] == "poor" and (warning := blow_up_warning(problem)):
            entries["warnings"].insert(0, warning)
    if is_point:
        relative = entries["error_estimate"]
        bound = None if relative is None else relative * size
        entries |= {"value": float(u), "value_uncertainty": bound}
    return entries


def _of_density(
    problem: Problem, model: Model, random: Random, known: Mapping[str, Any]
) -> Estimate:
    found, warnings = density_error(problem, model, random, known.get("scale_error")), []
    if found.loss is not None:
        warnings.append(
            f"There is no stationary density: mass {'is lost' if found.loss > 0 else 'grows'} at "
            f"the rate {abs(found.loss):.2g}, and u is the shape that it keeps. Write the equation "
            "as the divergence of a flux, and the condition as no flux, as in "
            "D*dn(u) - dot(b, n)*u = 0."
        )
    return Estimate(found.error, 1.0, 1.0, warnings)


def _at_spots(defect: Defect, size: float, random: Random) -> tuple[float, list[str]]:
    """The RMS error from the worst spot, and warnings for the first that are not followed."""
    most, warnings, time = 0.0, [], defect.problem.time
    for spot in find_spots(defect.problem):
        if spot.deformed and defect.model.is_relative:  # its paths go where the mass is
            continue
        found, x = spot_error(defect, spot, random), spot.point
        most = max(most, found.rms)
        there = defect.model.evaluate(time.at(x, time.length) if time else x)
        if found.local > POOR * max(size, float(there.abs())):
            warnings.append(
                f"T{str(spot)[1:]}, which the answer does not follow. It is off by roughly "
                f"{found.local:.1g} there. Widen the peak, or subtract its own solution from u."
            )
    return most, warnings[:3]


def _check_reached(problem: Problem, model: Model) -> None:
    """u may reach values at which the diffusion is lost, a jump that its data did not, or a shape
    for which no control is best."""
    if fault := _weakest(problem, model, DEGENERATE):
        raise NoEstimateError(f"the equation stops being elliptic {fault}")
    if problem.equation.is_linear:
        return
    random, time = Random(problem.device, "jumps"), problem.time
    x = problem.region.mixture(sample_count(problem, 512), random)
    y = time.at(x, time.length * random.uniform(len(x))) if time else x
    if controls := problem.equation.controls:
        choice = controls.best(lambda z: model(z)[:, 0], y)
        if fault := unbounded(problem, choice, y, UNBOUNDED):
            raise NoEstimateError(f"for this answer {fault.rstrip('.')}")
        few = y[:SCANNED_POINTS]
        if controls.may_have_hills and controls.misses_a_hill(lambda z: model(z)[:, 0], few).any():
            raise NoEstimateError(
                f"the {controls.word} has a narrow optimum that the run's search missed. Narrow "
                "the controls' bounds to where it lies"
            )
    if fault := hidden_jump(problem, x, model.evaluate(y)[:, 0]):
        raise NoEstimateError(f"{fault}, and that jump is lost. Smooth the step with tanh")


def _hurry_notes(field: ErrorField) -> list[str]:
    note = "trainer.max_seconds cut the estimate short, so it is rough. `martnet verify` has time."
    return [note] * field.hurried


def _weakest(problem: Problem, model: Model, share: float) -> str | None:
    if problem.equation.divisor is None:
        return None
    x = problem.region.mixture(sample_count(problem, 8192), Random(problem.device, "elliptic"))
    return lost_ellipticity(problem, x, model.evaluate(x)[:, 0], share)


def _rms(values: Tensor) -> float:
    """Never quite zero, so that it can divide."""
    return float(values.square().mean().sqrt()) + 1e-300
