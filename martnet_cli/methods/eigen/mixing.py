"""A definite stand-in for a diffusion that reaches some directions only through the drift.

With the drift's slope B, and the time s = 1/|its largest eigenvalue|, noise A in one direction acts
on the next as s^2 B A B^T would. That is the overdamped limit of a particle with inertia. It serves
for scales and rates alone: residuals and paths have the true diffusion.
"""

import torch
from torch import Tensor

from martnet_cli.base.errors import InputError
from martnet_cli.jets.generator import Diffusion
from martnet_cli.problem.natural import is_definite
from martnet_cli.problem.problem import Problem

OUTLYING = 0.1
NONE = 1e-9
"""Of a direction's noise, in units of the points' deviations, over the largest."""


def mixing_diffusion(problem: Problem, x: Tensor, share: Tensor | None = None) -> Diffusion:
    """The mean over the points. Those with hardly any `share` of the state set no slope."""
    mean = Diffusion(
        problem.equation.generator(x).diffusion.value.mean(0, keepdim=True), problem.dim
    )
    if is_definite(mean):
        return mean
    if share is not None:
        x = x[share >= OUTLYING * share.median()]
    widths, drift = x.std(0), problem.equation.generator(x).drift
    z, a = (x - x.mean(0)) / widths, mean.matrix()[0] / widths / widths[:, None]
    drift = torch.zeros_like(x) if drift is None else drift.expand_as(x)
    slope = (z.pinverse() @ (drift / widths)).T
    slope = slope / (torch.linalg.eigvals(slope).abs().max() + 1e-300)
    for _ in range(problem.dim):
        sizes, ways = torch.linalg.eigh(a)
        quiet = ways[:, sizes <= NONE * sizes[-1]]
        if not quiet.numel():
            return Diffusion((a * widths * widths[:, None])[None], problem.dim)
        passed = quiet @ quiet.T @ slope
        a = a + passed @ a @ passed.T
    raise InputError(
        "equation: it is not elliptic, and some direction gets no noise through the drift either. "
        "A state would shrink to a surface there. Add a diffusion along it."
    )
