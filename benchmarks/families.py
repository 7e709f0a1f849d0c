"""Seeded problems whose answers are known apart from martnet, for measuring its error estimates."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import integrate, special

from benchmarks.references.closed_forms import Array, grounded_cube, spherical_cap


@dataclass(frozen=True)
class ModelSelection:
    """The `answer` takes the points y = (x - center)/size. Without one the problem has `exact` or
    `exact_eigenvalues`."""

    problem: dict[str, Any]
    answer: Callable[[Array], Array] | None = None
    center: float = 0.0
    size: float = 1.0


def placed(
    rng: Generator, shape: str, dim: int, **keys: Any
) -> tuple[dict[str, Any], float, float]:
    """A unit box or ball in the parameter y, at a random place and in random units."""
    size = float(10 ** rng.uniform(-3, 3))
    center = float(size * rng.uniform(-20, 20))
    box = {"low": center - size, "high": center + size}
    domain = {"shape": shape} | (box if shape == "box" else {"center": center, "radius": size})
    parameters = {"L": size, "y": f"(x - {center})/L"} | keys.pop("parameters", {})
    return {"dim": dim, "domain": domain, "parameters": parameters} | keys, center, size


def charged_cube(rng: Generator) -> ModelSelection:
    dim = int(rng.choice([2, 3, 5, 8, 16, 30]))
    rate, wave = float(rng.choice([0, 5, 100])), rng.uniform(0, 4 / dim**0.5, dim)
    equation = f"-L^2*laplace(u) + {rate}*u = cos(dot(k, y))"
    made = placed(rng, "box", dim, parameters={"k": wave}, equation=equation, boundary="u = 0")
    return ModelSelection(made[0], lambda y: grounded_cube(y, rate, wave), *made[1:])


def capped_ball(rng: Generator) -> ModelSelection:
    dim, level = int(rng.choice([3, 4, 7, 12])), float(rng.uniform(-0.4, 0.4))
    turn, height = np.linalg.qr(rng.normal(size=(dim, dim)))[0], float(10 ** rng.uniform(-2, 4))
    condition = f"u = where(dot(a, y) > {level}, {height}, 0)"
    keys = {"parameters": {"a": turn[:, 0]}, "equation": "laplace(u) = 0", "boundary": condition}
    made = placed(rng, "ball", dim, **keys)
    return ModelSelection(made[0], lambda y: height * spherical_cap(y @ turn, level), *made[1:])


def layered_rod(rng: Generator) -> ModelSelection:
    contrast, width = float(10 ** rng.uniform(1, 3)), float(rng.uniform(0.1, 0.3))
    k = f"1 + {contrast}*(1 + tanh(y[0]/{width}))/2"
    ends = [{"part": f"x0_{end}", "condition": f"u = {u}"} for u, end in enumerate(("low", "high"))]
    keys = {"equation": f"div(({k})*grad(u)) = 0", "boundary": [*ends, "dn(u) = 0"]}
    made = placed(rng, "box", int(rng.integers(2, 5)), **keys)

    def resistance(end: float) -> float:
        found = integrate.quad(
            lambda s: 1 / (1 + contrast * (1 + np.tanh(s / width)) / 2), -1, end, epsabs=1e-13
        )
        return float(found[0])

    return ModelSelection(
        made[0], lambda y: np.vectorize(resistance)(y[:, 0]) / resistance(1), *made[1:]
    )


def any_condition(rng: Generator) -> ModelSelection:
    dim = int(rng.choice([2, 4, 10, 25]))
    keys = {
        "parameters": {"a": rng.normal(size=dim) * 2 / dim**0.5, "b": rng.normal(size=dim)},
        "equation": "L^2*laplace(u) + L*dot(b, grad(u)) - 3*u = 0",
        "boundary": str(rng.choice(["u = 0", "L*dn(u) + 5*u = 0", "dn(u) = 0"])),
        "exact": "2 + sin(dot(a, y))",
    }
    return ModelSelection(
        placed(rng, str(rng.choice(["box", "ball"])), dim, **keys, manufactured=True)[0]
    )


def nonlinear(rng: Generator) -> ModelSelection:
    dim = int(rng.choice([3, 6, 15]))
    term = rng.choice(["u^3", "5*sinh(u)", "L^2*dot(grad(u), grad(u))"])
    keys = {
        "parameters": {"a": rng.normal(size=dim) * 1.5 / dim**0.5},
        "equation": f"L^2*laplace(u) - {term} = 0",
        "boundary": "u = 0",
        "exact": "1/(1 + dot(a, y)^2)",
    }
    return ModelSelection(placed(rng, "ball", dim, **keys, manufactured=True)[0])


def controlled(rng: Generator) -> ModelSelection:
    """Steady, with bounded controls of the diffusion and a free one of the drift."""
    dim, wider = int(rng.choice([2, 3, 5])), float(rng.uniform(1.5, 4))
    second = "L^2*dot(k, diag(hessian(u)))"
    keys = {
        "parameters": {"a": rng.normal(size=dim) * 1.5 / dim**0.5},
        "controls": {"k": {"low": 1, "high": wider, "size": dim}, "m": {"size": dim}},
        "equation": f"sup({second} + L*dot(m, grad(u)) - dot(m, m)) = 0",
        "boundary": "u = 0",
        "exact": "1/(1 + dot(a, y)^2) + dot(y, y)/4",
    }
    return ModelSelection(placed(rng, "ball", dim, **keys, manufactured=True)[0])


def shell(rng: Generator) -> ModelSelection:
    dim, inner = int(rng.choice([3, 5, 9])), float(rng.uniform(0.3, 0.7))
    balls = [{"shape": "ball", "radius": 1}, {"shape": "ball", "radius": inner, "name": "hole"}]
    return ModelSelection({
        "dim": dim, "domain": {"shape": "difference", "of": balls}, "equation": "laplace(u) = 0",
        "parameters": {"c": rng.normal(size=dim) * inner / 4 / dim**0.5},
        "boundary": "u = norm(x - c)^(2 - d)", "exact": "norm(x - c)^(2 - d)",
    })  # fmt: skip


def waves(rng: Generator) -> ModelSelection:
    dim = int(rng.choice([1, 2, 3]))
    wave = rng.normal(size=dim)
    wave *= rng.uniform(3, 24 / dim) / np.linalg.norm(wave)
    keys = {"parameters": {"k": wave}, "equation": "L^2*laplace(u) + dot(k, k)*u = 0"}
    plane = "sin(dot(k, y) + 1)"
    return ModelSelection(placed(rng, "box", dim, **keys, boundary=f"u = {plane}", exact=plane)[0])


def narrow_charge(rng: Generator) -> ModelSelection:
    """In four dimensions a Gaussian's potential is (1 - exp(-s/w^2))/s, at the squared distance
    s."""
    names = {
        "c": rng.uniform(-0.3, 0.3, 4),
        "w": 10 ** rng.uniform(-3, -1.3),
        "s": "sum((y - c)^2)",
    }
    exact = "1 + (1 - exp(-s/w^2))/s/10"
    keys = {"equation": "-L^2*laplace(u) = 0.4/w^4*exp(-s/w^2)", "boundary": "u = 1 + 0.1/s"}
    return ModelSelection(placed(rng, "ball", 4, parameters=names, exact=exact, **keys)[0])


def turned_wells(rng: Generator) -> ModelSelection:
    """A Morse well along one direction, and harmonic ones across it."""
    dim, count = int(rng.choice([2, 3, 5])), int(rng.integers(1, 4))
    depth, rates = float(rng.uniform(8, 20)), rng.uniform(3, 15, dim - 1)
    levels = np.array([2 * depth * (n + 0.5) - (n + 0.5) ** 2 for n in range(count)])
    for rate in rates:
        levels = np.sort((levels[:, None] + rate * (2 * np.arange(count) + 1)).ravel())[:count]
    turn = np.linalg.qr(rng.normal(size=(dim, dim)))[0]
    names = {"Q": turn, "y": "Q @ x", "r": rates}
    return ModelSelection({
        "dim": dim, "domain": {"shape": "space"}, "parameters": names,
        "equation": f"-laplace(u) + ({depth}^2*(1 - exp(y[0]))^2 + sum((r*y[1:])^2))*u = lam*u",
        "eigenpairs": count, "exact_eigenvalues": levels,
    })  # fmt: skip


def drums(rng: Generator) -> ModelSelection:
    """A box with unequal sides, or a disk."""
    count = int(rng.integers(1, 5))
    keys = {"equation": "-laplace(u) = lam*u", "boundary": "u = 0", "eigenpairs": count}
    if rng.random() < 0.4:
        roots = np.concatenate([special.jn_zeros(abs(order), 2) for order in range(-3, 4)])
        disk = {"dim": 2, "domain": {"shape": "ball", "radius": 1}}
        return ModelSelection(disk | keys | {"exact_eigenvalues": np.sort(roots)[:count] ** 2})
    sides, levels = rng.uniform(1, 2, int(rng.choice([2, 6, 12]))), np.zeros(1)
    for side in sides:
        own = (np.pi * np.arange(1, count + 1) / side) ** 2
        levels = np.sort((levels[:, None] + own).ravel())[:count]
    box = {"dim": len(sides), "domain": {"shape": "box", "low": 0, "high": sides}}
    return ModelSelection(box | keys | {"exact_eigenvalues": levels})


FAMILIES = {
    family.__name__: (family, count)
    for family, count in (
        (charged_cube, 12), (capped_ball, 6), (layered_rod, 6), (any_condition, 9), (nonlinear, 6),
        (shell, 3), (waves, 6), (narrow_charge, 3), (turned_wells, 6), (drums, 6),
        (controlled, 3),
    )
}  # fmt: skip
