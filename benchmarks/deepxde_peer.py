"""DeepXDE on a problem with a diagonal diffusion, and Dirichlet conditions if it has walls.

It gets what martnet gives its plain network: scaled inputs and outputs, points that cover the
interior or follow the paths, a given end that is exact, a built-in boundary condition where martnet
has one, and a learning rate that decays within the time.
"""

import os
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from benchmarks.contender import Contest
from benchmarks.references.closed_forms import Array
from martnet_cli.base.random import Random
from martnet_cli.geometry.space_time import boundary_with_time
from martnet_cli.methods.conditional.timed.states import draw_times, fresh_paths, timed_states
from martnet_cli.paths.scales import exit_time
from martnet_cli.problem.problem import Problem
from martnet_cli.structure.constant import built_in_condition
from martnet_cli.structure.scaling import Scales, find_scales

os.environ["DDE_BACKEND"] = "pytorch"
os.environ["CUDA_VISIBLE_DEVICES"] = ""  # or importing it would make a GPU torch's default device
import deepxde as dde

ACTIVATIONS = ("swish", "sin", "tanh")
ON_WALL = 1e-5
"""Over the inradius. Points reach DeepXDE in float32."""


class Points(dde.geometry.Geometry):  # type: ignore[misc]
    """The problem's own domain, with any time as the last coordinate."""

    def __init__(self, problem: Problem, random: Random) -> None:
        self.problem, self.random = problem, random
        self.paths = fresh_paths(problem, None, 4096, random) if problem.time else None
        x = self.random_points(1024)
        super().__init__(x.shape[1], (x.min(0), x.max(0)), 1.0)

    def inside(self, y: Array) -> Any:
        return ~self.on_boundary(y)

    def on_boundary(self, y: Array) -> Any:
        problem, x = self.problem, torch.from_numpy(y[:, : self.problem.dim]).double()
        if not problem.domain.bounded:
            return np.zeros(len(y), bool)
        return (problem.domain.shape.depth(x) < ON_WALL * problem.region.inradius).numpy()

    def random_points(self, count: int, **_: object) -> Any:
        """None is on a wall, since DeepXDE needs as many boundary points in every draw."""
        if self.paths:
            y = timed_states(self.problem, self.paths, 2 * count, self.random).float().numpy()
        else:
            y = self.problem.region.mixture(2 * count, self.random).float().numpy()
        return y[self.inside(y)][:count]

    def random_boundary_points(self, count: int, **_: object) -> Any:
        x = self.problem.region.surface.sample(count, self.random).x
        if self.problem.time:
            x = torch.cat([x, draw_times(self.problem, count, self.random)[:, None]], 1)
        return x.float().numpy()


def scales_of(problem: Problem, y: Tensor) -> Scales:
    if not problem.time:
        return find_scales(problem)
    return Scales(0.0, float(problem.horizon.data.scalar(y).std()), exit_time(problem), 1.0, 0.0)


def build(contest: Contest) -> tuple[Any, Scales]:
    problem, domain, options = contest.problem, contest.problem.domain, contest.options
    dim, time, points = problem.dim, problem.time, int(options["points"])
    geometry = Points(problem, Random(problem.device, "deepxde", contest.seed))
    sample = torch.from_numpy(geometry.random_points(4096))
    scales = scales_of(problem, sample.double())
    faces = None if time else built_in_condition(problem)

    def residual(y: Tensor, v: Tensor) -> Tensor:
        at, slopes = problem.equation.at(y.detach().double()), dde.grad.jacobian(v, y, i=0)
        bends = torch.cat([dde.grad.hessian(v, y, i=i, j=i) for i in range(dim)], 1)
        image = (at.generator.diffusion.diagonal()[:, :dim] * bends).sum(1) / 2
        image = image + at.generator.transport(slopes.double())
        u = scales.shift + scales.scale * v[:, 0]
        right = problem.equation.integrand(at, u, scales.scale * slopes.double())
        return (scales.time * (image - right / scales.scale)).float()[:, None]

    def misfit(y: Tensor, v: Tensor, _: Any) -> Tensor:
        """As an operator, since DirichletBC can keep stale values when points are redrawn."""
        x = y.detach().double()[:, :dim]
        walls = domain.touch(x, domain.gaps(x).argmin(1))[0]
        walls = boundary_with_time(walls, y.detach().double()[:, -1]) if time else walls
        return (
            v - ((problem.boundary.at(walls).value - scales.shift) / scales.scale).float()[:, None]
        )

    def with_condition(x: Tensor, v: Tensor) -> Tensor:
        squares = ((x - domain.center.float()) / domain.half.float()).square()
        if domain.spec["shape"] == "ball":
            return (1 - squares.sum(1, keepdim=True)) * v
        return reduce(torch.mul, (1 - squares).split(1, 1), v)

    def with_given_end(y: Tensor, v: Tensor) -> Tensor:
        horizon = problem.horizon
        given = horizon.data.scalar(horizon.at(y[:, :dim].double(), 0.0)) / scales.scale
        return given.float()[:, None] + (y[:, -1:] - horizon.given).abs() / horizon.length * v

    penalised = domain.bounded and not faces
    conditions = [dde.icbc.OperatorBC(geometry, misfit, lambda _, on: on)] if penalised else []
    data = dde.data.PDE(geometry, residual, conditions, points, points * penalised, "pseudo")
    activation = ACTIVATIONS[int(options["activation"])]
    widths = [int(options["width"])] * 3 if "width" in options else [96, 96, 32]
    network = dde.nn.FNN([geometry.dim, *widths, 1], activation, "Glorot normal")
    middle, deviation = sample.mean(0), sample.std(0)
    network.apply_feature_transform(lambda y: (y - middle) / (2 * deviation))
    if time or faces:
        network.apply_output_transform(with_given_end if time else with_condition)
    return dde.Model(data, network), scales


def main() -> None:
    contest = Contest()
    dde.config.set_random_seed(contest.seed)
    (model, scales), options = build(contest), contest.options
    weights = [1.0, *[options["boundary"]] * len(model.data.bcs)]

    class Clock(dde.callbacks.Callback):  # type: ignore[misc]
        def __init__(self, end: float, decays: bool) -> None:
            super().__init__()
            self.end, self.decays = end, decays

        def on_epoch_end(self) -> None:
            left = 1 - contest.progress() / self.end
            self.model.stop_training = left <= 0
            if self.decays:
                self.model.opt.param_groups[0]["lr"] = options["lr"] * min(1, max(left, 0) / 0.8)

    model.compile("adam", lr=options["lr"], loss_weights=weights)
    resampler = dde.callbacks.PDEPointResampler(20, bc_points=True)
    model.train(
        iterations=10**9,
        display_every=10**9,
        callbacks=[Clock(1 - options["lbfgs"], True), resampler],
    )
    if options["lbfgs"]:
        # L-BFGS keeps one set of points, so it gets more of them.
        model.data.num_domain, model.data.num_boundary = (
            4 * model.data.num_domain,
            4 * model.data.num_boundary,
        )
        model.data.resample_train_points()
        model.data.test_x = None
        dde.optimizers.set_LBFGS_options(maxiter=10**9, gtol=0)
        dde.optimizers.config.LBFGS_options.update(iter_per_step=10, fun_per_step=15)
        model.compile("L-BFGS", loss_weights=weights)
        model.train(display_every=10**9, callbacks=[Clock(1, False)])

    def solution(x: Tensor) -> Tensor:
        time = contest.problem.time
        x = time.at(x, time.length) if time else x
        y = model.predict(x.numpy().astype(np.float32))
        return scales.shift + scales.scale * torch.from_numpy(y)[:, 0].double()

    contest.finish(solution, int(model.train_state.step))


if __name__ == "__main__":
    main()
