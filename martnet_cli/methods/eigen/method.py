"""The conditional method for eigenproblems."""

import copy
import math
import time
from contextlib import suppress
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from martnet_cli.base.deadline import OutOfTimeError
from martnet_cli.base.errors import InputError
from martnet_cli.base.limits import check_memory
from martnet_cli.base.random import Random
from martnet_cli.base.settings import ConditionalSettings, Settings
from martnet_cli.base.team import Team
from martnet_cli.jets.sketch import draw_frame
from martnet_cli.methods.common.frames import direction_count, measuring_frame
from martnet_cli.methods.common.least_squares import MAX_FEATURES, row_count
from martnet_cli.methods.common.review import HOPELESS, Candidate, Kept, ModelSelection, Reviewer
from martnet_cli.methods.common.samples import DEFAULT_STATES
from martnet_cli.methods.eigen.contacts import with_contacts
from martnet_cli.methods.eigen.density import normalize
from martnet_cli.methods.eigen.following import Following, is_carried
from martnet_cli.methods.eigen.form import find_state, framing, modes_form, plan_modes
from martnet_cli.methods.eigen.gaussian import Gaussian, steepened
from martnet_cli.methods.eigen.head_solve import EigenSolver
from martnet_cli.methods.eigen.local_energy import Sample
from martnet_cli.methods.eigen.loss import eigen_loss
from martnet_cli.methods.eigen.modes import of_products
from martnet_cli.methods.eigen.nonlinear import anchor, energy_entries, mean_field_bias, norm_bias
from martnet_cli.methods.eigen.population import Population
from martnet_cli.methods.eigen.response import Shift, shift_by_response
from martnet_cli.methods.eigen.separation import separate
from martnet_cli.methods.eigen.spectrum import (
    RayleighQuotients,
    Survey,
    estimate,
    ritz_mixing,
    survey,
)
from martnet_cli.methods.eigen.tilt import Tilt, find_tilt
from martnet_cli.methods.eigen.verdict import ROUGH, judge, place_peak, separated_verdict
from martnet_cli.methods.method import Method, Term
from martnet_cli.networks.build import build_model
from martnet_cli.networks.model import Model
from martnet_cli.networks.network import Span
from martnet_cli.problem.problem import Problem
from martnet_cli.problem.traits import faces_by_condition, is_self_adjoint
from martnet_cli.structure.plan import Plan
from martnet_cli.structure.separation import Separation

CUSP_STEPS, FOCUS_STEPS = 3000, 2000
"""Fewer than usual. With cusps each costs twice as much, and at a corner, at a peak or in a mean
field it is the solves that gain the digits."""
PRECISION, POINTS_PER_STEP = 2e-6, 128
"""The last sample aims at this standard error over the gap, at a cost in line with the training."""
LAST_ROUNDS, ROUNDS_FROM_NEAR = 15, 2
"""Of a solve. From the state of a problem that is near, Newton's method needs few."""
CLEARLY = 5
"""A run goes back to an earlier model only if its residual was this many times less. Near a
singular place the residual says little about the eigenvalue."""
TRIAL_POINTS, JUDGING_COST = 4096, 2.0
"""The points of an ordinary assessment, and what the last one costs with its verdict, over that."""
PATHS_SECONDS = 3.0
"""With less time left, a bias is bounded without paths."""


class Eigen(Method):
    plan: Plan
    default_steps = 4000
    least_paths = None
    terms = ("residual",)

    def __init__(
        self, problem: Problem, settings: Settings, team: Team, spec: dict[str, Any] | None = None
    ) -> None:
        super().__init__(problem, settings, team)
        assert isinstance(settings.method, ConditionalSettings)
        self.options, faces = settings.method, faces_by_condition(problem)
        rows = self.options.walkers + 2 * problem.dim * (problem.domain.kind == "space")
        check_memory(
            400 * rows * problem.dim, "The walkers", "Lower method.walkers or dim.", problem.device
        )
        x = problem.region.uniform(32, Random(problem.device, "adjoint"))
        self.self_adjoint = is_self_adjoint(problem, x)
        if problem.eigenpairs > 1 and not self.self_adjoint:
            raise InputError(
                "eigenpairs: excited states need a self-adjoint operator, of the form "
                "-div(k*grad(u)) + V*u = lam*w*u, and this one is not. Set eigenpairs to 1."
            )
        if set(faces.fixed) & set(faces.free):
            raise InputError(
                "boundary: in an eigenproblem, u = 0 must hold on whole faces. Make the part that "
                "`where` selects a face of its own, for example by a union of two boxes."
            )
        if not (self.self_adjoint or problem.equation.is_linear):
            raise InputError(
                "equation: a nonlinear eigenproblem needs a self-adjoint linear part, of the form "
                "-div(k*grad(u)) + V*u. Remove the drift."
            )
        placing = Random(problem.device, "frame")
        gaussian, self.barrier = find_state(problem, placing)
        self.plan = plan_modes(problem, settings, gaussian)
        spec = spec or modes_form(self.plan)
        random = Random(problem.device, settings.seed, "weights")
        self.model = build_model(problem.domain, spec, random)
        with torch.no_grad():
            self.model.network.head[:, 1:] = (
                random.normal(*self.model.network.head[:, 1:].shape) / 4
            )
        tilt = self._frame_the_state(framing(self.plan), placing)
        self.population = (Following if is_carried(problem) else Population)(
            problem, self.model, tilt, self.plan.foci()
        )
        # The Rayleigh quotient hardly feels what is left beside cusps, but its estimate does.
        rough = bool(self.population.cusps) and problem.eigenpairs == 1
        if rough or self.population.foci or not problem.equation.is_linear:
            self.default_steps = CUSP_STEPS if rough else FOCUS_STEPS
        self.squared = self.options.gradient == "squared" or (
            self.options.gradient == "auto" and (rough or not self.self_adjoint)
        )
        states = DEFAULT_STATES if self.options.states == "auto" else self.options.states
        self.batch_size = min(2 * states, self.options.walkers)
        self.density = self.levels = problem.domain.center.new_zeros(problem.eigenpairs)
        self.norm_error, self.rounds = 0.0, LAST_ROUNDS
        self.gap, self.result = 1.0, dict[str, Any]()
        self.reviewer, self.seconds_per_point = Reviewer(self.model), math.nan

    def _frame_the_state(self, gaussian: Gaussian | None, random: Random) -> Tilt | None:
        """In `space`, centre and scale the network on the state's best Gaussian."""
        problem, chart = self.problem, self.model.chart
        if gaussian:
            widths = gaussian.widths()
            if gaussian.is_round:
                widths = widths.mean().expand_as(widths)  # keeps a round state radial
            chart.center.copy_(gaussian.center)
            reach = self.model.spec["reach"]
            chart.reach.copy_(reach * (1 + (problem.eigenpairs - 1) / (8 * problem.dim)) * widths)
            if not self.self_adjoint:
                gaussian = steepened(problem, gaussian, chart.reach, random)
            self.model.number("precision").copy_(gaussian.precision)
        if self.self_adjoint or is_carried(problem):
            return None
        return find_tilt(problem, gaussian, chart.reach, random)

    def start(self) -> None:
        self.on_leader(self._start)

    def _start(self) -> None:
        random = self.random("start")
        self.population.scatter(self.options.walkers, random)
        if self.model.domain.kind != "space" and self.separate():
            return
        self.solve("axis", random, rounds=100)
        self.model.network.commit()

    def start_from(self, near: Model) -> None:
        """In place of `start`: from a like problem's states, which have the same description."""
        network, self.rounds = self.model.network, ROUNDS_FROM_NEAR
        network.correct(near.network.weights() - network.weights())
        self.population.scatter(self.options.walkers, self.random("start"))

    def backward(self, step: int) -> dict[str, Term]:
        self.model.drop_solves()
        self.direct, self.result = None, {}
        walkers, size = self.population.walkers, self.batch_size
        parts, random = self.options.walkers // size, self.random("step", step)
        if step % parts == 0:
            self.density = self.population.move(3, random, torch.float32)
        rows = slice(step % parts * size, (step % parts + 1) * size)
        sample = with_contacts(self.problem, Sample(walkers.x[rows], self.density[rows]), random)
        directions = direction_count(self.options, self.problem.dim)
        frame = draw_frame(self.problem.dim, directions, random)
        loss, term, levels = eigen_loss(
            self.problem, self.model, sample, frame, self.gap, self.squared
        )
        loss.backward(inputs=self.parameters())  # and not on through the features to x
        self.levels = self.levels.lerp(levels, 0.05)
        return {"residual": term}

    def review(self, step: int, last: bool) -> float:
        return float(self.on_leader(lambda: self._review(step, last)))

    def _review(self, step: int, last: bool) -> float:
        if self.direct:
            return 0.0
        random = self.random("review", step)
        selection = _ModesSelection(step, last, self, random)
        before = copy.deepcopy((self.model.state_dict(), self.population.walkers.x))
        gap = self.gap if step else math.inf
        relative = self.reviewer(selection)[1]
        if self.direct:
            return 0.0
        if not (last or relative < selection.tolerance):
            return relative
        least = (
            TRIAL_POINTS if self.problem.eigenpairs == 1 else 16_384
        )  # to search for missed states
        count = min(1 << 18, 3e6 * min(relative, 1) ** 2 + least)
        count = max(count, min((min(relative, 1) / PRECISION) ** 2, POINTS_PER_STEP * step))
        count = min(count, 6e6 / self.problem.dim, max(TRIAL_POINTS, self._affordable()))
        most = HOPELESS * max(relative, ROUGH) * min(gap, self.gap)
        found, result, relative = self._confirmed(most, before, random, int(count))
        if not self.problem.is_density:
            self.result = self._judge(found, result, random)
        place_peak(self.model, self.population.walkers.x)
        return relative

    def _affordable(self) -> float:
        """The points that there is time to judge, at the pace of the last assessment."""
        return self.deadline.for_estimates().left() / (JUDGING_COST * self.seconds_per_point)

    def _confirmed(
        self, most: float, before: tuple[dict[str, Any], Tensor], random: Random, count: int
    ) -> tuple[Survey, RayleighQuotients, float]:
        """The last assessment. A solve may have left a false peak where its own walkers never went,
        which this far larger sample finds. If the residual passes `most`, the model and the walkers
        go back to where they were `before`, for another solve, and failing that for none."""
        found = self.assess(random, count, precise=True)
        for solves in (True, False):
            if found[1].spreads.max() <= most:
                break
            self.model.load_state_dict(before[0])
            self.population.walkers.x = before[1].clone()
            if solves:
                self.solve("all", random, LAST_ROUNDS)
            found = self.assess(random, count, precise=True)
        return found

    def _judge(self, found: Survey, result: RayleighQuotients, random: Random) -> dict[str, Any]:
        problem, model, linear = self.problem, self.model, self.problem.equation.is_linear
        excitations, further = result.values - result.values[0], torch.zeros_like(result.values)
        if not linear:
            shift = self._shift(found, result, random)
            self.levels = result.values + shift.value
            further += shift.bias + norm_bias(model, problem, found, self.norm_error)
        if self.barrier:
            further += further.new_tensor([self.barrier.width(own) for own in excitations.tolist()])
        paths = random if self.deadline.for_estimates().left() > PATHS_SECONDS else None
        entries = judge(problem, model, found, result, self.self_adjoint, further, paths)
        if self.barrier:
            entries["notes"].append(self.barrier.note())
        return entries if linear else entries | energy_entries(self.population, result, entries)

    def _shift(self, found: Survey, result: RayleighQuotients, random: Random) -> Shift:
        """None is made unless that leaves less doubt."""
        shifts = [Shift(0.0, mean_field_bias(self.model, self.problem, found, result))]
        if self._can_solve("polynomial"):
            with suppress(OutOfTimeError):
                shifts += filter(None, [shift_by_response(self._solver(random), found, result)])
        return min(shifts, key=lambda shift: shift.bias)

    def separate(self) -> bool:
        """It is tried where the head is weakest: for excited states, and in one dimension."""
        problem = self.problem
        wanted = self.plan.followed(Separation) and (problem.eigenpairs > 1 or problem.dim == 1)
        if not wanted or problem.is_density or self.barrier:
            return False
        model = build_model(problem.domain, of_products(problem).spec(), self.random("separated"))
        model.chart.load_state_dict(self.model.chart.state_dict())
        model.number("precision").copy_(self.model.number("precision"))
        if (found := separate(problem, model)) is None:
            return False
        self.direct, self.levels, self.result = model, found[0], separated_verdict(*found)
        if found[2].max() > (self.settings.trainer.tolerance or math.inf):
            self.ended_by = "stalled"
        return True

    def assess(
        self, random: Random, count: int, precise: bool = False
    ) -> tuple[Survey, RayleighQuotients, float]:
        """Mix the modes and estimate their eigenvalues. The number is the residual over the gap."""
        began, frame = time.monotonic(), measuring_frame(self.problem.dim, random)
        self.population.move(5, random)
        sample = self.population.draw(count, random, moves=2)
        self.density = sample.log_density[-self.options.walkers :]
        self.norm_error = anchor(self.population, random, 0.0 if precise else math.inf)
        found, _ = survey(self.problem, self.model, sample, frame)
        # Successive places of one walker are not independent, so errors are taken over walkers.
        found = replace(found, source=found.source % self.options.walkers)
        self.model.number("mixing").copy_(ritz_mixing(found))
        result = estimate(found, self.model.number("mixing"))
        self.levels, self.gap = result.values, found.spacing(self.problem)
        relative = float(result.spreads.max()) / self.gap
        self.seconds_per_point = (time.monotonic() - began) / count
        return found, result, math.inf if math.isnan(relative) else relative

    def _can_solve(self, which: Span) -> bool:
        return self.options.head_solve and 1 < self.model.network.counts[which] <= MAX_FEATURES

    def _solver(self, random: Random) -> EigenSolver:
        frame = measuring_frame(self.problem.dim, random)
        variational = self.self_adjoint and self.problem.equation.is_linear
        return EigenSolver(self.population, frame, random, variational, self.deadline)

    def solve(self, which: Span, random: Random, rounds: int) -> None:
        if not self._can_solve(which):
            return
        solver, rows = self._solver(random), row_count(self.model.network.counts[which])
        with suppress(OutOfTimeError):
            solver.ground(which, rows, (self.settings.trainer.tolerance or 1e-6) / 10, rounds)
            if self.problem.eigenpairs > 1:
                solver.excited(which, 4 * rows)

    def settle(self) -> None:
        if self.problem.normalize:
            self.on_leader(self._normalize)

    def _normalize(self) -> None:
        error = normalize(self.problem, self.answer, self.random("normalize"))
        states = [math.hypot(own, error) for own in self.result.get("state_error_estimates", [])]
        self.result |= {"scale_error": error, "state_error_estimates": states}

    def eigenvalues(self) -> list[float]:
        return [] if self.problem.is_density else sorted(self.levels.tolist())

    def findings(self) -> dict[str, Any]:
        if not self.result:
            return {"converged": False, "warnings": ["The eigenvalue has not converged yet."]}
        note = "The ground state is scaled to 1 at its peak"
        if self.problem.normalize:
            integrand = "u" if self.problem.normalize == "integral" else "u^2"
            note = f"The integral of {integrand} is 1, to about {self.result['scale_error']:.0e}"
        note += ", and the others have its mean square." if self.problem.eigenpairs > 1 else "."
        return self.result | {
            "peak": self.answer.number("peak").tolist(),
            "notes": [note, *self.result.get("notes", []), *self.plan.notes(self.answer)],
        }

    def state(self) -> dict[str, Any]:
        walkers = self.population.walkers
        own = {name: getattr(self, name) for name in ("density", "levels", "gap", "result")}
        return (
            own
            | self.reviewer.kept
            | {"x": walkers.x, "stride": walkers.stride, "height": walkers.height}
        )

    def load_state(self, state: dict[str, Any]) -> None:
        self.population.walkers.x, self.population.walkers.stride = state["x"], state["stride"]
        self.population.walkers.height = state["height"]
        self.density, self.levels, self.gap = state["density"], state["levels"], state["gap"]
        self.result = state["result"]
        self.reviewer.kept = {name: state[name] for name in ("first", "best") if state.get(name)}


class _ModesSelection(ModelSelection):
    """A head solve tests each of its own steps, so what it started from is no rival."""

    def __init__(self, step: int, last: bool, method: Eigen, random: Random) -> None:
        super().__init__(step, last, method.tolerance(step))
        self.method, self.random = method, random

    def candidates(self) -> list[Candidate]:
        return [self._separated_at_last, self._solved, self._separated_in_space]

    def rank(self, model: Model, kept: Kept, latest: bool) -> float:
        return kept["defect"] if latest else CLEARLY * kept["defect"]

    def _separated_at_last(self, rivals: list[Kept]) -> float | None:
        """Gradient steps drop a separated solution, and a run may have been made to take them."""
        return 0.0 if self.step and self.last and self.method.separate() else None

    def _solved(self, rivals: list[Kept]) -> float | None:
        if rivals:
            return None
        if self.step == 0 or self.last:
            self.method.solve("all" if self.step else "polynomial", self.random, self.method.rounds)
        return self.method.assess(self.random, TRIAL_POINTS)[2]

    def _separated_in_space(self, rivals: list[Kept]) -> float | None:
        """There the network goes first, since its tails hold far below where splines' do."""
        needed = rivals[0]["defect"] >= self.tolerance
        due = not self.step and self.method.model.domain.kind == "space"
        return 0.0 if due and needed and self.method.separate() else None
