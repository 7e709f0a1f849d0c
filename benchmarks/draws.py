"""Relatives of the built-in problems that have no structure, with their data drawn at random.

Each family gives the keys that replace its built-in's, and the same code makes their answers.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from numpy.random import Generator
from scipy import integrate, optimize

from benchmarks.harness import RESULTS
from benchmarks.references.closed_forms import Array
from benchmarks.references.quantlib import DAYS
from benchmarks.references.spectra import morse_levels, trapped_condensate
from martnet_cli.base.atomic import write_text
from martnet_cli.problem.files import locate

Changes = dict[str, Any]


def _directions(rng: Generator, count: int, dim: int) -> Array:
    normal = rng.normal(size=(count, dim))
    return np.asarray(normal / np.linalg.norm(normal, axis=1, keepdims=True))


def _correlations(rng: Generator, dim: int) -> Array:
    """A common factor, and a few others."""
    loads = np.column_stack([np.ones(dim), 0.7 * _directions(rng, dim, 4), 0.9 * np.eye(dim)])
    loads /= np.linalg.norm(loads, axis=1, keepdims=True)
    return np.asarray(loads @ loads.T)


def _given(dim: int | None = None, **parameters: Any) -> Changes:
    values = {name: np.asarray(own).tolist() for name, own in parameters.items()}
    return {"parameters": values} | ({"dim": dim} if dim else {})


def burgers(rng: Generator) -> Changes:
    waves = [-rng.uniform(0.7, 1.2), rng.uniform(-0.3, 0.3)]
    return _given(viscosity=rng.uniform(0.003, 0.008), waves=waves)


def phases(rng: Generator) -> Changes:
    return _given(D=rng.uniform(7e-4, 2e-3), rate=rng.uniform(4, 6), tilt=rng.uniform(-0.2, 0.2))


def barrier(rng: Generator) -> Changes:
    """A whole strike falls between the reference's cells."""
    return _given(
        strike=rng.integers(85, 110), level=rng.uniform(0.15, 0.35), skew=rng.uniform(0.1, 0.5)
    )


def trap(rng: Generator) -> Changes:
    """So does a multiple of 0.05."""
    slot = np.cumsum([rng.integers(-40, 30), rng.integers(6, 16)]) / 20
    return _given(D=rng.uniform(0.3, 0.8), stiffness=rng.uniform(0.8, 1.8), slot=slot)


def saving(rng: Generator) -> Changes:
    interest, risk, discount = rng.uniform([0.02, 0.002, 0.01], [0.07, 0.01, 0.04])
    return _given(interest=interest, bliss=rng.uniform(60, 120), risk=risk, discount=discount)


def polytope(rng: Generator) -> Changes:
    """The first face is the nearest, so that it is a face. Open polytopes are drawn again."""
    dim = int(rng.integers(4, 7))
    while True:
        count = int(rng.integers(3 * dim, 4 * dim))
        normals, offsets = _directions(rng, count, dim), np.sort(rng.uniform(0.7, 1.15, count))
        ends = (
            optimize.linprog(way, normals, offsets, bounds=(None, None))
            for way in np.vstack([np.eye(dim), -np.eye(dim)])
        )
        if all(end.success and end.fun > -dim for end in ends):
            domain = {"shape": "polytope", "A": normals.tolist(), "b": offsets.tolist()}
            return {"dim": dim, "domain": domain}


def patches(rng: Generator, dim: int) -> Changes:
    count = int(rng.integers(5, 10))
    level = rng.uniform(1.1, 1.4) / dim**0.5
    return _given(dim, V=_directions(rng, count, dim), heat=rng.uniform(0.5, 2, count), level=level)


def correlated_exit(rng: Generator) -> Changes:
    dim = int(rng.integers(6, 13))
    return _given(dim, C=_correlations(rng, dim))


def clouds(rng: Generator) -> Changes:
    dim = int(rng.integers(4, 8))
    turning = np.triu(0.6 * rng.normal(size=(dim, dim)), 1)
    drift = turning - turning.T - np.diag(rng.uniform(0.5, 1.5, dim))
    return _given(dim, B=drift, M=0.8 * rng.normal(size=(int(rng.integers(2, 5)), dim)))


def targets(rng: Generator) -> Changes:
    shape = int(rng.integers(5, 11)), int(rng.integers(10, 25))
    return _given(shape[1], M=rng.normal(size=shape), S=rng.uniform(0.5, 2, shape))


def steering(rng: Generator) -> Changes:
    dim = int(rng.integers(5, 9))
    (home, depot), (a, b) = rng.uniform(-1.2, 1.2, (2, dim)), rng.uniform(0.2, 0.9, (2, dim))
    return _given(None, home=home, depot=depot, a=a, b=b) | {"coordinates": {"q": dim}}


def basket(rng: Generator) -> Changes:
    dim = int(rng.integers(10, 31))
    weights, vol = rng.uniform(0.2, 1, dim), rng.uniform(0.15, 0.45, dim)
    return _given(dim, vol=vol, weights=weights / weights.sum(), C=_correlations(rng, dim))


def condensate(rng: Generator) -> Changes:
    ratio, g = rng.uniform(2, 6), rng.uniform(100, 400)
    return _given(ratio=ratio, g=g) | {"exact_eigenvalues": [trapped_condensate([1, ratio], g)]}


MORSE_DEPTH = 20
"""As in the equation of `morse_turned12d`."""


def morse(rng: Generator) -> Changes:
    dim = int(rng.integers(8, 13))
    turn, rates = np.linalg.qr(rng.normal(size=(dim, dim)))[0], rng.uniform(1, 2.1, dim)
    levels = morse_levels(rates, MORSE_DEPTH, 3)
    return _given(dim, Q=turn, w=rates) | {"exact_eigenvalues": levels}


def heston(rng: Generator) -> Changes:
    kappa, theta, xi, rho = rng.uniform([0.5, 0.02, 0.3, -0.8], [3, 0.08, 1, 0.2])
    return _given(kappa=kappa, theta=theta, xi=xi, rho=rho)


def kramers(rng: Generator) -> Changes:
    friction, heat, tilt = rng.uniform([0.4, 0.3, -0.2], [2, 0.8, 0.2])
    along_q = integrate.quad(lambda q: np.exp(-(q**4 / 4 - q**2 / 2 + tilt * q) / heat), -9, 9)[0]
    return _given(
        friction=friction, heat=heat, tilt=tilt, total=along_q * (2 * np.pi * heat) ** 0.5
    )


def logged(rng: Generator) -> Changes:
    times = np.sort([0, 600, *rng.uniform(0, 600, count := int(rng.integers(4, 25)))])
    readings = 20 + np.cumsum(rng.normal(size=count + 2) * np.diff(times, prepend=0) ** 0.5)
    return _given(diffusivity=10 ** rng.uniform(-5.3, -4.5), times=times, readings=readings)


def bermudan(rng: Generator) -> Changes:
    vol, rate, strike = rng.uniform([0.15, 0.02, 36], [0.4, 0.08, 42])
    return _given(vol=vol, rate=rate, strike=strike, periods=rng.choice([3, 6, 12]))


def spread(rng: Generator) -> Changes:
    low, wider, first, last = rng.uniform([0.08, 0.05, 85, 105], [0.2, 0.2, 97, 118]).tolist()
    return _given(strikes=[first, last]) | {"controls": {"vol": {"low": low, "high": low + wider}}}


def investor(rng: Generator) -> Changes:
    count = int(rng.integers(3, 13))
    values = rng.uniform([0.7, 0.1, 0.2, 0.8], [2, 0.35, 0.4, 1.5], (count, 4)).T
    region = {"shape": "box", "low": [0.5] + [0.1] * count, "high": [1.5] + [0.5] * count}
    sizes = {"coordinates": {"w": 1, "y": count}, "controls": {"risk": {"size": count}}}
    given = dict(zip(["price", "level", "noise", "pull"], values, strict=True))
    return _given(None, **given) | sizes | {"region": region}


def _ranges(rng: Generator, **widest: tuple[float, float]) -> dict[str, Changes]:
    """Each leaves out up to a quarter of the widest, at either end."""
    shares = {name: rng.uniform([0, 0.75], [0.25, 1]) for name in widest}
    ends = {
        name: (low + (high - low) * shares[name]).tolist() for name, (low, high) in widest.items()
    }
    return {name: {"low": low, "high": high} for name, (low, high) in ends.items()}


def _years(rng: Generator) -> Changes:
    """One or two, in the whole days that QuantLib needs."""
    return {"end": round(DAYS * rng.uniform(1, 2)) / DAYS}


def heston_ranges(rng: Generator) -> Changes:
    own = _ranges(rng, kappa=(0.7, 3.5), theta=(0.01, 0.1), xi=(0.1, 0.8), rho=(-0.9, 0.2))
    return {"parameters": own, "time": _years(rng)}


def basket_ranges(rng: Generator) -> Changes:
    own = _ranges(rng, r=(0, 0.1), vol=(0.08, 0.5), rho=(-0.2, 0.9))
    own["vol"]["size"] = 2
    return {"parameters": own, "time": _years(rng)}


def well_ranges(rng: Generator) -> Changes:
    fixed = _given(None, omega=rng.uniform(0.9, 1.8, 3), W=_directions(rng, 3, 3))["parameters"]
    return {"parameters": _ranges(rng, a=(0, 0.8), b=(0, 0.4)) | fixed}


def conductor_ranges(rng: Generator) -> Changes:
    across, up = (np.cumsum([0, *rng.dirichlet([6] * 4)]).round(3) for _ in range(2))
    sides = {"left": np.tile(across[:-1], 4), "right": np.tile(across[1:], 4)}
    sides |= {"bottom": up[:-1].repeat(4), "top": up[1:].repeat(4)}
    fixed = _given(None, **sides, q=[1, *rng.normal(size=2)])["parameters"]
    k = {"low": rng.uniform(0.3, 0.7, 16).round(2).tolist(), "high": 2, "size": 16}
    return {"parameters": fixed | {"k": k}}


FAMILIES: dict[str, Callable[[Generator], Changes]] = {
    "burgers1d": burgers,
    "phases1d": phases,
    "barrier1d": barrier,
    "trap1d": trap,
    "saving2d": saving,
    "polytope_face5d": polytope,
    "patches4d": lambda rng: patches(rng, int(rng.integers(3, 6))),
    "patches8d": lambda rng: patches(rng, int(rng.integers(6, 11))),
    "correlated_exit10d": correlated_exit,
    "clouds6d": clouds,
    "targets20d": targets,
    "steering6d": steering,
    "basket20d": basket,
    "condensate_cigar2d": condensate,
    "morse_turned12d": morse,
    "heston2d": heston,
    "kramers2d": kramers,
    "logged_bar1d": logged,
    "bermudan1d": bermudan,
    "uncertain_spread1d": spread,
    "investor10d": investor,
    "heston_family2d": heston_ranges,
    "basket_family2d": basket_ranges,
    "well_family3d": well_ranges,
    "conductor_family2d": conductor_ranges,
}


def drawn(name: str, draw: int) -> Path:
    """Write the problem file NAME.DRAW.yaml."""
    spec = yaml.safe_load(locate(name).read_text(encoding="utf-8"))
    changes = FAMILIES[name](np.random.default_rng([draw, *name.encode()]))
    if "parameters" in changes:
        changes["parameters"] = spec["parameters"] | changes["parameters"]
    file = RESULTS / "draws" / f"{name}.{draw}.yaml"
    write_text(file, yaml.safe_dump(spec | changes, sort_keys=False, default_flow_style=None))
    return file
