"""The lowest level of turned Morse wells by diffusion Monte Carlo, as a chemist would find it.

The potential is V = D sum((1 - exp(-w y/sqrt(2 D)))^2) in the normal modes y. The guide is the
harmonic ground state g = exp(-sum(w y^2)/2), with the local energy E = V + sum(w - w^2 y^2)/2.
Walkers take the exact steps of g's own diffusion, and are weighted by exp(-integral of E).
"""

import time

import numpy as np
import torch
from torch import Tensor

from benchmarks.draws import MORSE_DEPTH
from benchmarks.references.closed_forms import Spec

WALKERS, STEP, STEPS_A_BLOCK = 20_000, 0.02, 25
"""The biases, of the orders 1/WALKERS and STEP^2, stay under the noise of a few minutes."""
SETTLING, BATCHES = 20, 16
"""The blocks that are left out, and the batches of the others that give the standard error."""


def lowest_level(spec: Spec, seconds: float, seed: int) -> tuple[float, float]:
    """With its standard error. The walkers are resampled after each block of steps."""
    began, random = time.monotonic(), torch.Generator().manual_seed(seed)
    w = torch.tensor(spec["parameters"]["w"])
    kept = (-w * STEP).exp()
    deviation = ((1 - kept**2) / (2 * w)).sqrt()

    def local_energy(y: Tensor) -> Tensor:
        wells = MORSE_DEPTH * torch.expm1(-w * y / (2 * MORSE_DEPTH) ** 0.5).square()
        return (wells + (w - (w * y).square()) / 2).sum(1)

    y, levels = torch.randn(WALKERS, len(w), generator=random) / (2 * w).sqrt(), list[float]()
    while len(levels) < SETTLING + BATCHES or time.monotonic() - began < seconds:
        energy, action = local_energy(y), torch.zeros(WALKERS)
        for _ in range(STEPS_A_BLOCK):
            y = kept * y + deviation * torch.randn(y.shape, generator=random)
            before, energy = energy, local_energy(y)
            action += STEP * (before + energy) / 2
        weights = (-action.double()).softmax(0)
        levels.append(float(weights @ energy.double()))
        comb = (torch.arange(WALKERS) + torch.rand(1, generator=random)).double() / WALKERS
        y = y[torch.searchsorted(weights.cumsum(0), comb).clamp_max(WALKERS - 1)]
    means = [own.mean() for own in np.array_split(levels[SETTLING:], BATCHES)]
    return float(np.mean(means)), float(np.std(means, ddof=1) / BATCHES**0.5)
