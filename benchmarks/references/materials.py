"""Answers for interfaces, a diffusion in u, other shapes and a density. Points have shape (N,
d)."""

import numpy as np
from scipy import integrate, optimize, special

from benchmarks.references.closed_forms import Array, grounded_cube


def two_materials(x: Array) -> Array:
    return 293.15 + 200 * (x[:, 1].clip(max=0.5) / 1.38 + (x[:, 1] - 0.5).clip(min=0) / 400)


def hot_conductivity(x: Array) -> Array:
    """Kirchhoff's transform, 0.05 u^2/2, solves Poisson's equation."""
    return np.sqrt(300**2 + 2 * 100_000 / 0.05 * grounded_cube(2 * x - 1) / 4)


def periodic_strip(x: Array, waves: int = 400) -> Array:
    """Both terms of the source are products, which are expanded in waves times sines."""
    nodes, weights = special.roots_legendre(4 * waves)
    s, weights = (nodes + 1) / 2, weights / 2
    across, up = 2 * np.pi * np.arange(-waves, waves + 1), np.pi * np.arange(1, 41)
    bump = np.exp(-50 * (s - 0.5) ** 2)
    of_x = np.exp(-1j * np.outer(across, s)) * weights @ np.stack([s, bump], 1)
    of_y = 2 * np.sin(np.outer(up, s)) * weights @ np.stack([np.sin(5 * np.pi * s), bump], 1)
    modes = of_x @ of_y.T / (across[:, None] ** 2 + up**2)
    return (
        (np.exp(1j * np.outer(x[:, 0], across)) @ modes * np.sin(np.outer(x[:, 1], up))).sum(1).real
    )


def cooled_cylinder(x: Array, terms: int = 300) -> Array:
    """A series in J0(k r), whose k meet the side's condition k J1(k) = 2 J0(k)."""
    ends = zip([1e-9, *special.jn_zeros(1, terms)], special.jn_zeros(0, terms), strict=False)
    k = np.array(
        [optimize.brentq(lambda s: s * special.j1(s) - 2 * special.j0(s), *own) for own in ends]
    )
    steady = 20 * special.j1(k) / k**3 / (special.j0(k) ** 2 + special.j1(k) ** 2)
    fall, z = np.exp(-2 * k), x[:, 2:]
    top = ((2 - k) * fall - 2) / (k + 2 + (k - 2) * fall**2)
    profile = 1 - (1 + top * fall) * np.exp(-k * z) + top * np.exp(k * (z - 2))
    return (special.j0(np.outer(np.hypot(x[:, 0], x[:, 1]), k)) * profile) @ steady


def double_well_density(x: Array) -> Array:
    def gibbs(a: Array, b: Array) -> Array:
        return np.exp(-2 * (a * a - 1) ** 2 - 8 * b * b)

    total = integrate.dblquad(
        lambda r, t: r * gibbs(r * np.cos(t), r * np.sin(t)), 0, 2 * np.pi, 0, 2
    )
    return gibbs(*x.T) / total[0]


def kirkwood(x: Array, offset: float = 0.3, width: float = 0.05, terms: int = 30) -> Array:
    """A charge on x[0] in the unit sphere of dielectric 2, in a medium of 80 with kappa = 1 that
    is grounded at the radius 2. Each Legendre term is matched across the sphere."""
    n, r = np.arange(terms), np.linalg.norm(x, axis=1, keepdims=True)

    def outer(radius: Array, derivative: bool = False) -> Array:
        ratio = special.spherical_kn(n, 2) / special.spherical_in(n, 2)
        return special.spherical_kn(n, radius, derivative) - ratio * special.spherical_in(
            n, radius, derivative
        )

    one = np.ones(1)
    direct, response = offset**n / 2, 40 * outer(one, True) / outer(one)
    reaction = direct * (n + 1 + response) / (n - response)
    radial = np.where(r < 1, reaction * r**n, (direct + reaction) * outer(r.clip(1)) / outer(one))
    distance = np.linalg.norm(x - [offset, 0, 0], axis=1)
    coulomb = special.erf(distance / width) / (2 * distance) * (r[:, 0] < 1)
    return coulomb + (radial * special.eval_legendre(n, x[:, :1] / r)).sum(1)
