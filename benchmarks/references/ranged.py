"""The answers of problems whose parameters have ranges, at random values of those."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special
from scipy.sparse.linalg import LinearOperator, eigsh

from benchmarks.references import markets
from benchmarks.references.closed_forms import Array, Spec
from benchmarks.references.conductor import Plate
from martnet_cli import Solution
from martnet_cli.problem.ranges import is_range

ROWS, LEVEL_ROWS, PLATES = 500, 40, 60
Values = dict[str, Any]


def heston(spec: Spec, x: Array, left: float) -> float:
    return float(markets.heston(spec, x[None], left)[0])


def basket(spec: Spec, x: Array, left: float) -> float:
    """A call of strike 100 on the mean of two assets. Given the first one's noise z, it is Black
    and Scholes's call on the second."""
    own, z = spec["parameters"], np.linspace(-9, 9, 2001)
    rho, (first, second) = own["rho"], np.array(own["vol"]) * left**0.5
    strike = 200 * np.exp(-own["r"] * left) - x[0] * np.exp(first * z - first**2 / 2)
    forward, spread = (
        x[1] * np.exp(rho * second * (z - rho * second / 2)),
        second * (1 - rho**2) ** 0.5,
    )
    d = np.log(forward / strike.clip(1e-300)) / spread + spread / 2
    calls = forward * special.ndtr(d) - strike * special.ndtr(d - spread)
    return float(np.average(calls, weights=np.exp(-z * z / 2)) / 2)


def lowest_level(spec: Spec, side: int = 30, reach: float = 5.5) -> float:
    """Of the quartic well, in a basis of so many plane waves along each axis."""
    own, line = spec["parameters"], np.linspace(-reach, reach, side, endpoint=False)
    x = np.stack(np.meshgrid(*[line] * spec["dim"], indexing="ij"), -1)
    potential = ((x * own["omega"]) ** 2 / 2 + own["a"] * x**4).sum(-1)
    potential += own["b"] * ((x @ np.array(own["W"]).T) ** 4).sum(-1)
    waves = np.meshgrid(*[np.pi * np.fft.fftfreq(side, reach / side)] * spec["dim"], indexing="ij")
    kinetic, potential = sum(k**2 for k in waves) / 2, potential.clip(max=200)

    def apply(flat: Array) -> Array:
        u = flat.reshape(potential.shape)
        return np.asarray(potential * u + np.fft.ifftn(kinetic * np.fft.fftn(u)).real).ravel()

    operator = LinearOperator((potential.size,) * 2, apply, dtype=float)
    return float(eigsh(operator, 1, which="SA", v0=np.exp(-potential / 2).ravel(), tol=1e-8)[0][0])


PRICES: dict[str, Callable[[Spec, Array, float], float]] = {
    "heston_family2d": heston,
    "basket_family2d": basket,
}
NAMES = [*PRICES, "well_family3d", "conductor_family2d"]


def drawn_values(spec: Spec, count: int, rng: np.random.Generator) -> Values:
    """Each ranged parameter's, with a row for each member."""
    return {
        name: rng.uniform(own["low"], own["high"], (count, own["size"]) if "size" in own else count)
        for name, own in spec["parameters"].items()
        if is_range(own)
    }


def members(spec: Spec, values: Values) -> list[Spec]:
    rows = (dict(zip(values, row, strict=True)) for row in zip(*values.values(), strict=True))
    return [{**spec, "parameters": spec["parameters"] | row} for row in rows]


def drawn_points(spec: Spec, count: int, rng: np.random.Generator) -> Array:
    return rng.uniform(spec["region"]["low"], spec["region"]["high"], (count, 2))


def errors(name: str, spec: Spec, solution: Solution) -> dict[str, float]:
    """Relative L2 errors over the ranges: of a plate, of a level, or of a price at the far end and
    at all times."""
    rng = np.random.default_rng(0)
    if name == "conductor_family2d":
        x, k = rng.uniform(size=(ROWS, 2)), drawn_values(spec, PLATES, rng)["k"]
        return {"rel_l2": _relative(solution(x, k=k[:, None]), list(map(Plate(spec, x), k)))}
    if name not in PRICES:
        values = drawn_values(spec, LEVEL_ROWS, rng)
        exact = [lowest_level(own) for own in members(spec, values)]
        return {"rel_l2": _relative(solution.eigenvalues_at(**values)[:, 0], exact)}
    values, x, end = (
        drawn_values(spec, ROWS, rng),
        drawn_points(spec, ROWS, rng),
        spec["time"]["end"],
    )
    found = {}
    for measure, t in {
        "rel_l2": np.zeros(ROWS),
        "all_times": rng.uniform(0, 0.98 * end, ROWS),
    }.items():
        exact = list(map(PRICES[name], members(spec, values), x, end - t))
        found[measure] = _relative(solution(x, t, **values), exact)
    return found


def _relative(found: Array, exact: list[Any]) -> float:
    return float(np.linalg.norm(found - exact) / np.linalg.norm(exact))
