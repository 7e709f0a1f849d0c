"""DeepBSDE (E, Han and Jentzen, 2017), as the paper's section 2 has it.

Y(0) and a network Z(n) for each time step are trained so that Y(N) meets the data. Y(0) is a
number at a point, and a network of the start over a region.
"""

from itertools import pairwise
from typing import Any

import torch
from torch import Tensor, nn

from martnet_cli.base.random import Random
from martnet_cli.base.settings import Settings
from martnet_cli.base.team import Team
from martnet_cli.methods.method import Term
from martnet_cli.methods.rivals.forward import Rival
from martnet_cli.problem.problem import Problem

EXTRA_WIDTH = 10
"""Each Z(n) has two hidden layers of d plus this many ReLU units, as published."""


class DeepBsde(Rival):
    default_steps = 4000
    only_far = True

    def __init__(
        self, problem: Problem, settings: Settings, team: Team, spec: dict[str, Any] | None = None
    ) -> None:
        super().__init__(problem, settings, team, spec)
        dim, steps, random = (
            problem.dim,
            self.options.time_steps,
            Random(problem.device, settings.seed, "z"),
        )
        sizes = pairwise([dim, dim + EXTRA_WIDTH, dim + EXTRA_WIDTH, dim])
        self.layers = nn.ParameterList(
            random.normal32(steps * (a + 1), b, deviation=a**-0.5) for a, b in sizes
        )
        self.layers[-1].data.zero_()
        # Fixed scales of each step's inputs take the place of the published batch normalisation.
        x, noise = self.pilot.y[:-1, :, :-1], self.pilot.noise
        self.center, self.spread = (
            x.mean(1, keepdim=True),
            x.std(1, keepdim=True) + noise.std() / 10,
        )
        self.unit = self.scale / float(noise.square().sum((0, 2)).mean().sqrt()) / dim**0.5

    def parameters(self) -> list[Tensor]:
        return [*super().parameters(), *self.layers]

    def gradients(self, x: Tensor) -> Tensor:
        hidden = ((x - self.center) / self.spread).float()
        for index, layer in enumerate(self.layers):
            weights = layer.view(len(x), -1, layer.shape[1])
            hidden = torch.baddbmm(
                weights[:, -1:], hidden.relu() if index else hidden, weights[:, :-1]
            )
        return self.unit * hidden.double()

    def backward(self, step: int) -> dict[str, Term]:
        paths = self.batch(step)
        start = self.model(paths.y[0], torch.float32)[:, 0]
        end = self.chain(paths, start, self.gradients(paths.y[:-1, :, :-1]))[-1]
        misfit = (end - self.problem.horizon.data.scalar(paths.y[-1])) / self.scale
        loss = misfit.square().mean()
        loss.backward()
        return {"loss": Term(loss, misfit, paths.y[-1])}

    def state(self) -> dict[str, Any]:
        return dict(self.layers.state_dict())

    def load_state(self, state: dict[str, Any]) -> None:
        self.layers.load_state_dict(state)
