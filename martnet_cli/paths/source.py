"""Where training gets its paths: a file, read a window at a time, or fresh ones as it goes."""

import hashlib
import json
import logging
import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path

import torch

from martnet_cli.base.errors import InputError
from martnet_cli.base.limits import check_memory
from martnet_cli.base.locks import locked
from martnet_cli.base.random import Random
from martnet_cli.base.settings import SamplerSettings
from martnet_cli.paths.paths import Paths
from martnet_cli.paths.plan import PathPlan
from martnet_cli.paths.store import PathFile, probe_points, probe_values, region_of, write_paths
from martnet_cli.problem.problem import Problem

log = logging.getLogger(__name__)


class Source(ABC):
    """The pool of paths at a step depends on that step alone, so a resumed run sees the same."""

    def __init__(
        self, problem: Problem, plan: PathPlan, settings: SamplerSettings, least: int
    ) -> None:
        """A pool holds `sampler.memory_mb` of paths, and at least `least` for each start point."""
        self.problem, self.plan, self.refresh = problem, plan, settings.refresh
        self.least = least * plan.start_count
        self.capacity = max(self.least, int(settings.memory_mb * 1e6 / plan.path_bytes), 1)
        self._held: dict[object, Paths] = {}

    def pool(self, step: int) -> Paths:
        key = self._key(step // self.refresh)
        if key not in self._held:
            self._held.clear()
            self._held[key] = self._load(key)
        return self._held[key]

    @abstractmethod
    def pieces(self) -> Iterator[Paths]:
        """All the paths of the plan, once."""

    @abstractmethod
    def _key(self, period: int) -> tuple[int, ...]: ...

    @abstractmethod
    def _load(self, key: tuple[int, ...]) -> Paths: ...


class Stream(Source):
    def pieces(self) -> Iterator[Paths]:
        return self.plan.generate_pieces(self.problem)

    def _key(self, period: int) -> tuple[int, ...]:
        return (period,)

    def _load(self, key: tuple[int, ...]) -> Paths:
        count = min(self.capacity, self.plan.paths, max(self.plan.paths // 4, 4 * self.least))
        return self.plan.generate(self.problem, count, "stream", *key)


class Store(Source):
    def __init__(self, file: PathFile, settings: SamplerSettings, least: int) -> None:
        super().__init__(file.problem, file.plan, settings, least)
        self.file = file

    def pieces(self) -> Iterator[Paths]:
        return (self.file.read([index]) for index in range(self.plan.pieces))

    def _key(self, period: int) -> tuple[int, ...]:
        # One piece more than `least` needs, since the last piece may be short.
        count = max(self.capacity // self.plan.piece, math.ceil(self.least / self.plan.piece) + 1)
        if self.capacity >= self.plan.paths:
            count = self.plan.pieces
        order = Random(torch.device("cpu"), "window", period).permutation(self.plan.pieces)
        return tuple(sorted(order[:count].tolist()))

    def _load(self, key: tuple[int, ...]) -> Paths:
        return self.file.read(list(key))


def check_pool(plan: PathPlan, least: int, device: torch.device) -> None:
    if plan.paths < least * plan.start_count:
        raise InputError(
            f"method.batch: a batch of {least} needs that many paths from each start point, and "
            f"there are {plan.paths // plan.start_count}. Lower it or raise sampler.paths."
        )
    check_memory(3 * least * plan.path_bytes, "One batch of paths", "Lower method.batch.", device)


def shared_name(problem: Problem, plan: PathPlan) -> str:
    """A file name that jobs agree on exactly when they need the same paths."""
    digest = hashlib.sha256(
        json.dumps([asdict(plan), problem.domain.spec, region_of(problem)]).encode()
    )
    for values in probe_values(problem, plan, probe_points(problem)).values():
        digest.update((values + 0.0).cpu().numpy().tobytes())
    return f"{digest.hexdigest()[:16]}.h5"


def obtain(file: Path, problem: Problem, plan: PathPlan) -> PathFile:
    """Open the file, making it first if it is not there. Of several processes, one makes it."""
    if not file.exists():
        file.parent.mkdir(parents=True, exist_ok=True)
        with locked(file.with_name(f".{file.name}.lock"), wait=True) as alone:
            if not file.exists():
                for left_over in file.parent.iterdir() if alone else []:
                    if (
                        left_over.name.startswith(f".{file.name}.")
                        and left_over.suffix == ".partial"
                    ):
                        left_over.unlink()
                log.info("Writing %s paths with dt = %.3g to %s", f"{plan.paths:,}", plan.dt, file)
                write_paths(file, problem, plan)
    return PathFile(file, problem)


def differences(stored: PathPlan, wanted: PathPlan) -> list[str]:
    """The settings in which a file departs from the run's own."""
    keys = {"paths": "paths", "dt": "dt", "steps": "horizon", "start": "start", "seed": "seed",
            "drift": "drift", "paced": "paced"}  # fmt: skip
    return [f"sampler.{k}" for f, k in keys.items() if getattr(stored, f) != getattr(wanted, f)]
