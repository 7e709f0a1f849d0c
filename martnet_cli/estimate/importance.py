"""A cheap guess of the residual's size, by which the estimate chooses where to evaluate it.

A residual costs as much as a hundred steps of a path, and a few states often hold nearly all of it.
So a small network learns log |r| from the first paths. Later ones are many more, and are looked at
with chances in proportion to its guess. They are weighed back, so a poor guess only adds noise.
"""

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.networks.perceptron import Perceptron, random_layers
from martnet_cli.problem.problem import Problem

WIDTH, STEPS, BATCH, RATE = 32, 200, 512, 0.02
"""Of the network and its training, which takes a tenth of a second."""
MIN_SEEN = 256
"""It is learned from at least so many residuals."""
MAX_COORDINATES = 64
"""Coordinates that it sees one by one. Beyond, it has only their summaries."""
FAINT = 0.05
"""Sizes under this share of their mean are all alike, so that it spends itself on the large."""
BLIND = 0.25
"""The share of the looks that ignores the guess."""


class ImportanceSampler:
    def __init__(
        self, problem: Problem, x: Tensor, pace: Tensor, sizes: Tensor, random: Random
    ) -> None:
        """From the `sizes` of the residual times the paths' `pace`, at the states `x`."""
        self.problem, self.center = problem, x.mean(0)
        self.deviation = x.std(0).maximum(1e-9 * self.center.abs()) + 1e-300  # an axis may be still
        inputs = self._inputs(x, pace)
        self.mean, self.spread = inputs.mean(0), inputs.std(0) + 1e-6 * inputs.abs().mean(0) + 1e-30
        sizes = sizes.nan_to_num(0, 0)  # a scout's long step may end where formulas have no value
        wanted = (sizes / sizes.mean() + FAINT).log().float()
        self.largest = float(wanted.max())
        layers = random_layers([inputs.shape[1], WIDTH, WIDTH, 1], "mlp", random.normal32)
        self.network = Perceptron(layers, "mlp", ["relu", "relu"])
        self._fit(inputs, wanted, random)
        self.usual = float(self._guess(inputs).exp().mean())

    def __call__(self, x: Tensor, pace: Tensor) -> Tensor:
        """Factors of each state's chance, whose mean is about 1."""
        guess = self._guess(self._inputs(x, pace)).nan_to_num(0).clamp_max(self.largest)
        return BLIND + (1 - BLIND) / self.usual * guess.exp().double()

    def _inputs(self, x: Tensor, pace: Tensor) -> Tensor:
        z, domain = (x - self.center) / self.deviation, self.problem.domain
        columns = [z.square().mean(1).sqrt(), z.abs().amax(1), pace.clamp_min(1e-300).log()]
        if domain.bounded:
            depth = domain.shape.depth(x[:, : domain.dim]) / domain.size
            columns.append(depth.clamp_min(1e-6).log())
        if time := self.problem.time:
            columns.append(time.data.scalar(time.at(x[:, :-1], 0.0)).nan_to_num(0, 0, 0))
        seen = z if z.shape[1] <= MAX_COORDINATES else z[:, -1:]
        return torch.cat([seen, torch.stack(columns, 1)], 1).float()

    def _guess(self, inputs: Tensor) -> Tensor:
        return self.network((inputs - self.mean) / self.spread)[:, 0]

    @torch.enable_grad()
    def _fit(self, inputs: Tensor, wanted: Tensor, random: Random) -> None:
        """By Adam's rule without momentum. Half of each batch is drawn by the residual's size."""
        layers = list(self.network.layers)
        squares = [torch.zeros_like(layer) for layer in layers]
        batches = random.choice(1 + wanted.exp(), STEPS * BATCH).view(STEPS, BATCH)
        for step, rows in enumerate(batches):
            loss = (self._guess(inputs[rows]) - wanted[rows]).square().mean()
            slopes = torch.autograd.grad(loss, layers)
            for layer, square, slope in zip(layers, squares, slopes, strict=True):
                square.lerp_(slope.square(), max(0.05, 1 / (step + 1)))
                layer.data -= RATE * (1 - step / STEPS) * slope / (square.sqrt() + 1e-12)
        self.network.requires_grad_(False)
