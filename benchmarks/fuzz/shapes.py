"""Domains in one and two dimensions, each as a problem file has it and as a mapped tensor grid."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from benchmarks.references.closed_forms import Array

QUARTERS = (-1, -0.5, 0, 0.5, 1)
FAR = (-9, -3, *QUARTERS, 3, 9)
"""Where all of space is cut off."""
BOX = {"shape": "box", "low": -1, "high": 1}
DISC = {"shape": "ball", "radius": 1}


@dataclass(frozen=True)
class Shape:
    """The grid has lines at the `breaks` of each axis. It loses the cells whose centres pass the
    test `cut`, and `mapping` then takes its points (dim, N) to the domain.

    `parts` has a test in x and y for each name of a part of the boundary, and `inclusion` is a test
    that changes along grid lines only. The answer is wanted in the box `region`, if there is one.
    """

    domain: dict[str, Any]
    breaks: Sequence[Sequence[float]]
    parts: dict[str, str] = field(default_factory=dict)
    periodic: tuple[int, ...] = ()
    cut: str = "x < -inf"
    mapping: Callable[[Array], Array] = np.asarray
    inclusion: str | None = "abs(x) < 0.5"
    region: tuple[float, float] | None = None

    @property
    def dim(self) -> int:
        return len(self.breaks)

    @property
    def has_walls(self) -> bool:
        return self.region is None and len(self.periodic) < self.dim


def _polar(points: Array) -> Array:
    radius, angle = points
    return np.asarray(radius * [np.cos(np.pi * angle), np.sin(np.pi * angle)])


def _ellipse(points: Array) -> Array:
    return np.asarray(_polar(points) * [[1.0], [0.6]])


def _trapezium(points: Array) -> Array:
    x, y = points
    return np.array([x * (0.75 - 0.25 * y), y])


def _faces(*names: str) -> dict[str, str]:
    tests = {"low": "{} < -0.999999", "high": "{} > 0.999999"}
    return {f"{name}_{end}": test.format(name) for name in names for end, test in tests.items()}


def _without(shape: dict[str, Any], hole: dict[str, Any]) -> dict[str, Any]:
    return {"shape": "difference", "of": [shape, hole | {"name": "hole"}]}


SQUARE, SECTORS = (QUARTERS, QUARTERS), ((0, 0.25, 0.5, 1), QUARTERS)
CORE, NOTCH = "x**2 + y**2 < 0.25", "(x > 0) & (y > 0)"
HALF_LINE = Shape(
    BOX | {"low": 0, "high": "inf"}, [(0, 0.25, 0.5, 1, 2, 5, 30)], inclusion=None, region=(0.5, 2)
)
"""For prices, whose diffusion vanishes at 0."""
SHAPES = [
    *[Shape(BOX, [QUARTERS], _faces("x"))] * 5,
    Shape(DISC, [QUARTERS]),
    *[Shape(BOX | {"shape": "torus"}, [QUARTERS], periodic=(0,))] * 2,
    *[Shape({"shape": "space"}, [FAR], region=(-1, 1))] * 2,
    *[HALF_LINE] * 2,
    *[Shape(BOX, SQUARE, _faces("x", "y"))] * 3,
    Shape(BOX | {"periodic": [0]}, SQUARE, _faces("y"), periodic=(0,)),
    Shape(BOX | {"shape": "torus"}, SQUARE, periodic=(0, 1)),
    Shape({"shape": "space"}, [FAR, FAR], region=(-1, 1)),
    Shape(
        {"shape": "union", "of": [BOX | {"high": [1, 0]}, BOX | {"high": [0, 1]}]},
        SQUARE,
        cut=NOTCH,
    ),
    Shape(
        _without(BOX, BOX | {"low": -0.5, "high": 0}),
        SQUARE,
        {"hole": "max(abs(x), abs(y)) < 0.6"} | _faces("x"),
        cut="max(abs(x + 0.25), abs(y + 0.25)) < 0.25",
        inclusion="x < 0.5",
    ),
    Shape(DISC, SECTORS, mapping=_polar, inclusion=CORE),
    Shape(
        _without(DISC, DISC | {"radius": 0.25}),
        ((0.25, 0.5, 1), QUARTERS),
        {"hole": CORE},
        mapping=_polar,
        inclusion=CORE,
    ),
    Shape(
        {"shape": "level", "inside": "x**2 + (y/0.6)**2 < 1", "low": -1.1, "high": 1.1},
        SECTORS,
        mapping=_ellipse,
        inclusion="y < 0",
    ),
    Shape(
        {"shape": "polygon", "vertices": [[-1, -1], [1, -1], [0.5, 1], [-0.5, 1]]},
        SQUARE,
        {"edge0": "y < -0.999999", "edge2": "y > 0.999999"},
        mapping=_trapezium,
        inclusion="y < 0.5",
    ),
]
