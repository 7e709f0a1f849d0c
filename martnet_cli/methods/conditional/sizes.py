"""How large a shaped model's networks are, and how much work Gauss-Newton updates get."""

import math
from dataclasses import dataclass
from itertools import count
from typing import Any

from martnet_cli.base.settings import ConditionalSettings, NetworkSettings, Settings
from martnet_cli.methods.common.gauss_newton import MAX_GRAM_WEIGHTS
from martnet_cli.networks.ansatz import Ansatz
from martnet_cli.networks.description import Description
from martnet_cli.networks.perceptron import layer_sizes
from martnet_cli.networks.small import SmallNetwork
from martnet_cli.problem.problem import Problem

STEPS_PER_UPDATE = 10
"""An update of all the weights counts as this many steps. It costs about as much as those do."""
DEFAULT_SECONDS, DEFAULT_WEIGHTS = 100.0, 900
GROWTH, MIN_WEIGHTS, MAX_WEIGHTS = 0.25, 300, 3000
"""With `trainer.max_seconds` the weights grow as this power of it. An update costs their cube."""
ENTRIES_SHARE, MESSAGES_SHARE = 0.6, 0.85
"""Of the weights, for the networks that take entries one by one, and if they pass messages. Those
leave the main network little to do."""
LAYERS_ALONE, LAYERS_SHARED, NARROWEST = 3, 2, 6
"""Hidden layers. Networks that share the weights would be too narrow with three."""
ROWS_PER_WEIGHT, ROWS_WITHOUT_GRAM = 1.5, 1000
"""The states of an update. The second is for one that is solved in the space of the rows."""
SURFACE_SHARE = 0.1
"""Each kind of boundary condition, and the interfaces, get this share of as many rows."""
FEW_DIM, CANDIDATES_IN_FEW, CANDIDATES = 3, 4, 2
"""States for each row. In few dimensions they are cheap, and residuals gather in thin fronts."""
VALUES_AT_ONCE = 8_000_000
"""Of all units, in all channels, for the rows that are worked on together. It limits the memory."""
SOLVE_SECONDS, UNIT_SECONDS = 0.05, 2e-5
"""An update's cost on two cores, at the usual size: that of its normal equations, and that of each
unit in each channel. Steps follow these figures and not the clock, so that runs can be repeated."""
CONTROLS_COST = 2.2
"""Finding the best controls adds to each update, and to the first solve and the estimate."""
STEADY_SECONDS, TIMED_SECONDS, MAX_UPDATES = 65.0, 45.0, 600
"""For all the updates. With time, the first solve and the estimates take longer."""
PER_RANGE, MAX_BREADTH, MAX_SECONDS = 0.25, 2.0, 180.0
"""A family's error falls about as 1/weights. So each range adds this share of them, up to this
multiple. The seconds grow as its square, up to so many. A run then stays within five minutes."""


def _breadth(problem: Problem) -> float:
    return min(1 + PER_RANGE * len(problem.coordinates.ranged), MAX_BREADTH)


def sized(description: Description, problem: Problem, settings: Settings) -> Description:
    """A copy in which the small networks have their hidden layers."""
    seconds, network = settings.trainer.max_seconds or DEFAULT_SECONDS, settings.network
    weights = DEFAULT_WEIGHTS * (seconds / DEFAULT_SECONDS) ** GROWTH
    weights = min(max(weights * _breadth(problem), MIN_WEIGHTS), MAX_WEIGHTS)
    description = description.copy()
    leaves = description.leaves
    main, *others = (key for key, entry in leaves.items() if entry["kind"] == SmallNetwork.kind)
    share = MESSAGES_SHARE if any(leaves[key]["messages"] for key in others) else ENTRIES_SHARE
    layers, rest = (LAYERS_SHARED, 1 - share) if others else (LAYERS_ALONE, 1.0)
    leaves[main] = _widened(leaves[main], layers, rest * weights, network)
    for key in others:
        leaves[key] = _widened(leaves[key], layers, share * weights / len(others), network)
    return description


def _widened(
    net: dict[str, Any], layers: int, weights: float, settings: NetworkSettings
) -> dict[str, Any]:
    """Unless the settings give its widths, it is the narrowest that has so many weights."""
    inputs, outputs = net["sizes"]
    if settings.activations != "auto" and len(settings.activations) > 1:
        layers = len(settings.activations)
    for width in count(NARROWEST):
        shape = settings.shape("mlp", [width] * layers, ["tanh"])
        sizes = [inputs, *shape.pop("widths"), outputs]
        has_enough = sum((a + 1) * b for a, b in layer_sizes(sizes, shape["body"])) >= weights
        if has_enough or settings.widths != "auto":
            break
    return net | shape | {"sizes": sizes}


@dataclass(frozen=True)
class Work:
    """Each update picks its `rows` of states, and `surface_rows` for each other condition, from
    `candidates` times as many. It works through them so many `at_once`."""

    rows: int
    surface_rows: int
    candidates: int
    at_once: int
    steps: int

    @staticmethod
    def of(ansatz: Ansatz, problem: Problem, settings: Settings) -> "Work":
        options, weights = settings.method, sum(own.numel() for own in ansatz.trained_layers())
        assert isinstance(options, ConditionalSettings)
        rows = ROWS_PER_WEIGHT * weights if weights <= MAX_GRAM_WEIGHTS else ROWS_WITHOUT_GRAM
        if options.states != "auto":
            rows = STEPS_PER_UPDATE * options.states
        surface_rows = math.ceil(SURFACE_SHARE * rows)
        if options.boundary_points != "auto":
            surface_rows = STEPS_PER_UPDATE * options.boundary_points
        units = ansatz.units() * (problem.coordinates.moving + 2)
        height, width = rows / (ROWS_PER_WEIGHT * DEFAULT_WEIGHTS), weights / DEFAULT_WEIGHTS
        cost = SOLVE_SECONDS * height * width * min(height, width) + UNIT_SECONDS * height * units
        seconds = TIMED_SECONDS if problem.time else STEADY_SECONDS
        updates = min(MAX_UPDATES, min(seconds * _breadth(problem) ** 2, MAX_SECONDS) / cost)
        updates /= CONTROLS_COST if problem.equation.controls else 1
        return Work(
            10 * math.ceil(rows / 10),
            surface_rows,
            CANDIDATES_IN_FEW if problem.dim <= FEW_DIM else CANDIDATES,
            1 + VALUES_AT_ONCE // units,
            100 * math.ceil(updates * STEPS_PER_UPDATE / 100),
        )
