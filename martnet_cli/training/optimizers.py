"""Optimisers and the learning rate's schedule."""

import torch
from torch import Tensor

from martnet_cli.base.settings import OptimizerSettings
from martnet_cli.training.soap import Soap

Optimizer = Soap | torch.optim.Optimizer
COOLING = 0.75
"""A run of n times the full rate's steps has that rate over n to this power. At the full rate, the
steps' noise would leave it hardly better than a short run."""


def build_optimizer(parameters: list[Tensor], settings: OptimizerSettings) -> Optimizer:
    """For gradient steps, among which `auto` is SOAP."""
    if settings.name not in ("adam", "adamax"):
        return Soap(parameters, settings.betas, settings.refresh)
    kind = torch.optim.Adam if settings.name == "adam" else torch.optim.Adamax
    return kind(parameters, settings.lr, settings.betas)


def learning_rate(settings: OptimizerSettings, step: int, progress: float) -> float:
    """`step` counts from 0, and `progress` is the fraction of the run that is over."""
    decays = step // settings.decay_every + sum(step >= at for at in settings.extra_decays)
    factor = min(1.0, (step + 1) / settings.warmup) if settings.warmup else 1.0
    if settings.linear_decay:
        left = max(0.0, min(1.0, (1 - progress) / settings.linear_decay))
        factor *= left**settings.linear_decay_power
    if settings.full_rate_steps and step > progress * settings.full_rate_steps:
        factor *= (progress * settings.full_rate_steps / step) ** COOLING
    return settings.lr * factor * settings.decay**decays
