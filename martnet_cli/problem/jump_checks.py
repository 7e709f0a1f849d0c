"""Refusing jumps under a derivative, whose delta functions autograd would silently drop."""

import torch
from torch import Tensor

from martnet_cli.base.errors import InputError, show_point
from martnet_cli.formulas.autodiff import PARTIALS
from martnet_cli.formulas.callables import UserFunction
from martnet_cli.formulas.chain_rule import RANKS
from martnet_cli.formulas.extremes import extremes
from martnet_cli.formulas.formula import Formula
from martnet_cli.formulas.functions import COMPARISONS
from martnet_cli.problem.interfaces import find_interfaces
from martnet_cli.problem.problem import Problem
from martnet_cli.problem.timed_equation import TimedEquation

ROUGH = ("sign", "floor", "abs", "min", "max", "clip", "atan2", *COMPARISONS)
HALVINGS, MOMENTS = 40, 8


def check_jumps(problem: Problem, x: Tensor) -> None:
    """A formula in t is looked at over the whole time, as it may jump for a part of it only."""
    _check_now(problem, x)
    if problem.time and any("t" in own.inlined().names for own in problem.equation.formulas):
        for moment in range(MOMENTS + 1):
            with problem.time.frozen(problem.time.length * moment / MOMENTS):
                _check_now(problem, x)


def _check_now(problem: Problem, x: Tensor) -> None:
    for term in (term for term in problem.equation.second_order if term.divergence):
        below, above = _jumps(problem, term.inner, x)
        unread = torch.ones_like(below[:, 0], dtype=torch.bool)
        for interface in find_interfaces(problem):
            unread &= interface.level.scalar(below) * interface.level.scalar(above) > 0
        for point in below[unread][:1]:
            raise InputError(
                f"equation: k in div(k*grad(u)) jumps at x = {show_point(point)}, on a surface "
                "that cannot be read from it as an interface. Write the jump with where() and a "
                "smooth inequality in x alone."
            )
    if find_interfaces(problem):
        _check_interfaces(problem)
    for formula in [*problem.equation.formulas, *filter(None, [problem.equation.divisor])]:
        for node in formula.inlined().walk():
            if node.op in PARTIALS and node.args[-1].value == "x":
                inner = Formula(
                    node.args[0], formula.scope, formula.key, ["x", *node.args[0].names]
                )
                for point in _jumps(problem, inner, x)[0][:1]:
                    raise InputError(
                        f"equation: a formula under a derivative jumps at x = {show_point(point)}. "
                        "Only k in div(k*grad(u)) may, if it is free of u. Smooth the step with "
                        "tanh."
                    )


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


def _jumps(problem: Problem, formula: Formula, x: Tensor) -> tuple[Tensor, Tensor]:
    """Points on either side. Chords are halved towards the larger change, which dwindles unless it
    is a jump."""
    called = any(isinstance(formula.scope.fields[name], UserFunction) for name in formula.needs)
    if not called and formula.ops.isdisjoint(ROUGH):
        return x[:0], x[:0]
    sharp = extremes([formula], problem.region)
    ends = torch.stack(
        [torch.cat([x, sharp[: len(x)]]), torch.cat([x.roll(1, 0), x[: len(sharp)]])]
    )
    ranks = {name: RANKS.get(name.partition("#")[0], 0) for name in formula.tree.names}
    given = {"x", *formula.scope.constants, *formula.scope.fields}
    given |= {"t"} if problem.time else set()
    ones = {
        name: x.new_ones(1, *[problem.dim] * rank)
        for name, rank in ranks.items()
        if name not in given
    }
    count, size = ends.shape[1], x.new_zeros(())
    for _ in range(HALVINGS):
        three = torch.stack([ends[0], ends.mean(0), ends[1]])
        own = {name: one.expand(3 * count, *one.shape[1:]) for name, one in ones.items()}
        values = formula(three.flatten(0, 1), own)
        values = values.expand(3 * count, *values.shape[1:]).reshape(3, count, -1)
        changes = values.diff(dim=0).abs().amax(2)
        size = size.maximum(values.abs().nan_to_num(0, 0).median())
        ends = torch.where((changes[0] > changes[1])[:, None], three[:2], three[1:])
    jumps = changes.amax(0) > 1e-6 * values.abs().amax((0, 2)).maximum(size)
    below, above = ends[:, jumps & problem.domain.inside(ends[0]) & problem.domain.inside(ends[1])]
    return below, above
