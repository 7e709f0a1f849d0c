"""The integral of a power of the ground state, by importance sampling on Sobol's points.

Points are drawn from a product of histograms of the walkers, along the coordinates or along the
walkers' principal axes, or evenly over the domain's box, or in `space` along rays from the state's
centre, or in few dimensions on a grid. A trial picks the best of these.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from martnet_cli.networks.model import Model

SCRAMBLES, TRIAL, FULL = 8, 1 << 11, 1 << 15
"""Independent sets of points, whose spread is the error, and the points in each."""
BINS, REACH = 64, 30.0
"""Of a histogram, which spans this many standard deviations and is finest in the middle."""
RADII, SPAN = 128, (-3.2, 3.2)
"""The nodes on each ray, and the range of t for the radius exp(t - exp(-t))."""
GRID_DIM, GRID_WIDTH = 3, 0.7
"""The most dimensions of a grid, and its logistic law's scale over the walkers' deviation."""


@dataclass(frozen=True)
class _Proposal:
    """x = y @ `frame`, where y[i] has the `masses`[i] between its `edges`[i]."""

    frame: Tensor
    edges: Tensor
    masses: Tensor

    @staticmethod
    def fitted(x: Tensor, frame: Tensor, low: Tensor | None, high: Tensor | None) -> "_Proposal":
        y = (x @ frame.T).T.contiguous()
        mean, deviation = y.mean(1, keepdim=True), y.std(1, keepdim=True)
        first, last = (
            ((end[:, None] - mean) / deviation).clamp(-REACH, REACH)
            if end is not None
            else 0 * mean + side * REACH
            for end, side in ((low, -1), (high, 1))
        )
        steps = torch.linspace(0, 1, BINS + 1, device="cpu").to(x)
        edges = mean + deviation * first.asinh().lerp(last.asinh(), steps).sinh()
        bins = (torch.searchsorted(edges, y) - 1).clamp(0, BINS - 1)
        counts = torch.ones_like(edges[:, 1:]).scatter_add_(1, bins, torch.ones_like(y))
        return _Proposal(frame, edges, counts / counts.sum(1, keepdim=True))

    def draw(self, unit: Tensor) -> tuple[Tensor, Tensor]:
        """Points from uniform ones, and the logarithm of their density."""
        above, unit = self.masses.cumsum(1), unit.T.contiguous()
        bins = torch.searchsorted(above, unit).clamp_max(above.shape[1] - 1)
        mass, width = self.masses.gather(1, bins), self.edges.diff().gather(1, bins)
        y = self.edges.gather(1, bins + 1) - (above.gather(1, bins) - unit) / mass * width
        return y.T @ self.frame, (mass / width).log().sum(0)


@dataclass(frozen=True)
class _Rays:
    """x = `center` + r * direction @ `root`. A shifted trapezoid rule in t makes it exact to
    rounding for a state that is radial in that frame."""

    center: Tensor
    root: Tensor

    @staticmethod
    def fitted(model: Model, walkers: Tensor) -> "_Rays":
        center, whitening = model.chart.center, torch.linalg.cholesky(model.number("precision"))
        radius = ((walkers - center) @ whitening).norm(dim=1).median()
        return _Rays(center, radius * torch.linalg.inv(whitening))

    def draw(self, unit: Tensor) -> tuple[Tensor, Tensor]:
        dim, span = unit.shape[1], SPAN[1] - SPAN[0]
        normal = torch.special.ndtri(unit[: len(unit) // RADII].clamp(1e-12, 1 - 1e-12))
        t = SPAN[0] + span * (torch.arange(RADII, device=unit.device) + unit[0, 0]) / RADII
        log_radius, rays = t - (-t).exp(), normal / normal.norm(dim=1, keepdim=True) @ self.root
        log_sphere = math.log(2) + dim / 2 * math.log(math.pi) - math.lgamma(dim / 2)
        log_volume = dim * log_radius + (span * (1 + (-t).exp())).log() + log_sphere
        x = self.center + (log_radius.exp()[:, None] * rays[:, None]).flatten(0, 1)
        return x, -(log_volume + self.root.slogdet()[1]).repeat(len(rays))


@dataclass(frozen=True)
class _Grid:
    """x = `center` + logit(v) @ `root`, for v on a shifted grid in the unit cube. The error of this
    trapezoid rule falls exponentially for a smooth state, whatever its shape."""

    center: Tensor
    root: Tensor

    @staticmethod
    def fitted(walkers: Tensor) -> "_Grid":
        root = torch.linalg.cholesky(torch.atleast_2d(walkers.T.cov())).T
        return _Grid(walkers.mean(0), GRID_WIDTH * root)

    def draw(self, unit: Tensor) -> tuple[Tensor, Tensor]:
        side = int(len(unit) ** (1 / unit.shape[1]))
        axes = (torch.arange(side, device=unit.device) + unit[0, :, None]) / side
        v = torch.cartesian_prod(*axes).view(-1, unit.shape[1]).clamp(1e-12, 1 - 1e-12)
        log_density = (v * (1 - v)).log().sum(1) - self.root.slogdet()[1]
        return self.center + v.logit() @ self.root, log_density


_Rule = _Proposal | _Rays | _Grid


@torch.no_grad()
def log_integral(
    model: Model, walkers: Tensor, power: int, wanted: float = 0.0
) -> tuple[float, float]:
    """Its logarithm, and the standard error of that. The walkers follow the integrand.

    The points are multiplied until the error is as `wanted`, or they are too many.
    """
    if wanted:
        _, rough = _best(model, walkers, power, TRIAL // 4)
        if rough[1] <= wanted:
            return rough
    count = TRIAL
    best, found = _best(model, walkers, power, count)
    while found[1] > wanted and count < _full(model):
        count = min(4 * count, _full(model)) if wanted else _full(model)
        found = _estimate(model, best, power, count)
    return found


@torch.no_grad()
def mean_over_square(
    model: Model, walkers: Tensor, function: Callable[[Tensor], Tensor]
) -> tuple[float, float]:
    """The mean of the function under u^2, and its standard error."""
    sets = _terms(model, _best(model, walkers, 2, TRIAL // 4)[0], 2, _full(model) // 4)
    each = torch.stack([logs.softmax(0) @ function(x).nan_to_num(0, 0, 0) for x, logs in sets])
    return float(each.mean()), float(each.std()) / SCRAMBLES**0.5


def _full(model: Model) -> int:
    return max(TRIAL, min(FULL, 32 * FULL // model.domain.dim))


def _best(
    model: Model, walkers: Tensor, power: int, count: int
) -> tuple[_Rule, tuple[float, float]]:
    domain, unit = model.domain, torch.ones_like(walkers[0]).diag()
    low, high = (None, None) if domain.kind == "space" else (domain.low, domain.high)
    options: list[_Rule] = [_Proposal.fitted(walkers, unit, low, high)]
    if not domain.wraps and domain.dim > 1:
        axes = torch.linalg.eigh(walkers.T.cov())[1].T
        options.append(_Proposal.fitted(walkers, axes, None, None))
    if domain.kind == "space":
        options.append(_Rays.fitted(model, walkers))
        if domain.dim <= GRID_DIM:
            options.append(_Grid.fitted(walkers))
    else:
        ends = torch.stack([domain.low, domain.high], 1)
        options.append(_Proposal(unit, ends, unit.sum(1, keepdim=True)))
    trials = [(own, _estimate(model, own, power, count)) for own in options]
    return min(trials, key=lambda trial: trial[1][1])


def _terms(
    model: Model, proposal: _Rule, power: int, count: int
) -> Iterator[tuple[Tensor, Tensor]]:
    """Each independent set of points, with the logarithms of the terms of its sum."""
    domain = model.domain
    for seed in range(SCRAMBLES):
        with torch.device("cpu"):
            engine = torch.quasirandom.SobolEngine(domain.dim, scramble=True, seed=count + seed)
            unit = engine.draw(count, dtype=torch.float64).to(domain.device)
        x, log_density = proposal.draw(unit)
        inside = domain.inside(x)
        log_u = torch.cat([model.log_magnitude(own)[:, 0] for own in x[inside].split(model.chunk)])
        yield x[inside], power * log_u - log_density[inside] - math.log(len(x))


def _estimate(model: Model, proposal: _Rule, power: int, count: int) -> tuple[float, float]:
    each = torch.stack([logs.logsumexp(0) for _, logs in _terms(model, proposal, power, count)])
    total = each.logsumexp(0) - math.log(SCRAMBLES)
    return float(total), float(((each - total).exp().std() / SCRAMBLES**0.5).nan_to_num(math.inf))
