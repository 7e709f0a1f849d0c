"""Eigenvalues and their uncertainty, from the local energies of a sample."""

from dataclasses import dataclass

import torch
from torch import Tensor

from martnet_cli.methods.common.least_squares import chunk_size
from martnet_cli.methods.eigen.local_energy import Local, Sample, local_energy, on_surfaces
from martnet_cli.methods.eigen.mixing import mixing_diffusion
from martnet_cli.methods.eigen.modes import keep_norm
from martnet_cli.networks.model import Model
from martnet_cli.problem.problem import Problem


@dataclass(frozen=True)
class Survey:
    """A sample evaluated. Rows past the first `inside` are on surfaces, with weight zero.

    `share` is each row's weight under u0^2: a probability inside, and local time per unit time on
    the boundary.
    """

    x: Tensor
    inside: int
    source: Tensor
    share: Tensor
    ratios: Tensor
    applied: Tensor
    weight: Tensor

    @staticmethod
    def of(sample: Sample, parts: list[Local]) -> "Survey":
        count, x = len(sample.x), sample.x
        log_ground, ratios, applied, weight = (
            torch.cat([getattr(part, name) for part in parts])
            for name in ("log_ground", "ratios", "applied", "weight")
        )
        share = (2 * log_ground[:count] - sample.log_density).softmax(0)
        source = torch.arange(count, device=x.device)
        if sample.source is not None and sample.local_time is not None:
            share = torch.cat([share, share[sample.source] * sample.local_time])
            source = torch.cat([source, sample.source])
        if sample.edge:
            x = torch.cat([x, sample.edge.x])
        if sample.crossings:
            x = torch.cat([x, sample.crossings.x[0]])
        return Survey(x, count, source, share, ratios, applied, weight)

    def first(self, count: int) -> "Survey":
        """At most so many of the rows inside, and none of those on surfaces."""
        count = min(count, self.inside)
        x, source, share = self.x[:count], self.source[:count], self.share[:count]
        operator = self.ratios[:count], self.applied[:count], self.weight[:count]
        return Survey(x, count, source, share / share.sum(), *operator)

    def matrices(self) -> tuple[Tensor, Tensor]:
        """The operator and the overlap between the functions f."""
        weighted = (self.share[:, None] * self.ratios).T.detach()
        return weighted @ self.applied.detach(), weighted * self.weight @ self.ratios.detach()

    def emphasis(self) -> Tensor:
        """Weights under which the squares of residuals and of fluxes are comparable."""
        rate = self.share[self.inside :].sum()
        return torch.cat([self.share[: self.inside], 4 * rate * self.share[self.inside :]])

    def spacing(self, problem: Problem) -> float:
        """A scale for eigenvalues: the least Rayleigh quotient of a coordinate, above the gap."""
        x, share = self.x[: self.inside], self.share[: self.inside]
        diffusion = mixing_diffusion(problem, x, share).diagonal()[0]
        variance = share @ (x - share @ x).square()
        return float((diffusion / variance).min() / (2 * share @ self.weight[: self.inside]))


@torch.no_grad()
def survey(
    problem: Problem, model: Model, sample: Sample, frame: Tensor
) -> tuple[Survey, list[Local]]:
    keep_norm(model)
    size = chunk_size(model.network.counts["all"], len(frame))
    parts = [local_energy(problem, model, x, frame) for x in sample.x.split(size)]
    parts += on_surfaces(problem, model, sample, torch.float64, size)
    return Survey.of(sample, parts), parts


@dataclass(frozen=True)
class RayleighQuotients:
    """For each mode: its Rayleigh quotient, the standard error, and the RMS of its residual."""

    values: Tensor
    errors: Tensor
    spreads: Tensor


def estimate(found: Survey, mixing: Tensor) -> RayleighQuotients:
    ratios, applied = found.ratios.detach() @ mixing, found.applied.detach() @ mixing
    weighted, weight = found.share[:, None] * ratios, found.weight[:, None]
    norms = (weighted * weight * ratios).sum(0)
    values = (weighted * applied).sum(0) / norms
    residual = applied - values * weight * ratios
    by_walker = residual.new_zeros(found.inside, len(values)).index_add_(
        0, found.source, weighted * residual
    )
    mean_weight = found.share @ found.weight
    spreads = (found.emphasis() @ residual.square() / norms / mean_weight).sqrt()
    return RayleighQuotients(values, by_walker.square().sum(0).sqrt() / norms, spreads)


def real_eigenvectors(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """Real parts of the eigenvalues, and real vectors. A conjugate pair gives two for its plane."""
    values, vectors = torch.linalg.eig(matrix)
    return values.real, vectors.real + vectors.imag


def ritz_mixing(found: Survey) -> Tensor:
    """Combinations of the f that are modes: ascending, and each with the mean square of f = 1.

    The projected operator is not symmetrised, since that would bring sampling noise back in.
    """
    operator, overlap = found.matrices()
    count = len(overlap)
    mixing = torch.eye(count, dtype=overlap.dtype, device=overlap.device)
    reduced, failed = torch.linalg.solve_ex(overlap, operator)
    if count == 1 or failed or not reduced.isfinite().all():
        return mixing
    values, vectors = real_eigenvectors(reduced)
    order = values.argsort()
    values, mixing[:, 1:] = values[order], vectors[:, order[1:]]
    for mode in range(1, count):
        for lower in range(1, mode):
            if values[mode] - values[lower] < 0.01 * (values[mode] - values[0]):
                along = mixing[:, lower] @ overlap @ mixing[:, mode] / overlap[0, 0]
                mixing[:, mode] -= along * mixing[:, lower]
        mixing[:, mode] *= (overlap[0, 0] / (mixing[:, mode] @ overlap @ mixing[:, mode])).sqrt()
    return mixing
