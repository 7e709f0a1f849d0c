"""DeepMartNet as published: the squared mean of the increments over a mini-batch, at each time."""

import logging
from typing import Any

import torch
from torch import Tensor

from martnet_cli.base.errors import InputError
from martnet_cli.base.random import Random
from martnet_cli.base.settings import PaperSettings, Settings
from martnet_cli.base.team import Team
from martnet_cli.formulas.operator import gradient_of
from martnet_cli.methods.method import Method, Term
from martnet_cli.methods.paper.eigenvalue import Eigenvalue
from martnet_cli.methods.paper.increments import Increments, Stretches, draw_stretches
from martnet_cli.methods.paper.local import Neighbourhoods
from martnet_cli.networks.build import model_spec
from martnet_cli.networks.features.bump import Bump
from martnet_cli.networks.features.feature import Entry
from martnet_cli.networks.features.mollifier import Mollifier
from martnet_cli.networks.field import Field
from martnet_cli.paths.feynman_kac import solution_functional
from martnet_cli.paths.plan import padded_points
from martnet_cli.problem.problem import Problem
from martnet_cli.problem.traits import faces_by_condition
from martnet_cli.structure.plan import plain_coordinates

log = logging.getLogger(__name__)
ACTIVATIONS_HELD = 40_000_000
"""A batch whose network activations outnumber this is taken in parts, twice."""


class Paper(Method):
    model: Field
    default_steps = 6000

    def __init__(
        self, problem: Problem, settings: Settings, team: Team, spec: dict[str, Any] | None = None
    ) -> None:
        super().__init__(problem, settings, team)
        assert isinstance(settings.method, PaperSettings)
        self.options, self.least_paths = settings.method, settings.method.batch_range[1]
        if spec is None:
            features = [*plain_coordinates(problem, settings.network), *self._factor()]
            spec = model_spec(problem, settings.network, features, head_scale=1.0, levels_off=False)
        random = Random(problem.device, settings.seed, "weights")
        self.model = Field(problem.domain, spec, random)
        self.states_held = max(1024, ACTIVATIONS_HELD // (sum(spec["widths"]) + 4 * problem.dim))
        self.targets: Tensor | None = None
        self.is_local = self.options.batching == "local"
        self._found: dict[int, Neighbourhoods] = {}
        self.eigenvalue = None
        self.penalised = problem.domain.bounded and not self.model.factor
        self.terms = ("loss", "martingale", *["boundary"] * self.penalised)
        if not problem.is_eigen:
            self.terms += ("feynman_kac",)
            return
        if problem.eigenpairs > 1 or problem.boundary.reflects or problem.normalize:
            raise InputError(
                "method: the paper's method finds one eigenpair, with Dirichlet conditions only "
                "and no `normalize`. Use method=conditional."
            )
        self.terms += ("normal", "eigenvalue_change")
        as_network, start = self.options.eigenvalue == "network", self.options.eigenvalue_start
        self.eigenvalue = Eigenvalue(
            as_network, problem.dim, 0 if start == "auto" else start, random
        )
        points = self.options.normal_points or [problem.region.deepest.tolist()]
        self.normal_points = padded_points(problem, points, "method.normal_points")

    def _factor(self) -> list[Entry]:
        """What makes the network decay at infinity, or vanish on the boundary."""
        problem, options = self.problem, self.options
        if problem.domain.kind == "space":
            return [Mollifier.of(options.mollifier)] if options.mollifier else []
        if problem.is_eigen and problem.domain.bounded and options.constraint == "auto":
            return [Bump.of(**vars(faces_by_condition(problem)))]
        return []

    def parameters(self) -> list[Tensor]:
        return [*super().parameters(), *(self.eigenvalue.parameters() if self.eigenvalue else [])]

    def solution(self, x: Tensor) -> Tensor:
        u: Tensor = self.model(x, torch.float32)
        return u[:, 0]

    def start(self) -> None:
        """Estimate u at each start point by Feynman-Kac, where that formula applies."""
        problem, plan = self.problem, self.source.plan
        if self.eigenvalue and self.options.eigenvalue_start == "auto":
            self.eigenvalue.shift_to(self._best_eigenvalue())
        if not self.settings.loss.feynman_kac or problem.is_eigen:
            return
        has_drift = problem.equation.generator(problem.region.deepest[None]).drift is not None
        if not problem.equation.is_linear or isinstance(plan.start, str) or has_drift > plan.drift:
            log.info("No Feynman-Kac loss: it needs a linear equation, its drift and start points.")
            return
        totals = problem.domain.center.new_zeros(plan.start_count, 3)
        for paths in self.source.pieces():
            found = solution_functional(problem, paths)
            columns = [found.value, found.remaining, torch.ones_like(found.value)]
            totals.index_add_(0, paths.start, torch.stack(columns, 1))
        value, remaining, count = self.team.mean(totals).unbind(1)
        if (remaining / count).max() > 1e-3:
            log.info("No Feynman-Kac loss: too many paths outlive sampler.horizon.")
            return
        self.targets = value / count

    @torch.no_grad()
    def _best_eigenvalue(self) -> float:
        """The batch means are affine in lam, so the first epoch's loss has its least in closed
        form."""
        increments, parts = self._increments(0), self.batch(0)[0].split(self.states_held)
        at_zero, at_one = (
            self.team.mean(torch.stack([increments.sums(part, lam)[0] for part in parts]).sum(0))
            for lam in self.normal_points.new_tensor([0, 1])
        )
        return float(at_zero @ (at_zero - at_one) / (at_zero - at_one).square().sum())

    def _increments(self, epoch: int) -> Increments:
        plan, paths = self.source.plan, self.source.pool(epoch)
        return Increments(
            self.problem, paths, self.solution, self.options.k, plan.steps, plan.drift
        )

    def batch(self, epoch: int) -> tuple[Stretches, int]:
        """Every rank has the same size and start point, and paths of its own."""
        shared = Random(torch.device("cpu"), self.settings.seed, "batch", epoch)
        low, high = self.options.batch_range
        size = low + int(shared.integers(high - low + 1, 1))
        if self.is_local:
            found = self._neighbourhoods(epoch // self.settings.sampler.refresh)
            return found.draw(size, self.options.k, self.device_random("batch", epoch)), size
        start = int(shared.integers(self.source.plan.start_count, 1))
        k, per_step = self.options.k, self.options.batch_per_step
        return draw_stretches(
            self.source.pool(epoch), start, size, k, per_step, self.device_random("batch", epoch)
        ), size

    def _neighbourhoods(self, period: int) -> Neighbourhoods:
        if period not in self._found:
            self._found.clear()
            epochs, size = self.settings.sampler.refresh, self.options.batch_range[1]
            paths, random = self.source.pool(period * epochs), self.device_random("sets", period)
            self._found[period] = Neighbourhoods(
                paths, size, epochs, self.source.plan.steps, random
            )
        return self._found[period]

    def backward(self, step: int) -> dict[str, Term]:
        """The loss is a function of the batch means, so its gradient passes through them.

        That lets a large batch go through the network in parts, and lets ranks share one blind
        batch. Local batches are each rank's own, since the ranks' neighbourhoods differ.
        """
        plan, (stretches, size) = self.source.plan, self.batch(step)
        increments = self._increments(step)
        parts = stretches.split(self.states_held)
        own = self.problem.domain.center.new_zeros(plan.steps)
        for part in parts:
            with torch.set_grad_enabled(len(parts) == 1):
                sums, each, x = increments.sums(
                    part, self.eigenvalue() if self.eigenvalue else None
                )
            own = own + sums / size
            if len(parts) > 1 and not sums.isfinite().all():
                break
        means = (own if self.is_local else self.team.mean(own)).detach().requires_grad_()
        martingale = self._shared(means.square().mean())
        martingale = martingale / (plan.dt if self.options.divide_by_dt else 1)
        terms = {"martingale": Term(martingale, each, x), **self._other_terms(step)}
        loss = self._total(terms)
        loss.backward()
        assert means.grad is not None
        if len(parts) == 1:
            own.backward(means.grad)
        else:
            for part in parts:
                sums, _, _ = increments.sums(part, self.eigenvalue() if self.eigenvalue else None)
                sums.backward(means.grad / size)
        return terms | {"loss": Term(loss)}

    def _total(self, terms: dict[str, Term]) -> Tensor:
        weights = self.settings.loss
        powers = {"martingale": weights.martingale_power, "normal": weights.normal_power}
        # The small number keeps a fractional power differentiable at zero.
        parts = [
            getattr(weights, n) * (t.value + 1e-60) ** powers.get(n, 1) for n, t in terms.items()
        ]
        total: Tensor = (torch.stack(parts).sum() + 1e-60) ** weights.total_power
        return total

    def _other_terms(self, epoch: int) -> dict[str, Term]:
        terms = {}
        if self.penalised:
            terms["boundary"] = self._boundary(epoch)
        if self.targets is not None:
            x = self.targets.new_tensor(self.source.plan.start)
            misfit = self.solution(x) - self.targets
            terms["feynman_kac"] = Term(misfit.square().mean(), misfit, x)
        if self.eigenvalue:
            sizes = self.solution(self.normal_points).abs() ** self.options.normal_power
            normal = (sizes.mean() - self.options.normal_value).square()
            terms["normal"] = Term(normal, sizes, self.normal_points)
            terms["eigenvalue_change"] = Term(self.eigenvalue.change(self.eigenvalue(), epoch))
        return terms

    def _boundary(self, epoch: int) -> Term:
        random = self.device_random("boundary", epoch)
        points = self.problem.region.surface.sample(self.options.boundary_points, random)
        x = points.x.clone().requires_grad_(self.problem.boundary.reflects)
        u = slope = self.solution(x)
        if self.problem.boundary.reflects:
            slope = (gradient_of(u, x, keep_graph=True) * points.normal).sum(1)
        misfit = self.problem.boundary.at(points).misfit(u, slope)
        return Term(self._shared(misfit.square().mean()), misfit, points.x)

    def _shared(self, own: Tensor) -> Tensor:
        """The mean over the ranks, with the gradient of this rank's own part."""
        return own + (self.team.mean(own) - own).detach()

    def settle(self) -> None:
        """The loss is the same for u and -u. The one kept is positive at the normal points."""
        super().settle()
        if self.eigenvalue and self.model.evaluate(self.normal_points).sum() < 0:
            self.model.scale.neg_()

    def eigenvalues(self) -> list[float]:
        return [float(self.eigenvalue().detach())] if self.eigenvalue else []

    def findings(self) -> dict[str, Any]:
        if not self.eigenvalue:
            return {}
        warning = (
            "This eigenvalue is a trained number with no error bar, and may not have converged: "
            "the paper's loss can be small at a wrong one. Check it with method=conditional."
        )
        note = "The eigenfunction is scaled by the normalisation loss (method.normal_value)."
        return {"converged": None, "warnings": [warning], "notes": [note]}

    def state(self) -> dict[str, Any]:
        return {
            "targets": self.targets,
            "eigenvalue": self.eigenvalue and self.eigenvalue.state_dict(),
        }

    def load_state(self, state: dict[str, Any]) -> None:
        self.targets = state["targets"]
        if self.eigenvalue:
            self.eigenvalue.load_state_dict(state["eigenvalue"])
