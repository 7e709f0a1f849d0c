"""Everything that determines a set of paths, and their generation piece by piece."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from martnet_cli.base.device import working_bytes
from martnet_cli.base.errors import InputError, RunError, show_point
from martnet_cli.base.limits import check_memory
from martnet_cli.base.random import DeviceRandom, Random
from martnet_cli.base.settings import SamplerSettings
from martnet_cli.jets.generator import Generator
from martnet_cli.paths.ahead import gains_by_looking_ahead, simulate_ahead
from martnet_cli.paths.brownian import is_brownian, simulate_brownian
from martnet_cli.paths.paths import Paths, simulate
from martnet_cli.paths.scales import exit_time
from martnet_cli.paths.step import Stepper
from martnet_cli.paths.timed import clocked, step_count
from martnet_cli.problem.pace import paced, unpaced
from martnet_cli.problem.problem import Problem

STEPS_TO_EXIT, TIME_STEPS = 16, 48
STATES = 1 << 18
PIECE_BYTES = 32e6
PORTABLE_BYTES = 128e6
"""A set of paths up to this size, as the default one is, takes its noise from the CPU. That costs a
GPU a fraction of a second."""


@dataclass(frozen=True)
class PathPlan:
    """`start` is the name of a distribution, or points that the paths take in turn.

    `paced` paths are those of the evened-out equation, whichever form of the problem is given.
    """

    paths: int
    dt: float
    steps: int
    start: str | list[list[float]]
    drift: bool
    seed: int
    rank: int
    path_bytes: int
    piece: int
    paced: bool = False

    @property
    def pieces(self) -> int:
        return math.ceil(self.paths / self.piece)

    @property
    def start_count(self) -> int:
        return 1 if isinstance(self.start, str) else len(self.start)

    @property
    def is_portable(self) -> bool:
        """Whether the paths are the same on every device, up to rounding."""
        return self.paths * self.path_bytes <= PORTABLE_BYTES

    def generator(self, problem: Problem, x: Tensor) -> Generator:
        generator = self._process(problem).equation.generator(x)
        return generator if self.drift or problem.time else Generator(generator.diffusion)

    def generate(self, problem: Problem, count: int, *key: object) -> Paths:
        problem, stream = self._process(problem), Random if self.is_portable else DeviceRandom
        random = stream(problem.device, "paths", self.seed, self.rank, *key)
        which = torch.arange(count, device=problem.device) % self.start_count
        if isinstance(self.start, str) and problem.time:
            x = problem.time.starts(count, random, self.start)
        elif isinstance(self.start, str):
            x = getattr(problem.region, self.start)(count, random)
        else:
            x = problem.domain.center.new_tensor(self.start)[which]
        stepper = Stepper(problem, self.dt, random)
        if problem.time:
            motion = clocked(problem, problem.equation.generator, self.dt)
            paths = simulate(x, stepper, motion, self.steps, which)
        else:
            general = simulate_ahead if gains_by_looking_ahead(stepper) else simulate
            run = simulate_brownian if is_brownian(problem, self.dt) else general
            paths = run(x, stepper, lambda y: self.generator(problem, y), self.steps, which)
        if not paths.offsets[paths.last].isfinite().all():
            before = (~paths.offsets.isfinite().all(1)).nonzero()[0] - 1
            place = problem.coordinates.show(paths.x(before)[0])
            raise RunError(
                f"A path stopped being finite after {place}. "
                "Check the equation's coefficients there, or lower sampler.dt or sampler.horizon."
            )
        return paths

    def generate_pieces(self, problem: Problem) -> Iterator[Paths]:
        """All the paths, a piece at a time. One piece would leave a GPU idle, so it makes many at
        once."""
        each = self.path_bytes + 16 * problem.domain.face_count  # with a step's gaps to the faces
        room = 0 if self.is_portable else working_bytes(problem.device)
        together = max(1, room // (self.piece * each))
        for index in range(0, self.pieces, together):
            count = min(together * self.piece, self.paths - index * self.piece)
            yield from self.generate(problem, count, index).split(self.piece)

    def _process(self, problem: Problem) -> Problem:
        return paced(problem) if self.paced else unpaced(problem)


def make_plan(problem: Problem, settings: SamplerSettings, rank: int = 0) -> PathPlan:
    problem = paced(problem) if settings.paced else problem
    start = _start(problem, settings.start)
    dt = exit_time(problem) / STEPS_TO_EXIT if settings.dt == "auto" else settings.dt
    endless = problem.has_endless_paths
    if problem.time and settings.dt == "auto":
        dt = problem.time.length / step_count(problem, TIME_STEPS)
    if problem.time and settings.horizon == "auto":
        horizon = min(problem.time.length, 16 * exit_time(problem))
    elif settings.horizon == "auto":
        short = endless and isinstance(start, str)
        horizon = (2 if short else 16) * exit_time(problem)
    else:
        horizon = settings.horizon
    steps = max(1, round(horizon / dt))
    state_bytes = 4 * problem.dim + 8
    longest = steps if endless else min(steps, 20 * exit_time(problem) / dt)
    check_memory(
        64 * longest * (state_bytes + 50), "A few paths", "Raise sampler.dt.", problem.device
    )
    plan = PathPlan(
        1, dt, steps, start, settings.drift, settings.seed, 0, 0, 1, bool(problem.equation.pace)
    )
    if not problem.domain.bounded:
        length = steps + 1.0
    elif longest > 20_000:
        length = longest / (1 if endless else 20)
    else:
        pilot = replace(plan, seed=0).generate(
            problem, max(16, min(256, 50_000 // problem.dim)), "pilot"
        )
        length = len(pilot.offsets) / len(pilot)
    count = settings.paths
    if count == "auto":
        count = max(256, int(min(STATES, 3e7 / problem.dim) / length))
    if count < plan.start_count:
        raise InputError("sampler.paths: give at least one path for each point of sampler.start.")
    path_bytes = int(length * state_bytes) + 25
    piece = max(1, int(PIECE_BYTES / path_bytes / plan.start_count)) * plan.start_count
    return replace(plan, paths=count, rank=rank, path_bytes=path_bytes, piece=piece)


def padded_points(problem: Problem, given: list[list[float]], key: str) -> Tensor:
    """Points inside the domain. Coordinates that are left out are zero."""
    if not given or any(not 0 < len(point) <= problem.dim for point in given):
        raise InputError(f"{key}: give points of 1 to {problem.dim} coordinates.")
    x = problem.domain.center.new_tensor([p + [0.0] * (problem.dim - len(p)) for p in given])
    for point in x[~problem.domain.inside(x)]:
        raise InputError(f"{key}: {show_point(point)} is not inside the domain. Move it inside.")
    return x


def _start(
    problem: Problem, given: str | list[float] | list[list[float]]
) -> str | list[list[float]]:
    if given == "center":
        return [problem.region.deepest.tolist()]
    if isinstance(given, str):
        return given
    points = [point for point in given if isinstance(point, list)]
    one = [[value for value in given if not isinstance(value, list)]]
    return padded_points(problem, points or one, "sampler.start").tolist()
