"""How large a shaped model's networks are, and how much work its training gets."""

import math
from dataclasses import dataclass
from itertools import count, pairwise
from typing import Any

STEPS_PER_UPDATE = 10
"""An update of all the weights counts as this many steps. It costs about as much as those do."""
USUAL_SECONDS, USUAL_WEIGHTS = 100.0, 900
GROWTH, FEWEST_WEIGHTS, MOST_WEIGHTS = 0.25, 300, 3000
"""With `trainer.max_seconds` the weights grow as this power of it. An update costs their cube."""
ENTRIES_SHARE = 0.6
"""Of the weights, for the networks that take entries one by one."""
ROWS_PER_WEIGHT = 1.5
MOST_UPDATES, TRAINING_SECONDS = 800, 65.0


def sized(spec: dict[str, Any], seconds: float | None) -> dict[str, Any]:
    """With the networks' hidden layers."""
    weights = USUAL_WEIGHTS * ((seconds or USUAL_SECONDS) / USUAL_SECONDS) ** GROWTH
    weights = min(max(weights, FEWEST_WEIGHTS), MOST_WEIGHTS)
    main, *others = spec["nets"]
    if not others:
        return spec | {"nets": [_widened(main, 3, weights)]}
    each = ENTRIES_SHARE * weights / len(others)
    nets = [_widened(main, 2, weights - each * len(others))]
    return spec | {"nets": nets + [_widened(net, 2, each) for net in others]}


def _widened(net: dict[str, Any], layers: int, weights: float) -> dict[str, Any]:
    inputs, outputs = net["sizes"]
    choices = ([inputs, *[width] * layers, outputs] for width in count(6))
    return net | {"sizes": next(sizes for sizes in choices if _weights(sizes) >= weights)}


def _weights(sizes: list[int]) -> int:
    return sum((a + 1) * b for a, b in pairwise(sizes))


@dataclass(frozen=True)
class Work:
    """Each update picks its `rows` from `candidates` times as many states."""

    rows: int
    candidates: int
    steps: int

    @staticmethod
    def of(spec: dict[str, Any], dim: int) -> "Work":
        weights = sum(_weights(net["sizes"]) for net in spec["nets"])
        rows = 10 * math.ceil(ROWS_PER_WEIGHT * weights / 10)
        return Work(rows, 4 if dim <= 3 else 2, 4000)
