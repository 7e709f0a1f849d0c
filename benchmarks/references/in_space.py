"""Problems in all of space whose laws are Gaussian. `spec` has a problem's keys."""

import numpy as np
from scipy import integrate, linalg, special, stats

from benchmarks.references.closed_forms import Array, Spec

SOBOL_POINTS, NEWTON_STEPS = 1 << 18, 8


def saving(spec: Spec, x: Array) -> Array:
    """u = z.P z for z = (x, 1), and P solves a Riccati equation."""
    own = spec["parameters"]
    drift = np.outer([1, 0, 0], [own["interest"], 1, -own["bliss"]])

    def change(_: float, entries: Array) -> Array:
        form = entries.reshape(3, 3)
        rate = form @ drift + drift.T @ form + np.outer(form[0], form[0]) - own["discount"] * form
        rate[1, 1] += 2 * own["risk"] * form[1, 1]
        return np.asarray(rate.ravel())

    start, span = np.diag([-1.0, 0, 0]).ravel(), (0, spec["time"]["end"])
    form = integrate.solve_ivp(change, span, start, rtol=1e-12, atol=1e-12).y[:, -1].reshape(3, 3)
    z = np.column_stack([x, np.ones(len(x))])
    return np.asarray((z @ form * z).sum(1))


def clouds(spec: Spec, x: Array) -> Array:
    """Each cloud stays Gaussian, and its covariance follows from Lyapunov's equation."""
    drift, centers = (np.array(spec["parameters"][key]) for key in ("B", "M"))
    flow, unit = linalg.expm(spec["time"]["end"] * drift), np.eye(len(drift))
    settled = linalg.solve_continuous_lyapunov(drift, -unit)
    spread = settled + flow @ (unit / 4 - settled) @ flow.T
    return np.asarray(
        np.mean([stats.multivariate_normal.pdf(x, flow @ m, spread) for m in centers], 0)
    )


def targets(spec: Spec, x: Array) -> Array:
    """exp(-u) solves the heat equation, under which each well widens."""
    centers, narrow = (np.array(spec["parameters"][key]) for key in ("M", "S"))
    wide = narrow + spec["time"]["end"]
    costs = ((x[:, None] - centers) ** 2 / wide + np.log(wide / narrow)).sum(2) / 2
    return np.asarray(-special.logsumexp(-costs, 1))


def basket(spec: Spec, x: Array) -> Array:
    """The mean over the noise that moves the basket most is exact, and Sobol points take the rest.

    With that noise z, asset i ends at c_i exp(a_i z), and the call pays where z is above the root
    of sum c_i exp(a_i z) = strike.
    """
    own, time = spec["parameters"], spec["time"]["end"]
    vol, weights = np.array(own["vol"]), np.array(own["weights"])
    covariance = time * np.outer(vol, vol) * own["C"]
    along = covariance @ weights / np.sqrt(weights @ covariance @ weights)
    variances, axes = linalg.eigh(covariance - np.outer(along, along))
    normal = special.ndtri(stats.qmc.Sobol(len(vol) - 1, seed=0).random(SOBOL_POINTS))
    rest = np.vstack([normal, -normal]) @ (axes[:, :0:-1] * np.sqrt(variances[:0:-1])).T
    growth = weights * np.exp(rest + 0.03 * time - np.diag(covariance) / 2)

    def one(point: Array) -> float:
        ends, root = growth * point, np.zeros(len(growth))
        for _ in range(NEWTON_STEPS):
            terms = ends * np.exp(np.outer(root, along))
            root -= np.log(terms.sum(1) / 100) * terms.sum(1) / (terms @ along)
        gains = (ends * special.ndtr(along - root[:, None])) @ np.exp(along**2 / 2)
        return float(np.mean(gains - 100 * special.ndtr(-root)))

    return np.exp(-0.03 * time) * np.array([one(point) for point in x])


def steering(spec: Spec, x: Array) -> Array:
    """exp(-u) is the mean of exp(-min(A, B)) over a Gaussian. Where A is the less, that is the mass
    of the Gaussian times exp(-A), which is another, times its chance of A < B."""
    own, time = spec["parameters"], spec["time"]["end"]
    goals = [(np.array(own[w]), np.array(own[c])) for w, c in (("a", "home"), ("b", "depot"))]
    total = np.zeros(len(x))
    for (a, goal), (b, other) in (goals, goals[::-1]):
        widening = 1 + 2 * time * a
        mass = np.exp(-(a * (x - goal) ** 2 / widening).sum(1)) / np.sqrt(widening.prod())
        mean, deviation = goal + (x - goal) / widening, np.sqrt(time / widening)
        total += mass * _chance_below_zero(
            (a - b) * deviation**2,
            2 * deviation * (a * (mean - goal) - b * (mean - other)),
            (a * (mean - goal) ** 2 - b * (mean - other) ** 2).sum(1),
        )
    return np.asarray(-np.log(total))


def _chance_below_zero(square: Array, linear: Array, constant: Array) -> Array:
    """Of sum(square z^2 + linear z) + constant, for normal z. By Gil-Pelaez's formula it is
    1/2 - (1/pi) int Im f(s)/s ds over s > 0, for the characteristic function f."""

    def integrand(s: float) -> Array:
        bend = 1 - 2j * s * square
        exponent = 1j * s * constant - ((s * linear) ** 2 / bend + np.log(bend)).sum(1) / 2
        return np.asarray(np.exp(exponent).imag / s)

    return np.asarray(0.5 - integrate.quad_vec(integrand, 0, np.inf, epsabs=1e-8)[0] / np.pi)
