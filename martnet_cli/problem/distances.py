"""The distances that a potential is written with, such as those of Coulomb's law.

A candidate is a sum, or what a norm, a square root or a half-integer power takes the root of. It is
a distance's square if its values are |M x - c|^2 + softening^2, so its spelling plays no part.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from martnet_cli.formulas.formula import Formula, Scope
from martnet_cli.formulas.operator import differentiate
from martnet_cli.formulas.syntax import Node, number
from martnet_cli.problem.problem import Problem

MOST_DISTANCES, LARGEST_DIM = 64, 128
ROUNDING = 1e-9
NEAR = 1e-7
"""Of a distance's usual size: where the potential's coefficient is read."""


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


def find_distances(problem: Problem, x: Tensor) -> tuple[list[Distance], bool]:
    """The distinct distances, and whether the equation depends on x through them alone.

    `x` are points where the solution lives.
    """
    if problem.dim > LARGEST_DIM or problem.domain.kind == "torus" or problem.domain.glued:
        return [], False
    found, alone = list[Distance](), True
    for formula in problem.equation.formulas:
        tree, scope, sees_x = formula.inlined(), formula.scope, dict[Node, bool]()
        for node in tree.walk():
            square = _square(node, scope)
            fits = (
                _fitted(Formula(square, scope, "equation"), square is not node, x) if square else []
            )
            for fit in filter(None, fits):
                same = [i for i, own in enumerate(found) if _alike(fit, own, x)]
                if not same:
                    found.append(fit)
                elif (fit.rooted, -fit.softening) > (
                    found[same[0]].rooted,
                    -found[same[0]].softening,
                ):
                    found[same[0]] = fit
            varies = node.op == "name" and (node.value == "x" or node.value in scope.fields)
            is_distance = bool(fits) and all(fits)
            sees_x[node] = not is_distance and (varies or any(sees_x[arg] for arg in node.args))
        alone &= not sees_x[tree]
    return found[:MOST_DISTANCES], alone and 0 < len(found) <= MOST_DISTANCES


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
    """One for each entry of the formula. Its Hessian is read from differences of its gradient."""
    values, center, steps = formula(x).reshape(len(x), -1), x.mean(0), x.std(0)
    if values.shape[1] > (4 * MOST_DISTANCES if rooted else 1):
        return []
    points, fits = torch.cat([center[None], center + steps.diag()]), list[Distance | None]()
    for index in range(values.shape[1]):

        def entry(y: Tensor, index: int = index) -> Tensor:
            return formula(y).reshape(len(y), -1)[:, index]

        value, slope, _ = differentiate(entry, points)
        form = ((slope[1:] - slope[0]) / (2 * steps[:, None])).nan_to_num(0, 0, 0)
        sizes, axes = torch.linalg.eigh((form + form.T) / 2)
        kept = sizes > ROUNDING * sizes.abs().max()
        matrix = (axes * sizes.abs().sqrt()).T[kept]
        there = matrix @ slope[0] / (2 * sizes[kept])
        rest, size = float(value[0] - there @ there), float(values[:, index].mean())
        fit = Distance(
            matrix, matrix @ center - there, rest**0.5 if rest > ROUNDING * size else 0.0, rooted
        )
        exact = (fit.square(x) - values[:, index]).abs().max() <= 10 * ROUNDING * size
        fits.append(fit if exact and len(matrix) > (not (rooted and fit.softening)) else None)
    return fits


def _alike(first: Distance, second: Distance, x: Tensor) -> bool:
    """Whether they differ only in scale and softening."""
    one, other = (own.square(x) - own.softening**2 for own in (first, second))
    return bool((one / one.norm() - other / other.norm()).norm() < 1e-7)
