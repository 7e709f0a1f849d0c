"""Walk on spheres beside a run among bodies, for u at 1,000 points and for the flux into one body.

Its seconds follow from the cost and the variance of its walks. The flux is a linear function of the
mean m of u over a sphere of the radius b around the body, so all those walks start there.

- In open space without screening it is 4 pi b m.
- For a ball of the radius a at the potential V, with the screening k and c = k (b - a), it is
  4 pi a (V + k (a V cosh c - b m) / sinh c).
"""

import math
import time
from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor

from benchmarks.bodies import POINTS, flux, solved
from benchmarks.walk_on_spheres import walk
from martnet_cli import load
from martnet_cli.base.random import Random
from martnet_cli.geometry.ball import Ball
from martnet_cli.problem.problem import Problem
from martnet_cli.training.folder import RunFolder

PROBLEMS = {"particles3d": "p10", "charged_cube3d": "body"}
"""And the part whose flux is wanted."""
SECONDS, WALKS, MODEST = 20, 32, 1e-3
"""Of each measurement, the walks from a point in a batch, and an error that is often enough."""
SHELL = 0.1
"""Over the error that is asked for, in units of the domain's size."""

Batch = Callable[[], Tensor]


def flux_samples(problem: Problem, part: str, shell: float, random: Random) -> Tensor:
    domain, ways = problem.domain, random.directions(POINTS * WALKS, 3)
    if domain.near:
        low, high = domain.primitives[-1].bounds()
        b = float((high - low).norm()) / 2
        return 4 * math.pi * b * walk(problem, (low + high) / 2 + b * ways, shell, random)
    ball = next(own for own in domain.primitives if own.name == part)
    assert isinstance(ball, Ball)
    gaps = domain.gaps(ball.center[None])[0].abs()
    gaps[domain.faces_of(ball)] = math.inf
    a, b, on = ball.radius, float(gaps.min()), ball.center + ball.radius * ways[:1]
    value = problem.boundary.at(domain.touch(on, gaps.argmax()[None])[0]).value
    at = problem.equation.at(on)
    k = math.sqrt(2 * at.rate[0] / at.generator.diffusion.value[0])
    c, m = k * (b - a), walk(problem, ball.center + b * ways, shell, random)
    return 4 * math.pi * a * (value + k * (a * value * math.cosh(c) - b * m) / math.sinh(c))


def _cost(batch: Batch, ours: Tensor) -> tuple[float, float]:
    """The seconds to a relative error of 1, and how many standard errors off `ours` is."""
    began, batches = time.monotonic(), list[Tensor]()
    while time.monotonic() < began + SECONDS:
        batches.append(batch().view(len(ours), -1))
    samples, seconds = torch.cat(batches, 1), time.monotonic() - began
    square = float(samples.var(1).sum()) / samples.shape[1]
    apart = float((samples.mean(1) - ours).norm())
    return seconds * square / float(ours.square().sum()), apart / math.sqrt(square)


def cost_of_values(folder: Path, error: float, seed: int) -> tuple[float, float]:
    """As `_cost`, for all the `POINTS`, with a shell that suits this error."""
    problem = RunFolder(folder).problem(torch.device("cpu"))
    random, shell = Random(problem.device, "spheres", seed), SHELL * error * problem.domain.size
    x = problem.region.uniform(POINTS, random)
    starts = x.repeat_interleave(WALKS, 0)
    return _cost(lambda: walk(problem, starts, shell, random), load(folder)(x))


def beside(name: str, seed: int) -> list[dict[str, str]]:
    (folder, run), part = solved(name, seed), PROBLEMS[name]
    problem, found = RunFolder(folder).problem(torch.device("cpu")), flux(folder, part)
    random = Random(problem.device, "spheres", seed)
    errors = run["error_estimate"], found["uncertainty"] / abs(found["value"])
    shell = SHELL * errors[1] * problem.domain.size
    ours = torch.tensor([found["value"]], dtype=torch.float64)
    costs = (
        cost_of_values(folder, errors[0], seed),
        _cost(lambda: flux_samples(problem, part, shell, random), ours),
    )
    wanted = {"1,000 points": run["wall"], f"flux into {part}": run["wall"] + found["seconds"]}
    return [
        {
            "problem": name,
            "wanted": what,
            "martnet claims": f"{error:.1e} in {seconds:.0f} s",
            "spheres to that, s": f"{cost / error**2:.2g}",
            f"to {MODEST:.0e}, s": f"{cost / MODEST**2:.2g}",
            "apart, in standard errors": f"{apart:.2f}",
        }
        for (what, seconds), error, (cost, apart) in zip(wanted.items(), errors, costs, strict=True)
    ]


def sections(problems: list[str], seeds: list[int]) -> dict[str, list[dict[str, str]]]:
    rows = [row for own in problems if own in PROBLEMS for row in beside(own, seeds[0])]
    return {"Walk on spheres among bodies": rows}
