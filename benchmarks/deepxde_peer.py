"""DeepXDE on a Dirichlet problem with constant diffusion.

It gets what martnet gives itself: scaled inputs and outputs, points that cover the interior, a
built-in boundary condition where martnet has one, and a learning rate that decays within the time.
"""

import os
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor

from benchmarks.contender import Contest
from martnet_cli.base.random import Random
from martnet_cli.structure.constant import built_in_condition
from martnet_cli.structure.scaling import find_scales

os.environ["DDE_BACKEND"] = "pytorch"
import deepxde as dde


def build(contest: Contest) -> Any:
    problem, domain, options = contest.problem, contest.problem.domain, contest.options
    scales, faces = find_scales(problem), built_in_condition(problem)
    random, points = Random(problem.device, "deepxde", contest.seed), int(options["points"])
    if domain.spec["shape"] == "ball":
        geometry = dde.geometry.Hypersphere(domain.spec["center"], domain.spec["radius"])
    else:
        geometry = dde.geometry.Hypercube(domain.spec["low"], domain.spec["high"])

    def inner_points(count: int, **_: object) -> Any:
        """Drawn in a little, since DeepXDE takes a point near the boundary to be on it."""
        return problem.region.mixture(count, random).lerp(domain.center, 1e-3).float().numpy()

    geometry.random_points = inner_points

    def residual(x: Tensor, y: Tensor) -> Tensor:
        at = problem.equation.at(x.detach().double())
        laplacian = sum(dde.grad.hessian(y, x, i=i, j=i) for i in range(problem.dim))
        image = at.generator.diffusion.value / 2 * torch.as_tensor(laplacian)[:, 0]
        right = problem.equation.integrand(at, scales.shift + scales.scale * y[:, 0], None)
        return (scales.time * (image - right / scales.scale)).float()[:, None]

    def misfit(x: Tensor, y: Tensor, _: Any) -> Tensor:
        """As an operator, since DirichletBC can keep stale values when points are redrawn."""
        points = x.detach().double()
        value = problem.boundary.at(domain.touch(points, domain.gaps(points).argmin(1))[0]).value
        return y - ((value - scales.shift) / scales.scale).float()[:, None]

    conditions = [] if faces else [dde.icbc.OperatorBC(geometry, misfit, lambda _, on: on)]
    data = dde.data.PDE(geometry, residual, conditions, points, 0 if faces else points, "pseudo")
    network = dde.nn.FNN(
        [problem.dim, 96, 96, 32, 1], "sin" if options["sin"] else "swish", "Glorot normal"
    )
    center, half = domain.center.float(), domain.half.float()
    spread = ((problem.region.uniform(256, random) - center) / half).std().item()
    network.apply_feature_transform(lambda x: (x - center) / half * (0.5 / spread))

    def with_condition(x: Tensor, y: Tensor) -> Tensor:
        squares = ((x - center) / half).square()
        if domain.spec["shape"] == "ball":
            return (1 - squares.sum(1, keepdim=True)) * y
        return reduce(torch.mul, (1 - squares).split(1, 1), y)

    if faces:
        network.apply_output_transform(with_condition)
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
        y = model.predict(x.numpy().astype(np.float32))
        return scales.shift + scales.scale * torch.from_numpy(y)[:, 0].double()

    contest.finish(solution, int(model.train_state.step))


if __name__ == "__main__":
    main()
