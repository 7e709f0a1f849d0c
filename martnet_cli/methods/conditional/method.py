"""The conditional method for boundary value problems: E[dM | state] = 0 at every sampled state."""

from typing import Any

import torch
from torch import Tensor

from martnet_cli.base.limits import check_memory
from martnet_cli.base.random import Random
from martnet_cli.base.settings import USUAL_TOLERANCE, ConditionalSettings, Settings
from martnet_cli.base.team import Team
from martnet_cli.geometry.domain import BoundaryPoints
from martnet_cli.jets.autograd import gradient_of
from martnet_cli.jets.sketch import draw_frame
from martnet_cli.methods.common.frames import direction_count
from martnet_cli.methods.common.review import Reviewer
from martnet_cli.methods.common.samples import (
    draw_boundary,
    draw_contacts,
)
from martnet_cli.methods.conditional.batches import Across, Batch, Fixed, Free, States
from martnet_cli.methods.conditional.branches import branch_image
from martnet_cli.methods.conditional.defect import Defect
from martnet_cli.methods.conditional.form import steady_form
from martnet_cli.methods.conditional.places import Places
from martnet_cli.methods.conditional.shaped.training import ShapedTraining
from martnet_cli.methods.conditional.trial import FieldTrial
from martnet_cli.methods.method import Method, Term
from martnet_cli.networks.field import Field
from martnet_cli.paths.paths import Paths
from martnet_cli.paths.scales import drift_dominates
from martnet_cli.problem.interfaces import find_interfaces
from martnet_cli.problem.pace import paced
from martnet_cli.problem.problem import Problem
from martnet_cli.problem.traits import faces_by_condition
from martnet_cli.structure.idle import Idle, idle_axes, without_idle
from martnet_cli.structure.plan import Plan, is_wanted
from martnet_cli.structure.scaling import Scales
from martnet_cli.structure.site import Site

USES = 4
"""Steps that each prepared point serves."""
FINEST = 1e-7
"""The defect at which a shaped model's float32 networks have nothing more to give."""


class Conditional(Method):
    model: Field
    plan: Plan
    default_steps = 12_000

    def __init__(
        self, problem: Problem, settings: Settings, team: Team, spec: dict[str, Any] | None = None
    ) -> None:
        assert isinstance(settings.method, ConditionalSettings)
        if is_wanted(Idle, problem, settings):
            problem = without_idle(problem, tuple(idle_axes(problem)))
        problem = paced(problem) if settings.sampler.paced else problem
        super().__init__(problem, settings, team)
        self.options = settings.method
        self.model, self.scales = self._build(spec)
        self.defect, spec = Defect(problem, self.model), self.model.spec
        self.places = Places(self.defect, self.scales)
        self.penalised = self.places.has_fixed and not spec["gated_only"]
        self.has_free = self.places.has_free
        self.reviewer = Reviewer(self.model)
        present = {
            "residual": True,
            "boundary": self.penalised,
            "flux": self.has_free,
            "interface": bool(find_interfaces(problem)),
        }
        self.terms = tuple(name for name, has in present.items() if has)
        self.squared = self.options.gradient == "squared" or (
            self.options.gradient == "auto" and self._is_unstable()
        )
        self.directions = direction_count(self.options, problem.dim)
        width = self.model.network.counts["axis"] + 4 * problem.dim
        points = self.options.states + self.options.boundary_points
        remedy = "Lower method.states and method.boundary_points."
        check_memory(
            30 * points * (width + 4 * sum(spec["widths"])), "One batch", remedy, problem.device
        )
        self.parts = max(1, min(32, 12_000_000 // (width * points)))
        self._block: tuple[int, list[Batch]] | None = None
        self.shaped = None
        if self.model.shaped:
            self.shaped = ShapedTraining(self.places, team, self.random, self._pool)
            self.terms, self.default_steps = tuple(self.shaped.terms), self.shaped.work.steps
            self.has_rate = False

    def parameters(self) -> list[Tensor]:
        """A shaped model has an optimiser of its own."""
        return [own for own in self.model.network.parameters() if own.numel()]

    def _build(self, spec: dict[str, Any] | None) -> tuple[Field, Scales]:
        self.plan = Plan(Site(self.problem), self.settings)
        random = Random(self.problem.device, self.settings.seed, "weights")
        model = Field(self.problem.original.domain, spec or steady_form(self.plan), random)
        return model, self.plan.site.scales

    def _is_unstable(self) -> bool:
        """Where the rate makes changes grow, following the martingale's drift would diverge. Where
        the drift dominates it would circle the solution for long, and across an interface the
        states do not follow the time that paths spend in each material."""
        grows = self.scales.growth > (0.5 if faces_by_condition(self.problem).fixed else 0.0)
        drifts = bool(self.model.network.gates) and drift_dominates(self.problem)
        return grows or drifts or "interface" in self.terms

    def start(self) -> None:
        self.model.shift.fill_(self.scales.shift)
        self.model.scale.fill_(self.scales.scale)
        if self.model.factor:
            x = self.problem.region.mixture(256, Random(self.problem.device, "bump"))
            self.model.scale /= self.model.factor(x).square().mean().sqrt()

    def backward(self, step: int) -> dict[str, Term]:
        if self.shaped:
            return self.shaped.step(step, self.progress)
        self.model.drop_solves()
        loss, terms = self.loss(self.batch(step), self.frames(step))
        loss.backward()
        return terms

    def frames(self, step: int) -> list[Tensor]:
        """The square of a residual from a partial frame is biased, so that takes two of them."""
        random = Random(self.problem.device, self.settings.seed, "frame", step)
        dim, active = self.problem.dim, self.model.network.chart.active
        if len(active) <= self.directions:
            return [draw_frame(dim, dim, random)[active]]
        count = 2 if self.squared else 1
        return [draw_frame(self.problem.dim, self.directions, random) for _ in range(count)]

    def batch(self, step: int) -> Batch:
        index = step // (USES * self.parts)
        if self._block is None or self._block[0] != index:
            self._block = None
            block = self._draw_block(index)
            self._block = index, [block.part(part, self.parts) for part in range(self.parts)]
        return self._block[1][step % self.parts]

    def loss(self, batch: Batch, frames: list[Tensor]) -> tuple[Tensor, dict[str, Term]]:
        """-2*time*mean(r*u) with r held fixed, and the boundary terms, all in scaled units.

        Its gradient vanishes when the martingale's increments are orthogonal to every change of u
        that the network can make. Its value says nothing, so the terms are RMS defects.
        """
        network, weights, states = self.model.network, self.settings.loss, batch.states
        with torch.set_grad_enabled(self.squared):
            residuals = [self._residual(states, frame) for frame in frames]
        terms = {"residual": Term.rms(residuals[0], states.at.x)}
        count = len(states.at.x)
        if batch.fixed or not self.squared:
            output = network.trained(batch.values)[:, 0]
        if self.squared:
            loss = weights.martingale * (residuals[0] * residuals[-1]).mean()
        else:
            pull = (
                residuals[0]
                * states.lift.factor
                * (-2 * weights.martingale / self.scales.scale / count)
            )
            loss = output[:count] @ pull.float()
        if batch.fixed:
            misfit = output[count:] * batch.fixed.factor - batch.fixed.target
            loss = loss + weights.boundary / len(misfit) * (misfit @ misfit)
            terms["boundary"] = Term.rms(misfit, batch.fixed.x)
        if batch.free:
            flux_loss, terms["flux"] = self._flux(batch.free)
            loss = loss + flux_loss
        if across := batch.across:
            behind, ahead = (own.with_slope(self.model)[1] for own in (across.behind, across.ahead))
            jump = (behind + ahead) * across.length / self.scales.scale
            loss = loss + weights.flux * jump.square().mean()
            terms["interface"] = Term.rms(jump, across.x)
        return loss, terms

    def _residual(self, states: States, frame: Tensor) -> Tensor:
        model, at = self.model, states.at
        if self.options.dt:
            u = model(at.x)[:, 0]
            image = branch_image(
                lambda y: model(y)[:, 0], at.x, at.generator, frame, self.options.dt
            )
        else:
            u, image = states.lift(model.network.trained(states.inputs, frame))
        if self.squared and self.problem.equation.nonlinear_in_gradient:
            x = at.x.clone().requires_grad_()
            gradient: Tensor | None = gradient_of(model(x, torch.float32), x, keep_graph=True)
        else:
            gradient = self.defect.gradient(at.x, torch.float32)
        residual = image - self.problem.equation.integrand(at, u, gradient)
        residual = self.defect.with_obstacle(at.x, u, residual)[0]
        return residual * states.weight * (self.scales.time / self.scales.scale)

    def _flux(self, free: Free) -> tuple[Tensor, Term]:
        """The martingale's local-time term, and a penalty that also covers unvisited places."""
        model, scales, conditions = self.model, self.scales, free.conditions
        u, slope = free.side.with_slope(model)
        misfit, value = conditions.misfit(u, slope) / scales.scale, u / scales.scale
        # The larger its rate, the more a Robin condition is a Dirichlet one, and is weighed as
        # such.
        weights, robin = self.settings.loss, scales.length * conditions.rate.abs()
        penalty = weights.flux + weights.boundary * (robin / (1 + robin)) ** 2
        scaled = misfit * free.length
        loss = (penalty * scaled.square()).mean()
        if not self.squared:
            weight = 2 * scales.time * weights.martingale
            loss = loss + weight * (free.local_time * misfit.detach() * value).mean()
        return loss, Term.rms(scaled, free.x)

    def _pool(self, step: int) -> Paths:
        return self.source.pool(step)

    def _draw_block(self, index: int) -> Batch:
        places, random = self.places, self.device_random("block", index)
        paths, on_boundary = self._pool(index * USES * self.parts), self.options.boundary_points
        x = places.on_paths(paths, self.parts * self.options.states, random)
        x = places.sharpened(x, random)
        fixed = free = across = None
        if self.penalised:
            count = self.parts * max(1, on_boundary // 2 if self.has_free else on_boundary)
            fixed = Fixed.build(self.problem, self.model, places.boundary(count, True, random))
        if self.has_free:
            free = self._draw_free(paths, self.parts * max(1, on_boundary // 4), random)
        if crossings := places.crossings(self.parts * max(1, on_boundary // 2), random):
            across = Across.build(self.defect, self.scales, crossings)
        return Batch(States.build(self.defect, x), fixed, free, across)

    def _draw_free(self, paths: Paths, count: int, random: Random) -> Free:
        """Points where paths reflect, in turn with as many from anywhere, which have no local
        time."""
        found = draw_contacts(paths, count, random)
        contacts, rate = found or (draw_boundary(self.problem, count, False, random), 0.0)
        points = BoundaryPoints.join([contacts, draw_boundary(self.problem, count, False, random)])
        order = torch.arange(2 * count, device=self.problem.device).view(2, -1).T.flatten()
        points, local_time = self.places.placed(points[order], random), (order < count) * 2.0
        return Free.build(self.defect, self.scales, points, local_time.double() * rate)

    def tolerance(self, step: int) -> float:
        """A shaped model was sized for its time, so the default does not end it once it trains."""
        given = super().tolerance(step)
        has_time = self.shaped and step and self.settings.trainer.max_seconds
        return FINEST if has_time and given == USUAL_TOLERANCE else given

    def review(self, step: int, last: bool) -> float:
        return float(self.on_leader(lambda: self._review(step, last)))

    def _review(self, step: int, last: bool) -> float:
        source, random = getattr(self, "source", None), self.random("review", step)
        trial = FieldTrial(
            step,
            last,
            self.tolerance(step),
            self.places,
            self.settings,
            source,
            self.reviewer.kept,
            random,
            self.deadline,
        )
        return trial.assessed(self.reviewer(trial)["defect"])

    def findings(self) -> dict[str, Any]:
        return {"notes": self.plan.notes(self.model)}

    def state(self) -> dict[str, Any]:
        return {**self.reviewer.kept, "shaped": self.shaped and self.shaped.state()}

    def load_state(self, state: dict[str, Any]) -> None:
        self.reviewer.kept = {name: state[name] for name in ("first", "best") if state.get(name)}
        if self.shaped:
            self.shaped.load_state(state["shaped"])
