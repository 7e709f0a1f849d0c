"""A model over space and time, framed on the paths that it will be tested on."""

import torch
from torch import Tensor

from martnet_cli.base.settings import NetworkSettings
from martnet_cli.networks.build import network_entry
from martnet_cli.networks.coverage import measure_coverage
from martnet_cli.networks.features.feature import Entry
from martnet_cli.networks.features.gluing import Waves
from martnet_cli.networks.model import Model
from martnet_cli.networks.polynomials import cross_degree
from martnet_cli.problem.problem import Problem

REACH = 4.0
"""In `space` the chart spans this many deviations of the states on either side."""
_DEGREES = ((2, 24), (3, 16), (12, 6), (32, 4), (128, 1), (float("inf"), 0))
"""Of the polynomials in the coordinates and time, up to each dimension."""


def timed_degree(problem: Problem, network: NetworkSettings) -> int:
    if network.degree != "auto":
        return network.degree
    return next(own for most, own in _DEGREES if problem.dim <= most)


def timed_entry(
    problem: Problem, network: NetworkSettings, features: list[Entry], polynomials: bool
) -> Entry:
    """That of the wide network, which sees the time as one more coordinate."""
    domain, budget = problem.horizon.domain, network.cross_features
    degree = timed_degree(problem, network) if polynomials or network.degree != "auto" else 0
    budget = (1000 if problem.dim <= 3 else 300) if budget == "auto" else budget
    return network_entry(problem, network, []) | {
        "features": [*Waves.find(domain), *features],
        "degree": degree,
        "cross_degree": cross_degree(domain.dim, degree, budget, False),
    }


def frame(model: Model, problem: Problem, y: Tensor) -> None:
    """Note the window that its figures show. In `space` its chart is centred on the states `y`, and
    time stays in the linear part of it."""
    model.spec.setdefault("window", _window(problem))
    if model.domain.kind == "space":
        chart, deviation = model.chart, y[:, :-1].std(0)
        chart.center[:-1] = y[:, :-1].mean(0)
        chart.reach[:-1] = REACH * torch.where(deviation > 0, deviation, 1)
        chart.reach[-1] *= 2
        model.spec.setdefault("coverage", measure_coverage(model, y))


def _window(problem: Problem) -> list[list[float]]:
    time, is_open = problem.horizon, problem.domain.kind == "space"
    shown = time.region.domain if is_open else problem.domain
    half = shown.half
    if time.is_narrow and is_open:  # what a short time covers
        variances = problem.equation.generator(shown.center[None]).diffusion.diagonal()[0]
        half = (variances * time.length).sqrt() / 2 + half
    return [(shown.center - half).tolist(), (shown.center + half).tolist()]
