"""Problems with time on an interval, by the method of lines. `spec` has a problem's keys."""

from collections.abc import Callable

import numpy as np
from scipy import integrate, interpolate

from benchmarks.references.closed_forms import Array, Spec

CELLS = 3120
"""Of the coarser grid. The kinks and jumps of the data fall between cells."""


def _marched(
    spec: Spec,
    x: Array,
    start: Callable[[Array], Array],
    rate: Callable[[float, Array, Array, Array, Array], Array],
    ghosts: Callable[[Array, float], Array],
) -> Array:
    """u at the far end, from two grids of cells by Richardson's rule.

    `rate` takes the time gone, x, u and its two derivatives. `ghosts` gives the values just beyond
    the two ends, from those just inside and the width of a cell.
    """
    low, high, end = spec["domain"]["low"], spec["domain"]["high"], spec["time"]["end"]

    def on(cells: int) -> Array:
        width = (high - low) / cells
        nodes = low + width * (np.arange(cells) + 0.5)

        def change(t: float, u: Array) -> Array:
            left, right = ghosts(u[[0, -1]], width)
            steps = np.diff(u, prepend=left, append=right) / width
            return rate(t, nodes, u, (steps[1:] + steps[:-1]) / 2, np.diff(steps) / width)

        options = {"lband": 1, "uband": 1, "rtol": 1e-10, "atol": 1e-11}
        found = integrate.solve_ivp(change, (0, end), start(nodes), "LSODA", [end], **options)
        return np.asarray(interpolate.CubicSpline(nodes, found.y[:, 0])(x[:, 0]))

    return (4 * on(2 * CELLS) - on(CELLS)) / 3


def burgers(spec: Spec, x: Array) -> Array:
    own = spec["parameters"]
    return _marched(
        spec,
        x,
        lambda y: np.sin(np.pi * np.outer(y, [1, 2])) @ own["waves"],
        lambda t, y, u, slope, bend: own["viscosity"] * bend - u * slope,
        lambda u, _: -u,
    )


def phases(spec: Spec, x: Array) -> Array:
    own = spec["parameters"]
    return _marched(
        spec,
        x,
        lambda y: y**2 * np.cos(np.pi * y) + own["tilt"] * np.sin(np.pi * y),
        lambda t, y, u, slope, bend: own["D"] * bend + own["rate"] * (u - u**3),
        lambda u, _: -2 - u,
    )


def barrier(spec: Spec, x: Array) -> Array:
    own = spec["parameters"]

    def rate(gone: float, y: Array, u: Array, slope: Array, bend: Array) -> Array:
        vol = own["level"] * np.exp(gone - spec["time"]["end"]) * (100 / y) ** own["skew"]
        return np.asarray((vol * y) ** 2 / 2 * bend - 0.02 * y * slope - 0.03 * u)

    return _marched(spec, x, lambda y: np.maximum(y - own["strike"], 0), rate, lambda u, _: -u)


def trap(spec: Spec, x: Array) -> Array:
    own, wall = spec["parameters"], spec["domain"]["high"]
    (first, last), pull = own["slot"], own["stiffness"] * wall / own["D"]
    return _marched(
        spec,
        x,
        lambda y: 2.0 * ((first < y) & (y < last)),
        lambda t, y, u, slope, bend: own["D"] * bend + own["stiffness"] * (u + y * slope),
        lambda u, width: u * (2 - pull * width) / (2 + pull * width),
    )


def logged_bar(spec: Spec, x: Array) -> Array:
    """The logged value, less the lag of each of the bar's modes behind its slope."""
    own, length, end = spec["parameters"], spec["domain"]["high"], spec["time"]["end"]
    times, readings = np.array(own["times"], float), np.array(own["readings"], float)
    waves = np.pi * (np.arange(4000) + 0.5) / length
    rates = own["diffusivity"] * waves**2
    fading = np.diff(np.exp(-rates[:, None] * (end - times)), axis=1) / rates[:, None]
    lags = 2 / (waves * length) * (fading @ (np.diff(readings) / np.diff(times)))
    return np.asarray(readings[-1] - np.sin(x * waves) @ lags)
