"""The eigensolver of Han, Lu and Zhou (arXiv:2002.02600), as the paper's section 2 gives it.

An eigenfunction is a fixed point of the semigroup. From Y(0) = u(X(0)), the chain

    Y(n + 1) = Y(n) + (rate - lam * weight) Y(n) dt + grad u(X(n)) . sigma dB(n)

is trained to end at u(X(N)). The gradient is the network's own, and u has the mean square 1.
"""

from typing import Any

import torch
from torch import Tensor, nn

from martnet_cli.base.errors import InputError
from martnet_cli.base.random import Random
from martnet_cli.base.settings import RivalSettings, Settings
from martnet_cli.base.team import Team
from martnet_cli.jets.autograd import gradient_of
from martnet_cli.methods.method import Method, Term
from martnet_cli.networks.build import build_model, network_entry
from martnet_cli.networks.description import of_network
from martnet_cli.networks.model import Model
from martnet_cli.problem.problem import Problem

SPREAD = 0.1
"""Paths end about this share of the period from their start: the published T = 0.2 for 2 pi."""
PACE = 3.0


class Semigroup(Method):
    model: Model
    default_steps = 3000
    least_paths = None
    terms = ("loss",)

    def __init__(
        self, problem: Problem, settings: Settings, team: Team, spec: dict[str, Any] | None = None
    ) -> None:
        super().__init__(problem, settings, team)
        assert isinstance(settings.method, RivalSettings)
        plain = problem.is_eigen and problem.eigenpairs == 1 and not problem.normalize
        if not plain or problem.domain.kind != "torus":
            raise InputError(
                "method: semigroup finds the lowest eigenpair on a torus, without `normalize`. "
                "Use method=conditional."
            )
        self.options = settings.method
        spec = spec or of_network(problem, network_entry(problem, settings.network, [])).spec()
        weights = Random(problem.device, settings.seed, "weights")
        self.model = build_model(problem.domain, spec, weights)
        at = problem.equation.at(problem.region.uniform(4096, Random(problem.device, "pilot")))
        times = (2 * SPREAD * problem.domain.half) ** 2 / at.generator.diffusion.diagonal().mean(0)
        self.dt = float(times.min()) / self.options.time_steps
        # lam starts as that of a constant u, and moves in PACE deviations of the potential.
        self.first = float(at.rate.mean() / at.weight.mean())
        self.unit = PACE * float((at.rate / at.weight).std()) or 1 / float(
            times.min() * at.weight.mean()
        )
        self.change = nn.Parameter(at.rate.new_zeros(1, 1))

    def parameters(self) -> list[Tensor]:
        return [*super().parameters(), self.change]

    def start(self) -> None:
        self.model.number("shift").fill_(1.0)

    def backward(self, step: int) -> dict[str, Term]:
        problem, random = self.problem, self.device_random("paths", step)
        points, noises = [problem.region.uniform(self.options.batch, random)], []
        for _ in range(self.options.time_steps):
            generator, x = problem.equation.generator(points[-1]), points[-1]
            noises.append(generator.diffusion.noise(random.normal(*x.shape)) * self.dt**0.5)
            drift = 0 if generator.drift is None else generator.drift
            points.append(problem.domain.wrap(x + drift * self.dt + noises[-1]))
        x, shape = torch.cat(points).requires_grad_(), (len(points), self.options.batch)
        u = self.model(x, torch.float32).view(shape)
        gradients = gradient_of(u, x, keep_graph=True).view(*shape, -1)
        at = problem.equation.at(x.detach())
        growth = 1 + (at.rate - self._eigenvalue() * at.weight).view(shape) * self.dt
        chain = u[0]
        for own, move in zip(growth, (gradients[:-1] * torch.stack(noises)).sum(2), strict=False):
            chain = own * chain + move
        each = (chain - u[-1]).square() / u.square().mean()
        loss = each.mean()
        loss.backward()
        return {"loss": Term(loss, each, points[-1])}

    def _eigenvalue(self) -> Tensor:
        return self.first + self.unit * self.change[0, 0]

    def eigenvalues(self) -> list[float]:
        return [float(self._eigenvalue().detach())]

    def findings(self) -> dict[str, Any]:
        return {"converged": None, "notes": ["This method gives lam no error bar."]}

    def state(self) -> dict[str, Any]:
        return {"change": self.change.detach()}

    def load_state(self, state: dict[str, Any]) -> None:
        self.change.data.copy_(state["change"])
