"""Refusing jumps under a derivative, whose delta functions autograd would silently drop."""

import torch
from torch import Tensor

from martnet_cli.base.errors import InputError
from martnet_cli.base.random import Random
from martnet_cli.formulas.callables import UserFunction
from martnet_cli.formulas.chain_rule import stand_ins
from martnet_cli.formulas.extremes import extremes
from martnet_cli.formulas.formula import Formula
from martnet_cli.formulas.functions import COMPARISONS
from martnet_cli.formulas.syntax import PARTIALS, Node
from martnet_cli.problem.interfaces import find_interfaces
from martnet_cli.problem.problem import Problem
from martnet_cli.problem.timed_equation import TimedEquation
from martnet_cli.problem.traits import boundary_survey

ROUGH = ("sign", "floor", "abs", "min", "max", "clip", "atan2", "interp", *COMPARISONS)
ROOTS = ("sqrt", "norm", "asin", "acos", "/")
"""These and fractional powers can make a jump too, as x/sqrt(x^2) does."""
HALVINGS, MOMENTS = 40, 8
SHORT, BESIDE = 1e-6, 1e-5
"""Over the domain's size: the longest chord that can hold a jump, and how far from a sharp place
chords end. The tip of a cone is no jump."""


def check_jumps(problem: Problem, x: Tensor) -> None:
    """A formula in t is looked at over the whole time, as it may jump for a part of it only."""
    _check_now(problem, x)
    if problem.time and any("t" in own.inlined().names for own in problem.equation.formulas):
        for moment in range(MOMENTS + 1):
            with problem.time.frozen(problem.time.length * moment / MOMENTS):
                _check_now(problem, x)


def _check_now(problem: Problem, x: Tensor) -> None:
    for term in (term for term in problem.equation.second_order if term.divergence):
        below, above = (own[:, :-1] for own in _jumps(problem, term.inner, x, x[:, 0]))
        unread = torch.ones_like(below[:, 0], dtype=torch.bool)
        for interface in find_interfaces(problem):
            unread &= interface.level.scalar(below) * interface.level.scalar(above) > 0
        for point in below[unread][:1]:
            raise InputError(
                f"equation: k in div(k*grad(u)) jumps at {problem.coordinates.show(point)}, on a "
                "surface that cannot be read from it as an interface. Write the jump with where() "
                "and a smooth inequality in x alone."
            )
    if find_interfaces(problem):
        _check_interfaces(problem)
    tried = [x.new_ones(len(x))]
    if not problem.equation.is_linear:
        tried.append(_given_values(problem, x))
    for fault in filter(None, (hidden_jump(problem, x, u) for u in tried)):
        raise InputError(
            f"equation: {fault}. Only k in div(k*grad(u)) may, if it is free of u. Smooth the "
            "step with tanh."
        )


def _given_values(problem: Problem, x: Tensor) -> Tensor:
    """Values that u is known to take, one for each point."""
    values = x.new_ones(1)
    if problem.time:
        values = problem.time.data.scalar(problem.time.at(x, 0.0))
    elif problem.domain.bounded:
        met = problem.boundary.at(boundary_survey(problem))
        values = met.value[met.fixed] if met.fixed.any() else values
    return values[Random(x.device, "values").integers(len(values), len(x))]


def hidden_jump(problem: Problem, x: Tensor, u: Tensor) -> str | None:
    """Where a formula under a derivative jumps, between any two of the points with their u."""
    for formula in [*problem.equation.formulas, *filter(None, [problem.equation.divisor])]:
        for node in formula.inlined().walk():
            if node.op in PARTIALS and node.args[-1].value == "x":
                inner = Formula(
                    node.args[0], formula.scope, formula.key, ["x", *node.args[0].names]
                )
                for *point, value in _jumps(problem, inner, x, u)[0][:1].tolist():
                    there = f", where u = {value:.6g}" * ("u" in inner.tree.names)
                    place = problem.coordinates.show(point)
                    return f"a formula under a derivative jumps at {place}{there}"
    return None


def _check_interfaces(problem: Problem) -> None:
    """They are sought within the domain's bounds, and paths cross them by fixed odds."""
    if not problem.domain.bounded:
        raise InputError(
            "equation: k in div(k*grad(u)) jumps, and an interface needs a domain with a boundary, "
            f"which `{problem.domain.kind}` has not. Use a ball or a box, or smooth the step with "
            "tanh."
        )
    if isinstance(equation := problem.equation, TimedEquation):
        factors = [own for term in equation.second_order for own in (term.outer, term.inner)]
        if any("t" in own.inlined().names for own in (equation.capacity, *factors)):
            raise InputError(
                "equation: k in div(k*grad(u)) jumps, so neither k nor the factor of dt(u) may "
                "depend on t. Smooth the step with tanh."
            )


def _may_jump(formula: Formula) -> bool:
    def is_root(node: Node) -> bool:
        if node.op == "^":
            return node.args[1].op != "number" or node.args[1].value % 1 != 0
        return node.op in ROOTS and not node.args[-1].names.isdisjoint(["x", "u"])

    called = any(isinstance(formula.scope.fields[name], UserFunction) for name in formula.needs)
    rough = not formula.ops.isdisjoint(ROUGH)
    return called or rough or any(map(is_root, formula.inlined().walk()))


def _jumps(problem: Problem, formula: Formula, x: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
    """Points on either side, with u as a last column. Chords are halved towards the larger change,
    which dwindles unless it is a jump."""
    starts = torch.cat([x, u[:, None]], 1)
    if not _may_jump(formula):
        return starts[:0], starts[:0]
    sharp = extremes([formula], problem.region)[: len(x)]
    aside = Random(x.device, "jumps").directions(*sharp.shape)
    sharp = sharp + BESIDE * problem.region.domain.size * aside
    sharp = torch.cat([sharp, u[: len(sharp), None]], 1)
    ends = torch.stack(
        [torch.cat([starts, sharp]), torch.cat([starts.roll(1, 0), starts[: len(sharp)]])]
    )
    count, size = ends.shape[1], x.new_zeros(())
    for _ in range(HALVINGS):
        three = torch.stack([ends[0], ends.mean(0), ends[1]])
        points = three.flatten(0, 1)
        given = stand_ins(formula.tree, points[:, :-1]) | {"u": points[:, -1]}
        values = formula(points[:, :-1], given)
        values = values.expand(3 * count, *values.shape[1:]).reshape(3, count, -1)
        changes = values.diff(dim=0).abs().amax(2)
        size = size.maximum(values.abs().nan_to_num(0, 0).amax(2).median())
        halves = torch.where((changes[0] > changes[1])[:, None], three[:2], three[1:])
        ends = torch.where(changes.isfinite().all(0)[:, None], halves, ends)  # as for 0/0 at a kink
    before, _, after = values
    least = 1e-6 * before.abs().maximum(after.abs()).amax(1).maximum(size)
    is_short = (ends[0] - ends[1])[:, :-1].norm(dim=1) < SHORT * problem.region.domain.size
    jumps = is_short & ((after - before).abs().amax(1) > least)
    inside = problem.domain.inside(ends[0, :, :-1]) & problem.domain.inside(ends[1, :, :-1])
    below, above = ends[:, jumps & inside]
    return below, above
