"""The integral of a power of the ground state, by importance sampling on Sobol's points.

Points are drawn from a product of histograms of the walkers, along the coordinates or along the
walkers' principal axes, or evenly over the domain's box. A trial picks the best of the three.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from martnet_cli.networks.modes import Modes

SCRAMBLES, TRIAL, FULL = 8, 1 << 11, 1 << 15
"""Independent sets of points, whose spread is the error, and the points in each."""
BINS, REACH = 64, 30.0
"""Of a histogram, which spans this many standard deviations and is finest in the middle."""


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


@torch.no_grad()
def log_integral(model: Modes, walkers: Tensor, power: int) -> tuple[float, float]:
    """Its logarithm, and the standard error of that. The walkers follow the integrand."""
    domain, unit = model.domain, torch.ones_like(walkers[0]).diag()
    low, high = (None, None) if domain.kind == "space" else (domain.low, domain.high)
    options = [_Proposal.fitted(walkers, unit, low, high)]
    if domain.kind != "torus" and not domain.glued and domain.dim > 1:
        options.append(
            _Proposal.fitted(walkers, torch.linalg.eigh(walkers.T.cov())[1].T, None, None)
        )
    if domain.kind != "space":
        options.append(
            _Proposal(unit, torch.stack([domain.low, domain.high], 1), unit.sum(1, keepdim=True))
        )
    best = min(options, key=lambda own: _estimate(model, own, power, TRIAL)[1])
    return _estimate(model, best, power, max(TRIAL, min(FULL, 32 * FULL // domain.dim)))


def _estimate(model: Modes, proposal: _Proposal, power: int, count: int) -> tuple[float, float]:
    domain, logs = model.domain, []
    for seed in range(SCRAMBLES):
        with torch.device("cpu"):
            engine = torch.quasirandom.SobolEngine(domain.dim, scramble=True, seed=count + seed)
            unit = engine.draw(count, dtype=torch.float64).to(domain.device)
        x, log_density = proposal.draw(unit)
        inside = domain.inside(x)
        log_u = torch.cat([model.log_magnitude(own)[:, 0] for own in x[inside].split(model.chunk)])
        logs.append((power * log_u - log_density[inside]).logsumexp(0) - math.log(count))
    each = torch.stack(logs)
    total = each.logsumexp(0) - math.log(SCRAMBLES)
    return float(total), float(((each - total).exp().std() / SCRAMBLES**0.5).nan_to_num(math.inf))
