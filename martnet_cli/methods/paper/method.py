"""DeepMartNet as published: the squared mean of the increments over a mini-batch, at each time."""

import logging
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from martnet_cli.base.errors import InputError
from martnet_cli.base.random import Random
from martnet_cli.base.settings import PaperSettings, Settings
from martnet_cli.base.team import Team
from martnet_cli.geometry.domain import BoundaryPoints
from martnet_cli.jets.autograd import gradient_of
from martnet_cli.methods.method import Method, Term
from martnet_cli.methods.paper.eigenvalue import Eigenvalue
from martnet_cli.methods.paper.epochs import Epoch, Epochs
from martnet_cli.methods.paper.increments import Increments
from martnet_cli.networks.build import build_model, network_entry
from martnet_cli.networks.description import of_network
from martnet_cli.networks.features.bump import Bump
from martnet_cli.networks.features.feature import Entry
from martnet_cli.networks.features.mollifier import Mollifier
from martnet_cli.networks.model import Model
from martnet_cli.paths.feynman_kac import solution_functional
from martnet_cli.paths.plan import padded_points
from martnet_cli.problem.boundary import BoundaryData
from martnet_cli.problem.problem import Problem
from martnet_cli.problem.traits import faces_by_condition
from martnet_cli.structure.plan import plain_coordinates

log = logging.getLogger(__name__)


class Paper(Method):
    model: Model
    default_steps = 6000

    def __init__(
        self, problem: Problem, settings: Settings, team: Team, spec: dict[str, Any] | None = None
    ) -> None:
        super().__init__(problem, settings, team)
        assert isinstance(settings.method, PaperSettings)
        self.options, self.least_paths = settings.method, settings.method.batch_range[1]
        if spec is None:
            features = [*plain_coordinates(problem, settings.network), *self._factor()]
            entry = network_entry(problem, settings.network, features, head_scale=1.0)
            spec = of_network(problem, entry, levels_off=False).spec()
        random = Random(problem.device, settings.seed, "weights")
        self.model = build_model(problem.domain, spec, random)
        self.targets: Tensor | None = None
        self.eigenvalue = None
        self.penalised = problem.domain.bounded and not self.model.holds_walls
        units = sum(self.model.network.entry["widths"])
        self.epochs = Epochs(self, self.options, units, self.penalised)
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
        increments, trials, sums = self._increments(0), self.normal_points.new_tensor([0, 1]), []
        for part in self.epochs.parts(self.epochs.batch(0)[0]):
            visited = increments.visited(part)
            sums.append(torch.stack([increments.sums(visited, lam)[0] for lam in trials]))
        at_zero, at_one = self.team.mean(torch.stack(sums).sum(0))
        return float(at_zero @ (at_zero - at_one) / (at_zero - at_one).square().sum())

    def _increments(self, epoch: int) -> Increments:
        plan, paths = self.source.plan, self.source.pool(epoch)
        return Increments(
            self.problem, paths, self.solution, self.options.k, plan.steps, plan.drift
        )

    def backward(self, step: int) -> dict[str, Term]:
        """The loss is a function of the batch means, so its gradient passes through them.

        That lets a large batch go through the network in parts, and lets ranks share one blind
        batch. Local batches are each rank's own, since the ranks' neighbourhoods differ.
        """
        epoch, increments = self.epochs[step], self._increments(step)
        with torch.no_grad():
            later_sums, failure = self._later_sums(epoch, increments)
        u, eigenvalue = self._values(epoch, increments), self._eigenvalue()
        sums, each = increments.sums(epoch.first, eigenvalue, u.get("martingale"))
        own = sum(later_sums, sums) / epoch.size
        if self.epochs.is_local:
            means, martingale = own, self._shared(own.square().mean())
        else:
            means = self._shared(own)
            martingale = means.square().mean()
        if self.options.divide_by_dt:
            martingale = martingale / self.source.plan.dt
        terms = {"martingale": Term(martingale, *failure or (each, epoch.first.at.x))}
        terms |= self._other_terms(epoch, u)
        if self.eigenvalue and eigenvalue is not None:
            terms["eigenvalue_change"] = Term(self.eigenvalue.change(eigenvalue, step))
        loss = self._total(terms)
        if epoch.later:
            means.retain_grad()
        loss.backward()
        for part in epoch.later:
            assert means.grad is not None
            visited = increments.visited(part)
            sums, _ = increments.sums(visited, self._eigenvalue())
            sums.backward(means.grad / epoch.size)
        return terms | {"loss": Term(loss)}

    def _eigenvalue(self) -> Tensor | None:
        return self.eigenvalue() if self.eigenvalue else None

    def _later_sums(
        self, epoch: Epoch, increments: Increments
    ) -> tuple[list[Tensor], tuple[Tensor, Tensor] | None]:
        """The sums of the later parts. If one is not finite, its increments and points follow."""
        found = []
        for part in epoch.later:
            visited = increments.visited(part)
            sums, each = increments.sums(visited, self._eigenvalue())
            found.append(sums)
            if not sums.isfinite().all():
                return found, (each, visited.at.x)
        return found, None

    def _values(self, epoch: Epoch, increments: Increments) -> dict[str, Tensor]:
        """u at the points of each term that needs no gradient, from one pass of the network."""
        points = {}
        if not increments.needs_gradient(epoch.first):
            points["martingale"] = epoch.first.at.x
        if epoch.boundary and not self.problem.boundary.reflects:
            points["boundary"] = epoch.boundary[0].x
        if self.targets is not None:
            points["feynman_kac"] = self._start_points
        if self.eigenvalue:
            points["normal"] = self.normal_points
        if not points:
            return {}
        u = self.solution(torch.cat(list(points.values())))
        return dict(zip(points, u.split([len(x) for x in points.values()]), strict=True))

    @cached_property
    def _start_points(self) -> Tensor:
        return self.problem.domain.center.new_tensor(self.source.plan.start)

    def _total(self, terms: dict[str, Term]) -> Tensor:
        weights = self.settings.loss
        powers = {"martingale": weights.martingale_power, "normal": weights.normal_power}
        parts = [getattr(weights, n) * _raised(t.value, powers.get(n, 1)) for n, t in terms.items()]
        return _raised(torch.stack(parts).sum(), weights.total_power)

    def _other_terms(self, epoch: Epoch, u: dict[str, Tensor]) -> dict[str, Term]:
        terms = {}
        if epoch.boundary:
            terms["boundary"] = self._boundary(*epoch.boundary, u.get("boundary"))
        if self.targets is not None:
            misfit = u["feynman_kac"] - self.targets
            terms["feynman_kac"] = Term(misfit.square().mean(), misfit, self._start_points)
        if self.eigenvalue:
            sizes = u["normal"].abs() ** self.options.normal_power
            normal = (sizes.mean() - self.options.normal_value).square()
            terms["normal"] = Term(normal, sizes, self.normal_points)
        return terms

    def _boundary(self, points: BoundaryPoints, conditions: BoundaryData, u: Tensor | None) -> Term:
        """`u` is given if all the conditions are Dirichlet's."""
        if u is None:
            x = points.x.clone().requires_grad_()
            u = self.solution(x)
            slope = (gradient_of(u, x, keep_graph=True) * points.normal).sum(1)
            misfit = conditions.misfit(u, slope)
        else:
            misfit = u - conditions.value
        return Term(self._shared(misfit.square().mean()), misfit, points.x)

    def _shared(self, own: Tensor) -> Tensor:
        """The mean over the ranks, with the gradient of this rank's own part."""
        return own if self.team.size == 1 else own + (self.team.mean(own) - own).detach()

    def settle(self) -> None:
        """The loss is the same for u and -u. The one kept is positive at the normal points."""
        super().settle()
        if self.eigenvalue and self.model.evaluate(self.normal_points).sum() < 0:
            self.model.number("scale").neg_()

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


def _raised(value: Tensor, power: float) -> Tensor:
    """The small number keeps a fractional power differentiable at zero."""
    return value if power == 1 else (value + 1e-60) ** power
