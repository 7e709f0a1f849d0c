"""The loss of a gradient step, for SOAP, Adam or Adamax.

Whatever depends on x alone is computed once for a block of batches, and each batch serves a few
steps.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from martnet_cli.base.limits import check_memory
from martnet_cli.base.random import Random
from martnet_cli.base.settings import ConditionalSettings
from martnet_cli.geometry.domain import BoundaryPoints
from martnet_cli.jets.sketch import draw_frame
from martnet_cli.methods.common.frames import direction_count
from martnet_cli.methods.common.samples import (
    DEFAULT_BOUNDARY_POINTS,
    DEFAULT_STATES,
    draw_boundary,
    draw_contacts,
)
from martnet_cli.methods.conditional.branches import branch_image
from martnet_cli.methods.conditional.places import Places
from martnet_cli.methods.conditional.rows import (
    TrainingRows,
    state_rows,
    surface_rows,
)
from martnet_cli.methods.conditional.surfaces import OuterSurface
from martnet_cli.methods.method import Method, Term
from martnet_cli.networks.ansatz import ansatz_of
from martnet_cli.networks.applied import values_alone
from martnet_cli.networks.singularities import seam_weight
from martnet_cli.paths.paths import Paths
from martnet_cli.paths.scales import drift_dominates
from martnet_cli.problem.traits import faces_by_condition

USES = 4
"""The steps that each prepared point serves."""


@dataclass(frozen=True)
class Batch:
    """The `rows` of each term of the loss. Each row of `flux` has a `penalty` for its square, and
    stands for a `local_time` per unit time, which is over the row's weight."""

    rows: dict[str, TrainingRows]
    penalty: Tensor
    local_time: Tensor

    def part(self, index: int, parts: int) -> "Batch":
        def share(count: int) -> slice:
            return slice(index * (count // parts), (index + 1) * (count // parts))

        rows = {name: own[share(len(own))] for name, own in self.rows.items()}
        of_flux = share(len(self.penalty))
        return Batch(rows, self.penalty[of_flux], self.local_time[of_flux])


class Descent:
    def __init__(self, method: Method, places: Places, paths: Callable[[int], Paths]) -> None:
        """`paths` gives those of a step."""
        options, problem, model = method.settings.method, places.problem, places.model
        assert isinstance(options, ConditionalSettings)
        self.method, self.places, self.paths, self.options = method, places, paths, options
        self.problem, self.model = problem, model
        self.period = method.settings.sampler.refresh
        """The steps for which paths that follow the model are kept."""
        self.squared = options.gradient == "squared" or (
            options.gradient == "auto" and self._is_unstable()
        )
        self._valued = ["residual"] * (not self.squared) + ["boundary"] * (
            "boundary" in places.terms
        )
        """The terms whose gradient passes through the values of u alone."""
        self.directions = direction_count(options, problem.dim)
        self.states = DEFAULT_STATES if options.states == "auto" else options.states
        given = options.boundary_points
        self.boundary_points = DEFAULT_BOUNDARY_POINTS if given == "auto" else given
        if model.is_shaped:
            width, units = ansatz_of(model).units() * problem.dim, 0
        else:
            width = model.network.counts["axis"] + 4 * problem.dim
            units = sum(model.network.entry["widths"])
        points = self.states + self.boundary_points
        remedy = "Lower method.states and method.boundary_points."
        check_memory(30 * points * (width + 4 * units), "One batch", remedy, problem.device)
        self.parts = max(1, min(32, 12_000_000 // (width * points)))
        self._block: tuple[int, list[Batch]] | None = None

    def _is_unstable(self) -> bool:
        """Whether following the martingale's drift would fail.

        It diverges where the rate makes changes grow, and circles the solution for long where the
        drift dominates. It also needs states that follow the time that paths spend in each place.
        Those with time, across an interface, and of a shaped model do not.
        """
        problem, model = self.problem, self.model
        if problem.time or model.is_shaped or "interface" in self.places.terms:
            return True
        grows = self.places.scales.growth > (0.5 if faces_by_condition(problem).fixed else 0.0)
        return grows or (model.is_rough and drift_dominates(problem))

    def step(self, step: int) -> dict[str, Term]:
        """Leave the gradient of the loss in the weights."""
        loss, terms = self.loss(self.batch(step), self.frames(step))
        loss.backward()
        return terms

    def frames(self, step: int) -> list[Tensor]:
        """The square of a residual from a partial frame is biased, so that takes two of them."""
        problem, dim = self.problem, self.problem.dim
        random = Random(problem.device, self.method.settings.seed, "frame", step)
        active = [axis for axis in self.model.chart.active if axis < dim]
        if len(active) <= self.directions or self.model.is_shaped:
            frames = [draw_frame(dim, dim, random)[active]]
        else:
            frames = [draw_frame(dim, self.directions, random) for _ in range(1 + self.squared)]
        return [pad(frame, (0, 1)) for frame in frames] if problem.time else frames

    def batch(self, step: int) -> Batch:
        index = step // (USES * self.parts)
        if self._block is None or self._block[0] != index:
            self._block = None
            block = self._draw_block(index)
            self._block = index, [block.part(part, self.parts) for part in range(self.parts)]
        return self._block[1][step % self.parts]

    def loss(self, batch: Batch, frames: list[Tensor]) -> tuple[Tensor, dict[str, Term]]:
        """-2*time*mean(r*u) with r held fixed, or mean(r^2), and the terms of the surfaces.

        The gradient of the first vanishes when the martingale's increments are orthogonal to every
        change of u that the network can make. Its value says nothing, so the terms are RMS defects.
        """
        weights, states, size = self.method.settings.loss, batch.rows["residual"], self.places.size
        with torch.set_grad_enabled(self.squared):
            residuals = [self._residual(states, frame) for frame in frames]
        terms = {"residual": Term.rms(residuals[0], states.x)}
        valued = {name: batch.rows[name].prepared[0] for name in self._valued}
        values = states.ansatz.values(list(valued.values())) if valued else []
        u = dict(zip(valued, values, strict=True))
        if self.squared:
            loss = weights.martingale * (residuals[0] * residuals[-1]).mean()
        else:
            pull = residuals[0] * (-2 * weights.martingale / size / len(states))
            loss = u["residual"] @ pull
        for name, rows in list(batch.rows.items())[1:]:
            applied = [values_alone(u[name])] if name in u else rows.applied()
            misfit = rows.residual(*applied)
            terms[name] = Term.rms(misfit, rows.x)
            if name != "flux":
                weight = weights.boundary if name == "boundary" else weights.flux
                loss = loss + weight / len(misfit) * (misfit @ misfit)
                continue
            loss = loss + (batch.penalty * misfit.square()).mean()
            if not self.squared:  # this is the martingale's own term, in the local time
                weight = 2 * self.places.time * weights.martingale / size**2
                loss = loss + weight * (batch.local_time * misfit.detach() * applied[0].u).mean()
        return loss, terms

    def _residual(self, states: TrainingRows, frame: Tensor) -> Tensor:
        (applied,) = states.applied(frame)
        if dt := self.options.dt:
            ((x, generator),) = states.condition.operators()
            assert generator is not None
            Lu = branch_image(lambda y: self.model(y)[:, 0], x, generator, frame, dt)
            applied = applied._replace(Lu=Lu)
        return states.residual(applied)

    def _draw_block(self, index: int) -> Batch:
        places, random = self.places, self.method.device_random("block", index)
        paths = self.paths(index * USES * self.parts)
        divisors = {"boundary": 1 + ("flux" in places.terms), "flux": 4, "interface": 2}
        x = places.training_states(paths, self.parts * self.states, random)
        rows, penalty, local_time = {"residual": state_rows(places, x)}, x[:0, 0], x[:0, 0]
        for surface in places.trained_surfaces:
            count = self.parts * max(1, self.boundary_points // divisors[surface.name])
            if isinstance(surface, OuterSurface) and not surface.fixed:
                points, local_time = self._reflecting_points(surface, paths, count, random)
                rows["flux"], penalty = surface_rows(places, surface, points), self._penalty(points)
                local_time = (local_time / rows["flux"].weight).nan_to_num(0, 0, 0)
            else:
                rows[surface.name] = surface_rows(places, surface, surface.draw(count, random))
        return Batch(rows, penalty, local_time)

    def _reflecting_points(
        self, surface: OuterSurface, paths: Paths, count: int, random: Random
    ) -> tuple[BoundaryPoints, Tensor]:
        """Points where paths reflect, in turn with as many from anywhere, and the local time that
        each stands for. The latter have none, and cover the places that no path visits."""
        found = draw_contacts(paths, count, random)
        contacts, rate = found or (draw_boundary(self.problem, count, False, random), 0.0)
        points = BoundaryPoints.join([contacts, draw_boundary(self.problem, count, False, random)])
        order = torch.arange(2 * count, device=self.problem.device).view(2, -1).T.flatten()
        points = surface.placed(points[order], random)
        return points, 2 * rate * seam_weight(self.model, points.x) * (order < count)

    def _penalty(self, points: BoundaryPoints) -> Tensor:
        """The larger its rate, the more a Robin condition is weighed as a Dirichlet one."""
        weights = self.method.settings.loss
        robin = self.places.scales.length * self.problem.boundary.at(points).rate.abs()
        return weights.flux + weights.boundary * (robin / (1 + robin)) ** 2
