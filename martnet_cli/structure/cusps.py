"""The distances that a potential is written with, such as those of Coulomb's law.

A candidate is a sum, or what a norm, a square root or a half-integer power takes the root of. It is
a distance's square if its values are |M x - c|^2 + softening^2, so its spelling plays no part.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from martnet_cli.formulas.formula import Formula, Scope
from martnet_cli.formulas.syntax import Node, number
from martnet_cli.jets.autograd import differentiate
from martnet_cli.networks.features.distances import Angles, Cusps, Distances, DistanceScales
from martnet_cli.networks.features.feature import Entry
from martnet_cli.problem.problem import Problem
from martnet_cli.structure.structure import Structure, counted

MAX_DISTANCES, LARGEST_DIM = 64, 128
ROUNDING = 1e-9
NEAR = 1e-7
"""Of a distance's usual size: where the potential's coefficient is read."""
KNEE, MORE_KNEES, ANGLE_KNEES = 0.5, [0.1, 3.0], [0.2, 1.0]
"""Of the distances' features, in their usual lengths."""
PAIRWISE_DEGREE = 10
"""Of the polynomials where there are several distances. The body then does most of the work."""


@dataclass(frozen=True)
class Distance:
    """r^2 = |`matrix` x - `offset`|^2 + `softening`^2. The matrix's rows are orthogonal."""

    matrix: Tensor
    offset: Tensor
    softening: float
    rooted: bool
    """Whether the potential has r, and not just r^2."""

    def square(self, x: Tensor) -> Tensor:
        return (x @ self.matrix.T - self.offset).square().sum(1) + self.softening**2

    def cusp(self, problem: Problem, x: Tensor) -> float:
        """Kato's slope of log u in r at r = 0, for a rate k/r there. It is 0 for any other.

        In m dimensions with the diffusion b, L r = b (m - 1)/(2 r), so the slope is 2k/(b (m - 1)).
        """
        rank, inverse = len(self.matrix), torch.linalg.pinv(self.matrix)
        if self.softening or not self.rooted:
            return 0.0
        away = (x @ self.matrix.T - self.offset) @ inverse.T
        places = [x - (1 - share) * away for share in (NEAR, 2 * NEAR)]
        near, far = (problem.equation.rate(y) * self.square(y).sqrt() for y in places)
        spread = problem.equation.generator(places[0]).diffusion.along(self.matrix[None]).mean(1)
        slope = float((2 * (2 * near - far) / (spread * (rank - 1))).median())
        return slope if float((far / near - 1).abs().median()) < 0.01 else 0.0


class RootedDistances(Structure):
    """Those that the potential has as r, and not just as r^2."""

    name = "distances"
    marks = (Distances,)

    @cached_property
    def search(self) -> tuple[list[Distance], bool]:
        return find_distances(self.problem, self.samples.states[:, : self.problem.dim])

    @cached_property
    def distances(self) -> list[Distance]:
        return [own for own in self.search[0] if own.rooted]

    @cached_property
    def slopes(self) -> list[float]:
        """Of each distance's cusp, or 0."""
        x = self.samples.states[:64, : self.problem.dim]
        return [own.cusp(self.problem, x) for own in self.distances]

    def finding(self) -> str | None:
        if not self.distances:
            return None
        cusps = sum(map(bool, self.slopes))
        return f"the equation has {counted(len(self.distances), 'distance')}, {cusps} with a cusp"

    def features(self) -> list[Entry]:
        shared = _described(self.distances, self.samples.states)
        entries = [
            shared | {"kind": Distances.kind, "knees": [KNEE]},
            shared | {"kind": DistanceScales.kind, "knees": MORE_KNEES},
        ]
        if any(self.slopes):
            entries.append(shared | {"kind": Angles.kind, "knees": ANGLE_KNEES})
            entries.append(shared | {"kind": Cusps.kind, "slopes": self.slopes})
        return entries

    def choices(self) -> dict[str, Any]:
        return {"degree": PAIRWISE_DEGREE} if len(self.distances) > 1 else {}


class DistancesAlone(RootedDistances):
    """In `space`, a ground state that is a function of the distances and of nothing else.

    It is where the equation is, and where the squares q are closed under the diffusion: each
    grad q_i . A grad q_j is a sum of them.
    """

    name = "distances alone"

    @cached_property
    def distances(self) -> list[Distance]:
        return self.search[0]

    @cached_property
    def bell(self) -> tuple[Tensor, Tensor] | None:
        """The centre and precision of the nearest Gaussian that has this symmetry."""
        equation, x, given = self.problem.equation, self.samples.states, self.samples.bell
        plain = equation.constant_principal and not equation.has_first_order
        if given is None or self.problem.eigenpairs > 1 or not plain or not self.search[1]:
            return None
        squares = [torch.ones_like(x[:, 0]), *(own.square(x) for own in self.distances)]
        basis = torch.stack(squares, 1)
        norms = basis.norm(dim=0)
        fit = torch.linalg.pinv(basis / norms, rtol=1e-10) / norms[:, None]
        halves = [(x @ own.matrix.T - own.offset) @ own.matrix for own in self.distances]
        slopes = torch.stack(halves, 1)  # (N, distances, d)
        products = (slopes @ equation.generator(x).diffusion.times(slopes).mT).flatten(1)
        if (basis @ (fit @ products) - products).norm() > 1e-7 * products.norm():
            return None
        offsets = x - given.center
        weights = (fit @ (offsets @ given.precision * offsets).sum(1))[1:]
        forms = torch.stack([own.matrix.T @ own.matrix for own in self.distances], 2)
        pulls = torch.stack([own.offset @ own.matrix for own in self.distances], 1)
        precision = forms @ weights
        if torch.linalg.cholesky_ex(precision)[1]:
            return None
        return torch.linalg.solve(precision, pulls @ weights), precision

    def finding(self) -> str | None:
        if self.bell is None:
            return None
        return f"the ground state depends only on {counted(len(self.distances), 'distance')}"


def _described(distances: list[Distance], x: Tensor) -> Entry:
    """As plain data. Each map is [matrix, -offset], with rows of zeros up to the largest rank."""
    rank, maps = max(len(own.matrix) for own in distances), []
    for own in distances:
        affine = torch.cat([own.matrix, -own.offset[:, None]], 1)
        maps.append(torch.nn.functional.pad(affine, (0, 0, 0, rank - len(affine))).tolist())
    return {
        "maps": maps,
        "lengths": [float(own.square(x).mean().sqrt()) for own in distances],
        "softenings": [own.softening for own in distances],
        "rooted": [own.rooted for own in distances],
    }


def find_distances(problem: Problem, x: Tensor) -> tuple[list[Distance], bool]:
    """The distinct distances, and whether the equation depends on x through them alone.

    `x` are points where the solution lives.
    """
    if problem.dim > LARGEST_DIM or problem.domain.wraps:
        return [], False
    found, alone = list[Distance](), True
    for formula in problem.equation.formulas:
        tree, scope, sees_x = formula.inlined(), formula.scope, dict[Node, bool]()
        for node in tree.walk():
            square = _square(node, scope)
            fits: list[Distance | None] = []
            if square is not None:
                fits = _fitted(Formula(square, scope, "equation"), square is not node, x)
            for fit in filter(None, fits):
                _keep_sharpest(found, fit, x)
            varies = node.op == "name" and (node.value == "x" or node.value in scope.fields)
            is_distance = bool(fits) and all(fits)
            sees_x[node] = not is_distance and (varies or any(sees_x[arg] for arg in node.args))
        alone &= not sees_x[tree]
    return found[:MAX_DISTANCES], alone and 0 < len(found) <= MAX_DISTANCES


def _keep_sharpest(found: list[Distance], fit: Distance, x: Tensor) -> None:
    """Of those that are alike, one with a root goes first, and then the least softened."""
    for index, known in enumerate(found):
        if _alike(fit, known, x):
            if (fit.rooted, -fit.softening) > (known.rooted, -known.softening):
                found[index] = fit
            return
    found.append(fit)


def _square(node: Node, scope: Scope) -> Node | None:
    """What the node takes the root of, or the node itself if it is a sum."""
    if node.names - scope.constants.keys() != {"x"}:
        return None
    if node.op in ("+", "sum", "mean", "dot", "@"):
        return node
    if node.op == "norm":
        return Node("sum", (Node("^", (node.args[0], number(2.0))),))
    if node.op == "^" and "x" not in node.args[1].names:
        halves = 2 * Formula(node.args[1], scope, "equation")()
        return node.args[0] if (halves % 2 == 1).all() else None
    return node.args[0] if node.op == "sqrt" else None


def _fitted(formula: Formula, rooted: bool, x: Tensor) -> list[Distance | None]:
    """One for each entry of the formula."""
    count = formula(x[:1]).numel()
    if count > (4 * MAX_DISTANCES if rooted else 1):
        return []

    def entry(index: int, y: Tensor) -> Tensor:
        return formula(y).reshape(len(y), -1)[:, index]

    return [_as_distance(partial(entry, index), rooted, x) for index in range(count)]


def _as_distance(square: Callable[[Tensor], Tensor], rooted: bool, x: Tensor) -> Distance | None:
    """None unless the function is |M x - c|^2 + softening^2 at the points x.

    M^T M is half its Hessian, which is read from differences of its gradient.
    """
    center, steps = x.mean(0), x.std(0)
    value, slope = differentiate(square, torch.cat([center[None], center + steps.diag()]))
    form = ((slope[1:] - slope[0]) / (2 * steps[:, None])).nan_to_num(0, 0, 0)
    sizes, axes = torch.linalg.eigh((form + form.T) / 2)
    kept = sizes > ROUNDING * sizes.abs().max()
    matrix = (axes * sizes.abs().sqrt()).T[kept]
    at_center = matrix @ slope[0] / (2 * sizes[kept])  # M center - c
    values = square(x)
    least, usual = float(value[0] - at_center @ at_center), float(values.mean())
    softening = least**0.5 if least > ROUNDING * usual else 0.0
    fit = Distance(matrix, matrix @ center - at_center, softening, rooted)
    # Along one direction the square is a polynomial's, and only a softened root is new.
    least_rank = 1 if rooted and softening else 2
    exact = (fit.square(x) - values).abs().max() <= 10 * ROUNDING * usual
    return fit if exact and len(matrix) >= least_rank else None


def _alike(first: Distance, second: Distance, x: Tensor) -> bool:
    """Whether they differ only in scale and softening."""
    one, other = (own.square(x) - own.softening**2 for own in (first, second))
    return bool((one / one.norm() - other / other.norm()).norm() < 1e-7)
