"""Looking for a state below the highest one found, among functions that the head does not have.

The trial functions are the ratios f = u/u0 that were found, the slowest coordinates and their
squares, and all products of two of these. Any combination that is orthogonal to the states found
and has a lower Rayleigh quotient than the highest of them proves that one was missed.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from martnet_cli.jets.autograd import gradient_of
from martnet_cli.methods.eigen.gap import slow_directions
from martnet_cli.methods.eigen.modes import ratios_of
from martnet_cli.methods.eigen.spectrum import Survey
from martnet_cli.networks.model import Model
from martnet_cli.problem.problem import Problem

MAX_AXES = 4
ERRORS = 4.0
"""A quotient counts as lower if it is so by this many standard errors."""
MAX_POINTS = 200_000
"""Each holds a hundred trial functions, so more would set the run's memory."""


@dataclass(frozen=True)
class NextState:
    """The best trial function's `excitation` above the ground state, with its `margin` of error."""

    excitation: float
    margin: float


def search_next(problem: Problem, model: Model, found: Survey) -> NextState:
    """One half of the walkers chooses the combination, and the other judges it without bias."""
    found = found.first(MAX_POINTS)
    x, share = found.x[: found.inside], found.share[: found.inside]
    values, slopes = _ingredients(problem, model, found)
    mass, count = share * found.weight[: found.inside], model.network.outputs
    diffusion = problem.equation.generator(x).diffusion
    first, second = torch.triu_indices(values.shape[1], values.shape[1], device=x.device)
    trials = values[:, first] * values[:, second]
    known = found.ratios[: found.inside] @ model.number("mixing")

    def gradients(rows: Tensor) -> Tensor:
        own, slope = values[rows, :, None], slopes[rows]
        return own[:, first] * slope[:, second] + own[:, second] * slope[:, first]

    halves = [(found.source[: found.inside] % 2 == half).nonzero()[:, 0] for half in (0, 1)]
    stiffness = x.new_zeros(len(first), len(first))
    for rows in halves[0].split(256):
        own = gradients(rows)
        pulled = diffusion[rows].times(own) * (share[rows, None, None] / 2)
        stiffness += torch.einsum("nad,nbd->ab", own, pulled)
    apart = _orthogonal(trials, known, mass, count)
    chosen = trials[halves[0]] @ apart
    sizes, basis = torch.linalg.eigh(chosen.T * mass[halves[0]] @ chosen)
    basis = apart @ (basis * sizes.rsqrt())[:, sizes > 1e-6 * sizes[-1]]
    best = basis @ torch.linalg.eigh(basis.T @ stiffness @ basis)[1][:, 0]
    rows = halves[1]
    slope = torch.cat(
        [torch.einsum("nad,a->nd", gradients(part), best) for part in rows.split(256)]
    )
    energy, square = (
        share[rows] * diffusion[rows].along(slope) / 2,
        mass[rows] * (trials[rows] @ best) ** 2,
    )
    quotient = energy.sum() / square.sum()
    by_walker = x.new_zeros(len(x)).index_add_(0, found.source[rows], energy - quotient * square)
    return NextState(float(quotient), ERRORS * float(by_walker.norm() / square.sum()))


def _orthogonal(trials: Tensor, known: Tensor, mass: Tensor, count: int) -> Tensor:
    """Combinations of the trial functions, as columns, that are orthogonal to the known states."""
    return torch.linalg.svd(known.T * mass @ trials)[2][count:].T


def _offsets(problem: Problem, x: Tensor, share: Tensor) -> tuple[Tensor, Tensor]:
    """The coordinates less their means, and their derivatives, both (N, d). A periodic one is
    replaced by a sine about the walkers' mean angle, since a trial function must be periodic."""
    domain = problem.domain
    wavenumber, is_periodic = torch.pi / domain.half, domain.periodic | (domain.kind == "torus")
    angle = wavenumber * x
    angle = angle - torch.atan2(share @ angle.sin(), share @ angle.cos())
    offsets = torch.where(is_periodic, angle.sin() / wavenumber, x)
    return offsets - share @ offsets, torch.where(is_periodic, angle.cos(), 1)


def _ingredients(problem: Problem, model: Model, found: Survey) -> tuple[Tensor, Tensor]:
    """1, the ratios and some slow coordinates, each of mean square 1, and their gradients."""
    x, share = found.x[: found.inside], found.share[: found.inside]
    offsets, stretch = _offsets(problem, x, share)
    spread = problem.equation.generator(x[:256]).diffusion.diagonal().mean(0)
    axes = (share @ offsets.square() / spread).topk(min(MAX_AXES, problem.dim))[1]
    ways = torch.cat([spread.rsqrt().diag()[:, axes], slow_directions(problem, found)], 1)
    ways = ways / (share @ (offsets @ ways).square()).sqrt()
    values, slopes = [], []
    for part in x.split(model.chunk):
        with torch.enable_grad():
            part = part.detach().requires_grad_()
            ratios = ratios_of(model.network(part)) @ model.number("mixing")
            slopes.append(torch.stack([gradient_of(f, part) for f in ratios.unbind(1)], 1))
        values.append(ratios.detach())
    return (
        torch.cat([torch.cat(values), offsets @ ways], 1),
        torch.cat([torch.cat(slopes), ways.T * stretch[:, None]], 1),
    )
