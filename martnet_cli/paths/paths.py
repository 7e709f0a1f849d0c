"""A set of paths, held ragged: each path's states follow the last one's in a single array."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import torch
from torch import Tensor

from martnet_cli.geometry.domain import BoundaryPoints, Domain
from martnet_cli.jets.generator import Generator
from martnet_cli.paths.step import Stepper

STATE_FIELDS = ("offsets", "face", "local_time")
PATH_FIELDS = ("length", "exited", "last_fraction", "start")
FIELDS = STATE_FIELDS + PATH_FIELDS


@dataclass(frozen=True)
class Paths:
    """Per state: `offsets` from the domain's centre, so that float32 is enough wherever the domain
    lies, and the `face` and `local_time` of the step that led there.

    Per path: its `length` in states, whether it `exited` (its last state is then on the boundary),
    the `last_fraction` of dt that its last step took, and which `start` point it has.
    """

    domain: Domain
    dt: float
    offsets: Tensor
    face: Tensor
    local_time: Tensor
    length: Tensor
    exited: Tensor
    last_fraction: Tensor
    start: Tensor

    def __len__(self) -> int:
        return len(self.length)

    @cached_property
    def last(self) -> Tensor:
        return self.length.cumsum(0) - 1

    @cached_property
    def first(self) -> Tensor:
        return self.last + 1 - self.length

    @cached_property
    def duration(self) -> Tensor:
        """The time from each state to the next of its path, and zero at a path's end."""
        duration = torch.full_like(self.local_time, self.dt, dtype=torch.float64)
        duration[self.last - 1] = self.dt * self.last_fraction.double()
        duration[self.last] = 0
        return duration

    @cached_property
    def by_start(self) -> list[Tensor]:
        """The paths from each start point."""
        return list(self.start.argsort(stable=True).split(self.start.bincount().tolist()))

    def x(self, states: Tensor | None = None) -> Tensor:
        """The positions of the given states, or of all."""
        offsets = self.offsets if states is None else self.offsets.index_select(0, states)
        return offsets + self.domain.center

    def contacts(self, states: Tensor) -> tuple[BoundaryPoints, Tensor]:
        """Where the steps to these states met the boundary, and the states with such a point."""
        points, valid = self.domain.touch(self.x(states), self.face[states].long())
        return points[valid], states[valid]

    def split(self, count: int) -> list["Paths"]:
        """Consecutive sets of `count` paths, the last perhaps fewer. They share these arrays."""
        ends = [*self.first[::count].tolist(), len(self.offsets)]
        states = [end - begin for begin, end in pairwise(ends)]
        arrays = [getattr(self, name).split(states) for name in STATE_FIELDS]
        arrays += [getattr(self, name).split(count) for name in PATH_FIELDS]
        return [Paths(self.domain, self.dt, *part) for part in zip(*arrays, strict=True)]

    @staticmethod
    def join(parts: list["Paths"]) -> "Paths":
        if len(parts) == 1:
            return parts[0]
        arrays = (torch.cat([getattr(part, name) for part in parts]) for name in FIELDS)
        return Paths(parts[0].domain, parts[0].dt, *arrays)


@dataclass(frozen=True)
class Visits:
    """States in any order. Each is that of a `path` after `time` steps, its own or shared."""

    path: Tensor
    time: Tensor | int
    offsets: Tensor
    face: Tensor
    local_time: Tensor

    @staticmethod
    def at_start(x: Tensor, domain: Domain, dtype: torch.dtype = torch.float32) -> "Visits":
        path, offsets = torch.arange(len(x), device=x.device), (x - domain.center).to(dtype)
        return Visits(path, 0, offsets, torch.full_like(path, -1), x.new_zeros(len(x)))


def gathered(trail: list[Visits], length: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The `STATE_FIELDS` of paths of these lengths. It empties the trail as it goes."""
    first, total, like = length.cumsum(0) - length, int(length.sum()), trail[0].offsets
    offsets, local_time = like.new_empty(total, like.shape[1]), like.new_empty(total)
    face = like.new_empty(total, dtype=torch.int32)
    while trail:
        visits = trail.pop()
        rows = first[visits.path] + visits.time
        offsets.index_copy_(0, rows, visits.offsets)
        face[rows], local_time[rows] = visits.face.int(), visits.local_time.to(like.dtype)
    return offsets, face, local_time


def simulate(
    x: Tensor,
    stepper: Stepper,
    generator: Callable[[Tensor], Generator],
    steps: int,
    start: Tensor | None = None,
    dtype: torch.dtype = torch.float32,
) -> Paths:
    """Run paths from the points `x` for at most `steps` steps. Those that exit cost no more."""
    domain, count = stepper.domain, len(x)
    alive = torch.arange(count, device=x.device)
    length, fraction = torch.full_like(alive, steps + 1), x.new_ones(count)
    exited = torch.zeros_like(alive, dtype=torch.bool)
    trail = [Visits.at_start(x, domain, dtype)]
    for time in range(1, steps + 1):
        step = stepper(x, generator(x))
        offsets = (step.x - domain.center).to(dtype)
        trail.append(Visits(alive, time, offsets, step.face, step.local_time))
        x = step.x
        if domain.bounded and len(ended := alive[step.exited]):
            length[ended], exited[ended], fraction[ended] = (
                time + 1,
                True,
                step.fraction[step.exited],
            )
            going = (~step.exited).nonzero()[:, 0]
            alive, x = alive[going], x.index_select(0, going)
            if not len(alive):
                break
    start = torch.zeros_like(length) if start is None else start
    return Paths(domain, stepper.dt, *gathered(trail, length), length, exited, fraction, start)
