"""A drawn problem solved by Galerkin's method, with none of martnet's code.

Time takes steps of the second-order backward formula. Each step, and a steady problem, is solved by
Newton's method, with the active set of any obstacle.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import eigs, splu

from benchmarks.fuzz.cases import Case
from benchmarks.fuzz.space import Space, evaluated
from benchmarks.references.closed_forms import Array

NEWTON_STEPS, CONVERGED = 200, 1e-9
STEP = 1e-6
"""Of the differences that give the derivatives of a formula by u and its slopes."""
SHARES = (0.001, 0.01, 0.03, 0.1, 0.2, 0.4, 0.6, 0.85, 1.0)
"""Of the time from the given end, at which the solution is kept."""
RESTARTS = (0.0, 0.25, 0.5, 0.75)
"""The shares at which a formula may switch, or an exercise date may fall."""


class GridError(Exception):
    """The grid has no answer to compare with."""


@dataclass(frozen=True)
class Answer:
    """`u` has a column of nodal values for each state, or for each of `SHARES`."""

    u: Array
    eigenvalues: Array


class Galerkin:
    def __init__(self, case: Case, space: Space, p: float) -> None:
        self.case, self.space, self.names = case, space, {"p": p, "t": case.times[0]}
        self.mixing = np.array([[1, case.skew], [case.skew, 1]])[: case.shape.dim, : case.shape.dim]
        self.fixing = np.full(space.nodes.shape[1], -1)
        """For each node, the condition that fixes u there."""
        earlier = "(x > inf)"
        for index, own in enumerate(case.conditions):
            if own.rate is None:
                self.fixing[space.nodes_where(f"({own.test}) & ~{earlier}")] = index
            earlier = f"({earlier} | ({own.test}))"

    def solve(self, steps: int) -> Answer:
        """Each quarter of the time takes about so many steps."""
        if self.case.kind == "time":
            return Answer(self._march(steps), np.zeros(0))
        if self.case.kind == "steady":
            return Answer(self._newton(0.0 * self.fixing, 0.0, 0.0)[:, None], np.zeros(0))
        return self._condensate() if self.case.kind == "condensate" else self._modes(0.0)

    def _at(self, text: str, x: Array, **names: Any) -> Array:
        return evaluated(text, x, **self.names, **names)

    def _terms(self, values: list[Array], rate: Array | float, past: Array | float) -> Array:
        """From u and its slopes at the inner points, what multiplies a test function and each of
        its slopes. u_s is `rate`*u - `past`."""
        case, x, (u, *slopes) = self.case, self.space.inside.x, values
        names = dict(zip(["u", "u_x", "u_y"], values, strict=False))
        rest = rate * u - past - self._at(case.lower, x, **names)
        rest = rest / self._at(case.outer, x) / np.where(rest > 0, case.noise[1], case.noise[0])
        return np.array([rest, *self._at(case.k, x, u=u) * (self.mixing @ slopes)])

    def _wall_terms(self, values: list[Array]) -> Array:
        """Less the flux k n.K grad(u), in which the condition gives the part along the normal."""
        wall, (u, *slopes) = self.space.wall, values
        assert wall is not None
        slope = np.zeros_like(u)
        for own in reversed(self.case.conditions):
            rate, value = (
                self._at(text, wall.x, n=wall.normal) for text in (own.rate or "0", own.value)
            )
            slope = np.where(self._at(own.test, wall.middle), value - rate * u, slope)
        gradient = slopes + (slope - (wall.normal * slopes).sum(0)) * wall.normal
        return -(
            self._at(self.case.k, wall.x, u=u) * (wall.normal * (self.mixing @ gradient)).sum(0)
        )[None]

    def _integrals(self, rate: Array | float, past: Array | float) -> list[tuple[Any, Any]]:
        inner = (self.space.inside, lambda values: self._terms(values, rate, past))
        return [inner, (self.space.wall, self._wall_terms)] if self.case.conditions else [inner]

    def _residual(self, u: Array, rate: float, past: Array | float) -> Array:
        total = np.zeros_like(u)
        for points, terms in self._integrals(rate, past):
            matrices = [points.value, *points.slopes]
            for test, term in zip(matrices, terms([own @ u for own in matrices]), strict=False):
                total += (points.weight * term) @ test
        return total

    def _jacobian(self, u: Array, rate: Array | float, past: Array | float) -> Any:
        parts = []
        for points, terms in self._integrals(rate, past):
            matrices = [points.value, *points.slopes]
            values = np.array([own @ u for own in matrices])
            moves = STEP * np.eye(len(matrices))[:, :, None]
            blocks = [(terms(values + move) - terms(values - move)) / (2 * STEP) for move in moves]
            for test, factors in zip(matrices, np.swapaxes(blocks, 0, 1), strict=False):
                pairs = zip(points.weight * factors, matrices, strict=True)
                parts.append(test.T @ sum(sparse.diags_array(f) @ own for f, own in pairs))
        return sparse.csr_array(sum(parts))

    def _newton(self, u: Array, rate: float, past: Array | float) -> Array:
        """The factors of an earlier Jacobian serve for as long as they converge fast."""
        case, nodes, before = self.case, self.space.nodes, np.inf
        target, fixed = u.copy(), self.fixing >= 0
        for index, own in enumerate(case.conditions):
            target[self.fixing == index] = self._at(own.value, nodes)[self.fixing == index]
        obstacle = None if case.dates or not case.obstacle else self._at(case.obstacle, nodes)
        u, is_stale = target.copy(), True
        for _ in range(NEWTON_STEPS):
            residual, held = self._residual(u, rate, past), fixed
            if is_stale:
                jacobian = self._jacobian(u, rate, past)
            if obstacle is not None:
                held = case.side * (residual / abs(jacobian.diagonal()) - (u - obstacle)) > 0
                target = obstacle
            if is_stale or obstacle is not None:
                matrix = sparse.diags_array(1.0 * ~held) @ jacobian + sparse.diags_array(1.0 * held)
                try:
                    factors = splu(sparse.csc_array(matrix), "MMD_AT_PLUS_A", 0.01)
                except RuntimeError:
                    raise GridError("the matrix is singular") from None
            change = factors.solve(np.where(held, u - target, residual))
            size = abs(change).max() / (1 + abs(u).max())
            u = u - change / max(1, size)
            if size < CONVERGED:
                return u
            is_stale, before = size > 0.05 * before or size > 0.1, size
        raise GridError("Newton's method did not converge")

    def _march(self, steps: int) -> Array:
        """Steps grow from each restart, where the solution may be rough."""
        case, inside, (given, far) = self.case, self.space.inside, self.case.times
        weighted = sparse.diags_array(inside.weight) @ inside.value
        mass = splu(sparse.csc_array(inside.value.T @ weighted))
        u, shares, kept = mass.solve(self._at(case.given, inside.x) @ weighted), [], []
        for start in RESTARTS:
            count, power = (2 * steps, 3) if start == 0 else (steps, 2)
            earlier, last = u, np.inf
            for first, second in pairwise(start + 0.25 * np.linspace(0, 1, count + 1) ** power):
                dt = abs(far - given) * (second - first)
                ratio = dt / last if dt < 2.5 * last else 0.0
                # Just before the step's end, so that a switch there belongs to the next one.
                self.names["t"] = given + (far - given) * (second - 1e-12)
                past = ((1 + ratio) * u - ratio**2 / (1 + ratio) * earlier) / dt
                rate = (1 + 2 * ratio) / (1 + ratio) / dt
                earlier, u, last = u, self._newton(u, rate, inside.value @ past), dt
                shares.append(second)
                kept.append(u)
            if case.obstacle and start + 0.25 in case.dates:
                payoff = self._at(case.obstacle, inside.x)
                best = case.side * np.maximum(case.side * (inside.value @ u), case.side * payoff)
                u = mass.solve(best @ weighted)
        return np.transpose([_between(share, np.array(shares), np.array(kept)) for share in SHARES])

    def _modes(self, potential: Array | float) -> Answer:
        """With this further potential, and without the nonlinear term, which is flat at u = 0."""
        case, inside, zero = self.case, self.space.inside, 0.0 * self.fixing
        free, count = self.fixing < 0, case.file.get("eigenpairs", 1)
        weight = inside.weight * self._at(f"{case.weight}/({case.outer})", inside.x)
        mass = inside.value.T @ sparse.diags_array(weight) @ inside.value
        operator, mass = (own[free][:, free] for own in (self._jacobian(zero, potential, 0), mass))
        lowest = -0.1 if case.kind == "density" else -60.0
        levels, vectors = eigs(operator, count + 3, mass, lowest, v0=np.cos(np.flatnonzero(free)))
        # Where space is cut off, modes that grow come before the stationary one.
        order = np.argsort(abs(levels) if case.kind == "density" else levels.real)
        u = np.zeros((len(free), count + 3))
        u[free] = (vectors.real + vectors.imag)[:, order]
        values = inside.value @ u
        sizes = np.sign(inside.weight @ values + 1e-300) * np.sqrt(inside.weight @ values**2)
        if case.kind == "density":
            return Answer(u[:, :1] / (inside.weight @ values[:, 0]), np.zeros(0))
        return Answer(u / sizes, levels.real[order])

    def _condensate(self) -> Answer:
        """The potential that the state makes for itself is iterated, with damping."""
        inside, potential = self.space.inside, np.zeros_like(self.space.inside.weight)
        for _ in range(NEWTON_STEPS):
            found = self._modes(potential)
            u = inside.value @ found.u[:, 0] + 1e-30
            lower = [self._at(self.case.lower, inside.x, u=own) / own for own in (1e-9 * u, u)]
            change = lower[0] - lower[1] - potential
            if abs(change).max() < CONVERGED * (1 + potential.max()):
                return found
            potential = potential + 0.4 * change
        raise GridError("the mean field did not converge")


def _between(share: float, shares: Array, values: Array) -> Array:
    """By the parabola through the three nearest times."""
    rows = np.argsort(abs(shares - share))[:3]
    return np.asarray(np.polyfit(shares[rows] - share, values[rows], 2)[-1])
