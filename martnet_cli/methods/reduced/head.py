"""Least squares for the head of the network that gives the modes' amplitudes."""

from collections.abc import Iterator
from itertools import product

import torch
from torch import Tensor
from torch.nn.functional import pad

from martnet_cli.jets.generator import Generator
from martnet_cli.methods.common.least_squares import NormalEquations
from martnet_cli.networks.network import Network

RIDGES = (1e-12, 1e-9, 1e-6, 1e-4)
DECAYS, NOISES = (1.3, 1.8, 3.0, 6.0), (1e-7, 1e-5, 1e-3)
"""A smooth function's coefficient of the order n is about 1/decay^n. A polynomial is fitted under
that prior, so it may have more terms than there are examples."""


def corrections(network: Network, places: Tensor, amplitudes: Tensor) -> Iterator[Tensor]:
    """None at all, those of the whole head, and those that leave polynomials alone."""
    still = Generator.derivative_along(torch.zeros_like(places))
    columns, weights = network.features(places, still, None)[0], network.weights()
    yield torch.zeros_like(weights)
    yield from NormalEquations([(columns, columns @ weights - amplitudes)]).solutions(RIDGES)
    orders = network.roughness("polynomial").sqrt()
    equations = NormalEquations([(columns[:, : len(orders)], -amplitudes)])
    for decay, noise in product(DECAYS, NOISES):
        for own in equations.solutions([0.0], (noise * decay**orders).square()):
            yield pad(own, (0, 0, 0, len(weights) - len(own))) - weights
