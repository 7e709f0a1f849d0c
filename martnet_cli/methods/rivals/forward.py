"""What DeepBSDE and FBSNN share: Euler's steps of the forward equation, on fresh paths."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from martnet_cli.base.errors import InputError
from martnet_cli.base.random import Random
from martnet_cli.base.settings import RivalSettings, Settings
from martnet_cli.base.team import Team
from martnet_cli.geometry.space_time import SpaceTime
from martnet_cli.methods.common.timed_model import frame, timed_entry
from martnet_cli.methods.method import Method
from martnet_cli.networks.build import build_model
from martnet_cli.networks.description import of_network
from martnet_cli.networks.model import Model
from martnet_cli.paths.timed import in_space
from martnet_cli.problem.equation import Coefficients
from martnet_cli.problem.problem import Problem

BLOCK = 16
"""The batches whose paths are made at once."""


@dataclass(frozen=True)
class Forward:
    """The points `y` (steps + 1, paths, d + 1), and the `noise` sigma dB of each step."""

    y: Tensor
    noise: Tensor


class Rival(Method):
    model: Model
    least_paths = None
    terms = ("loss",)
    only_far = False

    def __init__(
        self, problem: Problem, settings: Settings, team: Team, spec: dict[str, Any] | None = None
    ) -> None:
        super().__init__(problem, settings, team)
        assert isinstance(settings.method, RivalSettings)
        self.options, time = settings.method, problem.time
        if time is None or time.side or problem.domain.kind != "space" or problem.domain.has_faces:
            raise InputError(
                f"method: {self.options.name} serves problems with `time` in `space`, without an "
                "obstacle. Use method=conditional."
            )
        self.dt, self._block = time.length / self.options.time_steps, dict[int, Forward]()
        self.pilot = self._simulate(
            max(16, min(256, 50_000 // problem.dim)), Random(problem.device, "pilot")
        )
        self.data = time.data.scalar(self.pilot.y[-1])
        self.scale = float(self.data.std()) or 1.0
        domain = SpaceTime(problem.domain, time.given, time.far, self.only_far)
        entry = timed_entry(problem, settings.network, [], polynomials=False)
        weights = Random(problem.device, settings.seed, "weights")
        self.model = build_model(domain, spec or of_network(problem, entry).spec(), weights)
        frame(self.model, problem, self.pilot.y.flatten(0, 1))

    def start(self) -> None:
        """u starts as the mean of the data at the paths' ends."""
        self.model.number("shift").fill_(self.data.mean())
        self.model.number("scale").fill_(self.scale)

    def batch(self, step: int) -> Forward:
        size, index = self.options.batch, step // BLOCK
        if index not in self._block:
            self._block = {index: self._simulate(BLOCK * size, self.device_random("paths", index))}
        block, rows = self._block[index], slice(step % BLOCK * size, (step % BLOCK + 1) * size)
        return Forward(block.y[:, rows], block.noise[:, rows])

    def coefficients(self, paths: Forward) -> list[Coefficients]:
        at, count = self.problem.equation.at(paths.y[:-1].flatten(0, 1)), paths.y.shape[1]
        return [at[step * count : (step + 1) * count] for step in range(len(paths.noise))]

    def chain(self, paths: Forward, start: Tensor, gradients: Tensor) -> Tensor:
        """Y(n + 1) = Y(n) + F(X(n), Y(n), Z(n)) dt + Z(n) . sigma dB(n), for all n from 0."""
        values, moves = [start], (gradients * paths.noise).sum(2)
        for at, gradient, move in zip(self.coefficients(paths), gradients, moves, strict=True):
            values.append(
                values[-1]
                + self.problem.equation.integrand(at, values[-1], gradient) * self.dt
                + move
            )
        return torch.stack(values)

    def _simulate(self, count: int, random: Random) -> Forward:
        time, noises = self.problem.horizon, []
        points = [time.at(time.draw(count, random), time.length)]
        for step in range(1, self.options.time_steps + 1):
            generator, x = in_space(self.problem.equation.generator(points[-1])), points[-1][:, :-1]
            noises.append(generator.diffusion.noise(random.normal(*x.shape)) * self.dt**0.5)
            assert generator.drift is not None
            points.append(
                time.at(x + generator.drift * self.dt + noises[-1], time.length - step * self.dt)
            )
        return Forward(torch.stack(points), torch.stack(noises))
