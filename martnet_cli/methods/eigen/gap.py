"""A figure below the gap above the ground state, which Temple's bound needs.

Excited states are u0*f for the eigenfunctions f of the guided diffusion, whose law is u0^2. The gap
is its slowest rate of relaxation: the least of E[grad f.A grad f/2] over the variance of f.
"""

import torch
from torch import Tensor

from martnet_cli.methods.eigen.mixing import mixing_diffusion
from martnet_cli.methods.eigen.spectrum import Survey
from martnet_cli.problem.interfaces import find_interfaces
from martnet_cli.problem.problem import Problem

DIRECTIONS, BINS, LARGEST_DIM = 3, 40, 1000
MARGIN = 0.7
"""Trial functions give a gap that is too large. These come near it, and this is for the rest."""


def slow_directions(problem: Problem, found: Survey) -> Tensor:
    """(d, few): the linear functions that relax most slowly, each with a unit diffusion."""
    x, share = found.x[: found.inside], _weights(found)
    diffusion, offsets = mixing_diffusion(problem, x[:256]), x - share @ x
    if problem.dim > LARGEST_DIM:
        spread = diffusion.diagonal().mean(0)
        return spread.rsqrt().diag()[:, (share @ offsets.square() / spread).topk(DIRECTIONS)[1]]
    whitening = torch.linalg.inv(torch.linalg.cholesky(diffusion.matrix()[0]))
    white = offsets @ whitening.T
    return whitening.T @ torch.linalg.eigh(white.T * share @ white)[1][:, -DIRECTIONS:]


def gap_below(problem: Problem, found: Survey) -> float:
    """The least rate over all functions of each slow direction, times the margin.

    Along one, the law is binned, and mass passes between neighbouring bins in proportion to the
    smaller one. So a barrier that few walkers stand on gives a small gap, and an empty one none.
    """
    x, share = found.x[: found.inside], _weights(found)
    speed = 1 / float(found.share[: found.inside] @ found.weight[: found.inside])
    rates = [found.spacing(problem)]
    for place in (x @ slow_directions(problem, found)).T:
        ordered, order = place.sort()
        low, high = ordered[
            torch.searchsorted(share[order].cumsum(0), share.new_tensor([2e-3, 0.998]))
        ]
        width = float(high - low) / BINS + 1e-300
        bins = ((place - low) / width).long().clamp(0, BINS - 1)
        mass = share.new_zeros(BINS).index_add_(0, bins, share) + 1e-30
        flow = (2 / (1 / mass[1:] + 1 / mass[:-1]) * speed / (2 * width**2)).sqrt()
        slopes = flow[:, None] * mass.rsqrt().diag().diff(dim=0)
        rates.append(float(torch.linalg.svdvals(slopes)[-1]) ** 2)
    return MARGIN * slowest_share(problem, found) * min(rates) + 1e-300


def slowest_share(problem: Problem, found: Survey) -> float:
    """Rates are taken with the mean diffusion. Where that jumps, a state may change within the
    slowest material alone, whose share of the mean this is."""
    if not find_interfaces(problem):
        return 1.0
    speeds = problem.equation.generator(found.x[: found.inside]).diffusion.diagonal().mean(1)
    return float(speeds.min() / speeds.mean())


def _weights(found: Survey) -> Tensor:
    share = (found.share * found.weight)[: found.inside]
    return share / share.sum()
