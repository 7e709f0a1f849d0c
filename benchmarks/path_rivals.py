"""Monte Carlo for the values that `--refine` is timed on, in float32 and with its usual means:
Sobol's points for the noise that counts most, mirrored paths, and control variates.

Each rival returns the seconds in which it would bring all the points to the uncertainty `goal`.
"""

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from benchmarks.references.closed_forms import Spec
from benchmarks.references.exits import of_the_depth

SETS, PATHS = 8, 1024
"""Independent scramblings, and the mirrored pairs in each."""
SOBOL_STEPS = 4
"""Of a walk on spheres. Later steps gain nothing from even points."""
RATE, STRIKE = 0.03, 100.0
EULER_STEPS, FOR_BIAS = 32, 1 / 3
"""The steps that are timed, and the share of the goal that is left to their bias: the best one."""
Sampler = Callable[[Tensor], tuple[Tensor, Tensor]]
"""From a start: SETS*2*PATHS samples, and their controls, whose means are 0."""


@dataclass(frozen=True)
class Rival:
    """The `values` that it found, with their `margins` of two standard errors."""

    seconds: float
    is_extrapolated: bool
    values: Tensor
    margins: Tensor


def even_normals(columns: int, count: int = PATHS) -> Tensor:
    """(SETS, 2, count, columns)."""
    engines = [torch.quasirandom.SobolEngine(columns, scramble=True) for _ in range(SETS)]
    unit = torch.stack([own.draw(count, dtype=torch.float64) for own in engines]) + 0.5**31
    z = torch.special.ndtri(unit).float()
    return torch.stack([z, -z], 1)


def mirrored_normals(columns: int) -> Tensor:
    z = torch.randn(SETS, PATHS, columns)
    return torch.stack([z, -z], 1).flatten(0, 2)


def extrapolated(sampler: Sampler, x: Tensor, goal: float) -> Rival:
    """Each point's time, by the square of its margin over the goal."""
    rows = []
    for start in x.float():
        began = time.monotonic()
        samples, controls = (own.double() for own in sampler(start))
        seconds = time.monotonic() - began
        paired = [own.view(SETS, 2, PATHS, -1).mean(1).flatten(0, 1) for own in (controls, samples)]
        fit = torch.linalg.lstsq(*(own - own.mean(0) for own in paired), driver="gelsd").solution
        means = (paired[1] - paired[0] @ fit).view(SETS, -1).mean(1)
        rows.append([seconds, means.mean(), 2 * means.std() / math.sqrt(SETS)])
    spent, values, margins = torch.tensor(rows, dtype=torch.float64).T
    return Rival(float(spent @ (margins / goal) ** 2), True, values, margins)


def _on_spheres(
    start: Tensor, depth: Callable[[Tensor], Tensor], gain: Callable[..., Tensor], shell: float
) -> tuple[Tensor, Tensor]:
    """Where each walk ends, and the sums of the `gain` of its steps."""
    dim, count = len(start), SETS * 2 * PATHS
    even = even_normals(SOBOL_STEPS * dim).view(count, SOBOL_STEPS, dim)
    x, alive, ends = start.repeat(count, 1), torch.arange(count), start.repeat(count, 1)
    sums, radius = torch.zeros(1), depth(x)
    totals = torch.zeros_like(gain(x, x, radius))
    for index in range(10**6):
        z = even[alive, index] if index < SOBOL_STEPS else torch.randn(len(x), dim)
        step = z * (radius / z.norm(dim=1))[:, None]
        sums, x = sums + gain(x, step, radius), x + step
        radius = depth(x)
        if index % 4 == 3:  # sorting them out costs more than a few idle steps
            done = radius < shell
            ends[alive[done]], totals[alive[done]] = x[done], sums[done]
            x, alive, sums, radius = (own[~done] for own in (x, alive, sums, radius))
            if not len(x):
                break
    return ends, totals


def patches(spec: Spec, x: Tensor, goal: float) -> Rival:
    """The controls are harmonic: the place of exit, and the square along each patch's axis."""
    axes, heat = (torch.tensor(spec["parameters"][key]) for key in ("V", "heat"))

    def harmonic(y: Tensor) -> Tensor:
        squares = axes.square().sum(1) * y.square().sum(1, keepdim=True) / y.shape[1]
        return torch.cat([y, (y @ axes.T).square() - squares], 1)

    def sampler(start: Tensor) -> tuple[Tensor, Tensor]:
        ends, _ = _on_spheres(start, lambda y: 1 - y.norm(dim=1), lambda y, *_: y[:, :0], goal / 3)
        paid = (ends @ axes.T > spec["parameters"]["level"]).float() @ heat
        return paid, harmonic(ends) - harmonic(start[None])

    return extrapolated(sampler, x, goal)


def correlated_time(spec: Spec, x: Tensor, goal: float) -> Rival:
    """In whitened coordinates. The controls are changes of functions of the depth."""
    root = torch.linalg.cholesky(torch.tensor(spec["parameters"]["C"]))
    faces = torch.cat([root, -root])

    def gain(y: Tensor, step: Tensor, radius: Tensor) -> Tensor:
        controls = of_the_depth((1 - y @ faces.T).clamp_min(1e-9), -step @ faces.T)
        return torch.cat([radius[:, None].square() / y.shape[1], controls], 1)

    def sampler(start: Tensor) -> tuple[Tensor, Tensor]:
        start = torch.linalg.solve(root, start)
        _, sums = _on_spheres(start, lambda y: 1 - (y @ faces.T).amax(1), gain, max(goal, 2e-6))
        return sums[:, 0], sums[:, 1:]

    return extrapolated(sampler, x, goal)


def _by_size(covariance: Tensor) -> Tensor:
    """A factor whose first columns hold the most variance."""
    variances, axes = torch.linalg.eigh(covariance)
    return (axes * variances.sqrt()).flip(1)


def _knocked_out(spec: Spec, start: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """Euler's steps in the logarithms, weighed by the bridge's chance to survive. The controls are
    the basket's changes, as they count for a path that survives in the money."""
    level, skew, weights = (
        torch.tensor(spec["parameters"][key]) for key in ("level", "skew", "weights")
    )
    dt, barrier = spec["time"]["end"] / len(noise), math.log(spec["domain"]["low"] / 100)
    y, survives = (start / 100).log().expand(noise.shape[1], -1), torch.ones(noise.shape[1])
    basket, hedged = 100 * y.exp() @ weights, torch.zeros(noise.shape[1])
    for index, z in enumerate(noise):
        deviation = level * math.sqrt(dt) * (-skew * y).exp()
        delta = survives * ((basket - STRIKE) / (10 * math.sqrt(1 - index / len(noise)))).sigmoid()
        after = (y + RATE * dt + deviation * (z - deviation / 2)).clamp_min(barrier - 1)
        touches = -2 * (y - barrier).relu() * (after - barrier).relu() / deviation.square()
        y, survives = after, survives * (1 - touches.exp()).prod(1)
        moved = 100 * y.exp() @ weights
        basket, hedged = moved, hedged + delta * (moved - math.exp(RATE * dt) * basket)
    growth = math.exp(RATE * spec["time"]["end"])
    return survives * (basket - STRIKE).relu() / growth, hedged[:, None]


def _bridged(spec: Spec, steps: int) -> Tensor:
    """(steps, paths, d) correlated normals, whose sums over time are Sobol's."""
    root = _by_size(torch.tensor(spec["parameters"]["C"]))
    z = torch.stack([mirrored_normals(len(root)) for _ in range(steps)])
    return (z - z.mean(0) + even_normals(len(root)).flatten(0, 2) / math.sqrt(steps)) @ root.T


def barrier_basket(spec: Spec, x: Tensor, goal: float) -> Rival:
    """The bias falls as the steps do, so its size tells how many more the goal needs."""
    paid = partial(_knocked_out, spec)
    found = extrapolated(lambda y: paid(y, _bridged(spec, EULER_STEPS)), x, (1 - FOR_BIAS) * goal)
    changes = []
    for start in x.float():
        z = _bridged(spec, EULER_STEPS)
        changes.append((paid(start, z)[0] - paid(start, (z[::2] + z[1::2]) / 2**0.5)[0]).mean())
    more = max(1.0, abs(float(torch.stack(changes).mean())) / (FOR_BIAS * goal))
    return Rival(more * found.seconds, True, found.values, found.margins)


def basket(spec: Spec, x: Tensor, goal: float) -> Rival:
    """It is run to the end. All the points share the assets' growths."""
    vol, weights = (torch.tensor(spec["parameters"][key]) for key in ("vol", "weights"))
    root = _by_size(vol.outer(vol) * torch.tensor(spec["parameters"]["C"]))
    engines = [torch.quasirandom.SobolEngine(len(vol), scramble=True) for _ in range(SETS)]
    held, strike = (weights * x).float().T, STRIKE * math.exp(-RATE)
    began, count, sums = time.monotonic(), 0, torch.zeros(SETS, len(x), dtype=torch.float64)
    while True:
        for _ in range(max(1, count // 4096)):
            for engine, own in zip(engines, sums, strict=True):
                z = torch.special.ndtri(engine.draw(4096, dtype=torch.float64) + 0.5**31).float()
                growth = (z @ root.T - vol.square() / 2).exp()
                own += (strike - growth @ held).relu().sum(0)  # the put is bounded
            count += 4096
        means = sums / count + x @ weights.double() - strike
        margins = 2 * means.std(0) / math.sqrt(SETS)
        if margins.square().mean().sqrt() <= goal:
            return Rival(time.monotonic() - began, False, means.mean(0), margins)
