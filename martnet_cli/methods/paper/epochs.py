"""What each epoch of the paper's method trains on: a batch of paths, and boundary points."""

from dataclasses import dataclass

import torch

from martnet_cli.base.device import working_bytes
from martnet_cli.base.random import Random
from martnet_cli.base.settings import PaperSettings
from martnet_cli.geometry.domain import BoundaryPoints
from martnet_cli.methods.method import Method
from martnet_cli.methods.paper.increments import Stretches, Visited, draw_stretches, visited_by
from martnet_cli.methods.paper.local import Neighbourhoods
from martnet_cli.problem.boundary import BoundaryData

ACTIVATIONS_HELD = 40_000_000
"""A batch whose network activations outnumber this is taken in parts, twice. A GPU holds as many as
its share of memory allows."""
EPOCHS_AT_ONCE = {"cpu": 1, "cuda": 25}
"""The most epochs whose points are prepared together, as long as their states can be held. On a GPU
that takes little longer than preparing one."""


@dataclass(frozen=True)
class Epoch:
    """A batch of `size` paths: the `first` part of its stretches, and any `later` ones. `boundary`
    has the points of the boundary loss, and the conditions there."""

    size: int
    first: Visited
    later: list[Stretches]
    boundary: tuple[BoundaryPoints, BoundaryData] | None


class Epochs:
    def __init__(self, method: Method, options: PaperSettings, units: int, penalised: bool) -> None:
        """The network has so many hidden `units`. A `penalised` one needs boundary points."""
        self.method, self.options, self.penalised = method, options, penalised
        held = max(ACTIVATIONS_HELD, working_bytes(method.problem.device) // 4)
        self.states_held = max(1024, held // (units + 4 * method.problem.dim))
        self.is_local = options.batching == "local"
        self._found: dict[int, Neighbourhoods] = {}
        self._epochs: dict[int, Epoch] = {}

    def batch(self, epoch: int) -> tuple[Stretches, int]:
        """Every rank has the same size and start point, and paths of its own."""
        shared = Random(torch.device("cpu"), self.method.settings.seed, "batch", epoch)
        low, high = self.options.batch_range
        size = low + int(shared.integers(high - low + 1, 1))
        random = self.method.device_random("batch", epoch)
        if self.is_local:
            found = self._neighbourhoods(epoch // self.method.settings.sampler.refresh)
            return found.draw(size, self.options.k, random), size
        start = int(shared.integers(self.method.source.plan.start_count, 1))
        paths = self.method.source.pool(epoch)
        k, per_step = self.options.k, self.options.batch_per_step
        return draw_stretches(paths, start, size, k, per_step, random), size

    def _neighbourhoods(self, period: int) -> Neighbourhoods:
        if period not in self._found:
            self._found.clear()
            epochs, size = self.method.settings.sampler.refresh, self.options.batch_range[1]
            paths = self.method.source.pool(period * epochs)
            random = self.method.device_random("sets", period)
            self._found[period] = Neighbourhoods(
                paths, size, epochs, self.method.source.plan.steps, random
            )
        return self._found[period]

    def parts(self, stretches: Stretches) -> list[Stretches]:
        return stretches.split(self.states_held, self.method.source.plan.steps)

    def __getitem__(self, number: int) -> Epoch:
        """Epochs are prepared in blocks. Each lies within one pool of paths, and begins at a fixed
        epoch, so that a resumed run draws the same points."""
        if number not in self._epochs:
            paths, refresh = self.method.source.pool(number), self.method.settings.sampler.refresh
            states = self.options.batch_range[1] * len(paths.offsets) // len(paths)
            if self.is_local or self.options.batch_per_step:
                states *= max(self.options.k, 1) + 1
            most = EPOCHS_AT_ONCE[self.method.problem.device.type]
            count = max(1, min(most, self.states_held // states))
            first = number - number % refresh % count
            self._epochs.clear()
            self._prepare(range(first, first + min(count, refresh - first % refresh)))
        return self._epochs[number]

    def _prepare(self, numbers: range) -> None:
        batches = [self.batch(number) for number in numbers]
        parts = [self.parts(stretches) for stretches, _ in batches]
        paths, problem = self.method.source.pool(numbers[0]), self.method.problem
        visited = visited_by([first for first, *_ in parts], paths, problem)
        count = self.options.boundary_points
        boundaries: list[tuple[BoundaryPoints, BoundaryData] | None] = [None] * len(numbers)
        if self.penalised:
            random = self.method.device_random("boundary", numbers[0])
            points = problem.region.surface.sample(len(numbers) * count, random)
            conditions = problem.boundary.at(points)
            shares = [slice(row, row + count) for row in range(0, len(points.x), count)]
            boundaries = [(points[rows], conditions[rows]) for rows in shares]
        for index, number in enumerate(numbers):
            size, later = batches[index][1], parts[index][1:]
            self._epochs[number] = Epoch(size, visited[index], later, boundaries[index])
