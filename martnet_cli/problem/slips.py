"""Formulas that have a value, but hardly the one that their author meant.

Only new runs are checked, so a stored run opens whatever it says.
"""

from collections.abc import Iterator, Mapping

import torch
from torch import Tensor

from martnet_cli.base.errors import InputError
from martnet_cli.formulas.chain_rule import expand
from martnet_cli.formulas.formula import Formula, Scope
from martnet_cli.formulas.syntax import Node
from martnet_cli.problem.problem import Problem

OVER_ENTRIES = ("sum", "mean", "prod", "min", "max")
"""With one argument, these take all the entries of an array."""
UNLOGGED = 0.02
"""A table over time may miss this share of the problem's time without a warning."""


def check_slips(problem: Problem) -> list[str]:
    """Raise `InputError` for what cannot have been meant, and return warnings for the rest."""
    scope, warnings = problem.equation.formulas[0].scope, []
    for key, node in _typed_nodes(scope):
        if node.op in OVER_ENTRIES and len(node.args) == 1:
            _check_reduction(problem, scope, node, key)
        elif node.op == "interp" and problem.time:
            warnings += _check_log(problem, scope, node, key)
    return list(dict.fromkeys(warnings))


def _typed_nodes(scope: Scope) -> Iterator[tuple[str, Node]]:
    for key, tree in list(scope.typed):
        yield from ((key, node) for node in tree.walk())


def _check_reduction(problem: Problem, scope: Scope, node: Node, key: str) -> None:
    """A block of size 1 is a single number too, and formulas for any size may reduce it."""
    if "u" not in node.names and _has_block_of_one(problem):
        return
    x = problem.region.deepest[None]
    given = {"u": x[:, 0], "grad(u)": x, "n": x}
    argument = expand(node.args[0], key)
    if not argument.names <= {"x", "t", *given, *scope.constants, *scope.fields, *scope.controls}:
        return
    formula = Formula(argument, scope, key, ["x", *given])
    if formula.varies and formula(x, given).ndim == 1:
        raise InputError(
            f"{key}: {node.op}(...) is given a single number, which it would leave as it is. It "
            "goes over the entries of an array at one point, and never over the domain. Remove it."
        )


def _has_block_of_one(problem: Problem) -> bool:
    given = problem.spec.get("coordinates")
    blocks = given if isinstance(given, list) else [given]
    sizes = [size for own in blocks if isinstance(own, Mapping) for size in own.values()]
    others = [*problem.spec.get("controls", {}).values(), *problem.spec["parameters"].values()]
    sizes += [own.get("size") for own in others if isinstance(own, Mapping)]
    return 1 in sizes


def _check_log(problem: Problem, scope: Scope, node: Node, key: str) -> list[str]:
    """Beyond its knots `interp` is constant. For a file's, that is more often a slip of the units
    or of the clock's zero."""
    trees = [expand(own, key) for own in node.args[:2]]
    argument, knots = (Formula(tree, scope, key, tree.names) for tree in trees)
    files = sorted(knots.tree.names & problem.from_files)
    if not files or argument.inlined().names.difference(scope.constants) != {"t"}:
        return []
    time, ends = problem.horizon, knots()[0, [0, -1]]
    x = problem.region.deepest.expand(101, -1)
    asked = argument(time.at(x, time.length * torch.linspace(0, 1, 101, device="cpu").to(x)))
    missed = float(((asked < ends[0]) | (asked > ends[1])).double().mean())
    if missed <= UNLOGGED:
        return []
    text = f"{key}: the knots {files[0]} run {_span(ends)}, and the problem needs {_span(asked)}."
    advice = "Check their unit and their zero: neither is converted."
    if asked.max() <= ends[0] or asked.min() >= ends[1]:
        raise InputError(f"{text} {advice}")
    return [f"{text} For {missed:.0%} of the time, interp holds its value at an end. {advice}"]


def _span(values: Tensor) -> str:
    return f"from {float(values.min()):.10g} to {float(values.max()):.10g}"
