"""Walk on spheres, for laplace(u) = k^2*u + f with Dirichlet data and one of k and f zero.

A walk jumps to a uniform point of the largest sphere around it, until it is within a thin shell of
the boundary. Its error falls as the root of the number of walks, so the cost and the variance of a
walk, which are measured, give the time to any error.
"""

import math
import time

import torch
from scipy import special
from torch import Tensor

from benchmarks.contender import Contest
from benchmarks.references.tables import points_and_values, tables
from martnet_cli.base.atomic import write_json
from martnet_cli.base.random import Random
from martnet_cli.geometry.domain import Domain
from martnet_cli.problem.domain_spec import NEAR
from martnet_cli.problem.problem import Problem

POINTS, WALKS = 256, 64
"""Of one vectorised batch."""


def walk(problem: Problem, x: Tensor, shell: float, random: Random) -> Tensor:
    """One sample of u for each point.

    A sphere of radius r adds -f*r^2/(2d), with f at a point drawn from its Green's function: a
    uniform point of the ball, drawn in by the root of a uniform number. Screening multiplies the
    walk's weight by 1/0F1(d/2; (kr/2)^2).
    """
    domain, dim, middle = problem.domain, problem.dim, problem.equation.at(x[:64])
    spread = float(middle.generator.diffusion.value[0]) / 2
    screening, constant = float(middle.rate[0]) / spread, bool(middle.source.diff().eq(0).all())
    total, weight, ends = x.new_zeros(len(x)), x.new_ones(len(x)), x.clone()
    alive = torch.arange(len(x))
    while len(alive):
        if domain.near:
            x, is_back = _returned(domain, x, random)
            weight[alive[~is_back]] = 0
            alive, x = alive[is_back], x[is_back]
        radius = domain.shape.depth(x)
        if not (going := radius > shell).all():
            ends[alive[~going]] = x[~going]
            alive, x, radius = alive[going], x[going], radius[going]
        source = middle.source[0]
        if not constant:
            shrink = random.uniform(len(x)) ** (1 / dim) * random.uniform(len(x)).sqrt()
            inner = x + (shrink * radius)[:, None] * random.directions(len(x), dim)
            source = problem.equation.at(inner).source
        total[alive] -= source / spread * radius**2 / (2 * dim)
        if screening:
            weight[alive] /= torch.from_numpy(
                special.hyp0f1(dim / 2, screening * radius.numpy() ** 2 / 4)
            )
        x = x + radius[:, None] * random.directions(len(x), dim)
    points, _ = domain.touch(ends, domain.gaps(ends).abs().argmin(1))
    return total + weight * problem.boundary.at(points).value


def _returned(domain: Domain, x: Tensor, random: Random) -> tuple[Tensor, Tensor]:
    """In open 3-d space without screening, a walk at the distance r comes back to the sphere of the
    radius b around the bodies with the chance b/r. One over the length of that jump is uniform."""
    b = domain.extent / NEAR
    r = (x - domain.center).norm(dim=1, keepdim=True)
    axis, is_out = (x - domain.center) / r, r > 1.001 * b
    jump = 1 / (1 / (r + b)).lerp(1 / (r - b), random.uniform(len(x), 1))
    cosine = ((r**2 + b**2 - jump**2) / (2 * r * b)).clamp(-1, 1)
    across = torch.nn.functional.normalize(torch.linalg.cross(axis, random.normal(len(x), 3)))
    back = domain.center + b * (cosine * axis + (1 - cosine**2).sqrt() * across)
    return torch.where(is_out, back, x), (~is_out | (random.uniform(len(x), 1) < b / r))[:, 0]


def main() -> None:
    contest = Contest()
    reference = points_and_values(tables(contest.name)["rel_l2"])
    x, u = (torch.from_numpy(own[:POINTS]) for own in reference)
    shell = contest.options["shell"] * contest.problem.domain.size
    random, began = Random(x.device, "spheres", contest.seed), time.monotonic()
    batches: list[Tensor] = []
    while not batches or contest.progress() < 1:
        starts = x.repeat_interleave(WALKS, 0)
        batches.append(walk(contest.problem, starts, shell, random).view(POINTS, WALKS))
    samples, seconds = torch.cat(batches, 1), time.monotonic() - began
    variance = float(samples.var(1).mean() / u.square().mean())
    found = {
        "errors": {"rel_l2": float((samples.mean(1) - u).norm() / u.norm())},
        "predicted": math.sqrt(variance / samples.shape[1]),
        "seconds_at_error_1": variance * seconds / samples.numel(),
    }
    write_json(contest.folder / "summary.json", found)


if __name__ == "__main__":
    main()
