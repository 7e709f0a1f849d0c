"""u(x, p) = m(x) + scale * sum of c_j(p) f_j(x), for a family's parameters p.

The mean m and the modes f_j are splines on a grid in x, and the c_j are the outputs of a network.
A problem without ranges has the mean alone.
"""

from typing import Any

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.geometry.box import Box
from martnet_cli.geometry.domain import Domain
from martnet_cli.jets.jet import value_of
from martnet_cli.networks.chart import Chart
from martnet_cli.networks.leaf import Leaf
from martnet_cli.networks.network import Network
from martnet_cli.networks.splines import splines_at

DEGREE = 4
THINNEST = 1e-7
"""Of a cell. It has to stay far wider than the gap at which an interface's sides are told apart."""
MARGIN = 1e-7
"""The splines go on this far past the grid, so that a point on a wall has their slope."""
AT_ONCE = 512


class Scaled:
    """The ranges as [-1, 1]. A positive one is taken by its logarithm, in which a solution is the
    smoother: it often goes as 1/p."""

    def __init__(self, domain: Domain) -> None:
        self.low, high = domain.low[domain.moving :], domain.high[domain.moving :]
        self.is_positive = self.low > 0
        self.first, self.last = self._logged(self.low), self._logged(high)

    def _logged(self, parameters: Tensor) -> Tensor:
        """Far outside its range a value may have no logarithm."""
        safe = torch.where(self.is_positive, parameters.maximum(self.low / 2), 1)
        return torch.where(self.is_positive, safe.log(), parameters)

    def places(self, parameters: Tensor) -> Tensor:
        return 2 * (self._logged(parameters) - self.first) / (self.last - self.first) - 1

    def parameters(self, places: Tensor) -> Tensor:
        logged = self.first.lerp(self.last, (places + 1) / 2)
        return torch.where(self.is_positive, logged.exp(), logged)


class ReducedBasis(Leaf):
    """The entry has the `knots` of each axis, from -1 to 1, and the entry of the network of the
    `amplitudes`, which is None without ranges."""

    kind = "reduced"
    scale: Tensor
    knots: Tensor
    table: Tensor
    """(splines of each axis in turn, 1 + modes): the coefficients of m and of the f_j."""

    def __init__(self, chart: Chart, spec: dict[str, Any], random: Random) -> None:
        super().__init__(chart, spec)
        domain = self.domain
        self.register_buffer("scale", domain.center.new_ones(()))
        self.scaled, self.amplitudes = Scaled(domain), None
        if own := spec["amplitudes"]:
            ends = torch.ones_like(self.scaled.low)
            cube = Domain("bounded", Box(-ends, ends), {"shape": "box"})
            self.amplitudes = Network(Chart(cube, levels_off=False), own, random)
        knots = [domain.center.new_tensor(axis) for axis in spec["knots"]]
        padded = torch.nn.utils.rnn.pad_sequence(knots, batch_first=True, padding_value=1.0)
        self.register_buffer("knots", padded, persistent=False)
        self.counts = [len(axis) - DEGREE - 1 for axis in knots]
        self.modes = self.amplitudes.outputs if self.amplitudes else 0
        self.register_buffer("table", padded.new_zeros(*self.counts, 1 + self.modes))

    @property
    def at_once(self) -> int:
        return AT_ONCE

    def weights(self, parameters: Tensor) -> Tensor:
        """(N, 1 + modes): those of the table's columns."""
        ones = parameters.new_ones(parameters.shape[0], 1)
        if self.amplitudes is None:
            return ones
        return torch.cat([ones, self.scale * self.amplitudes(self.scaled.places(parameters))], 1)

    def forward(self, x: Tensor) -> Tensor:
        moving = self.domain.moving
        z = (x[:, :moving] - self.domain.center[:moving]) / self.domain.half[:moving]
        numbers, splines = splines_at(self.knots, z.clamp(-1 - MARGIN, 1 + MARGIN), DEGREE)
        rows = numbers[:, 0]
        for axis in range(1, moving):
            rows = (rows[:, :, None] * self.counts[axis] + numbers[:, axis, None]).flatten(1)
        # These are the coefficients of the splines that do not vanish at each point.
        near = self.table.flatten(0, -2)[rows] @ self.weights(value_of(x)[:, moving:])[:, :, None]
        for axis in range(moving):
            near = near.reshape(x.shape[0], DEGREE + 1, -1)
            near = (near * splines[:, axis, :, None]).sum(1)
        return near
