"""The loss that gradient steps on an eigenproblem descend."""

import torch
from torch import Tensor

from martnet_cli.methods.eigen.local_energy import Sample, local_energy, on_surfaces
from martnet_cli.methods.eigen.modes import keep_norm
from martnet_cli.methods.eigen.spectrum import Survey
from martnet_cli.methods.method import Term
from martnet_cli.networks.model import Model
from martnet_cli.problem.problem import Problem


def eigen_loss(
    problem: Problem, model: Model, sample: Sample, frame: Tensor, gap: float, squared: bool
) -> tuple[Tensor, Term, Tensor]:
    """The loss, the residual over the gap, and the batch's eigenvalues.

    The loss is the mean of residual * log u0 and of residual * f, with the residuals held fixed.
    For a self-adjoint operator its gradient is that of the sum of the Rayleigh quotients. Other
    operators have no such quotient, and their residual is `squared`.
    """
    keep_norm(model, torch.float32)
    parts = [local_energy(problem, model, sample.x, frame, torch.float32, squared)]
    parts += on_surfaces(problem, model, sample, torch.float32, 1 << 30)
    found = Survey.of(sample, parts)
    operator, overlap = found.matrices()
    unit, norm = torch.eye(len(overlap), dtype=overlap.dtype, device=overlap.device), overlap[0, 0]
    reduced = torch.linalg.solve_ex(overlap + 1e-9 * norm * unit, operator)[0]
    reduced[:, 0] = unit[0] * operator[0, 0] / norm
    fitted = found.weight[:, None] * (found.ratios.detach() @ reduced)
    residual = (found.applied - fitted) / (gap * norm)
    squares = found.emphasis() * residual.square().sum(1)
    if squared:
        loss = squares.sum()
    else:
        log_part = torch.cat([part.log_part for part in parts])
        tested = torch.cat([log_part[:, None], found.ratios[:, 1:]], 1)
        loss = 2 * (found.share[:, None] * residual.detach() * tested).sum()
        loss = loss + squares[found.inside :].sum()
    if len(unit) > 1:
        # Keeps the f orthonormal, so that the diagonal of `reduced` holds their quotients.
        gram = (found.share * found.weight * found.ratios.T) @ found.ratios / norm
        loss = loss + 0.01 * (gram - unit).square().sum()
    term = Term(squares.detach().sum().sqrt(), squares.detach(), found.x)
    return loss, term, reduced.diagonal().sort()[0]
