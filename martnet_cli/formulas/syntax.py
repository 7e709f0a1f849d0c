"""Formulas as trees. Python's parser reads the text, and only listed constructs get through."""

import ast
import re
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from martnet_cli.base.errors import InputError, suggest
from martnet_cli.base.limits import check_limit
from martnet_cli.formulas.functions import FUNCTIONS
from martnet_cli.reading.text import plain_symbols

DERIVATIVES = ("grad", "laplace", "hessian", "dn", "dt", "div")
"""Those of `u` itself become names such as `grad(u)`. `chain_rule` writes out the others."""

PARTIALS = ("partial", "divergence")
"""The operations that `chain_rule` leaves in a tree, and that autograd evaluates."""
EXTREMA = ("sup", "inf")
"""Over the controls. `problem.controls` takes them out of the equation."""
_ARGUMENTS = {
    **dict.fromkeys([*DERIVATIVES, *EXTREMA], range(1, 2)),
    **dict.fromkeys(["grad", "laplace", "hessian", "div"], range(1, 3)),
    "diff": range(2, 4),
    **{word: function.arguments for word, function in FUNCTIONS.items()},
}

EQUALS = re.compile(r"(?<![<>=!])=(?!=)")
"""The sign of an equation, and not of a test."""

_OPERATORS: dict[type, str] = {
    ast.Mult: "*", ast.Div: "/", ast.Pow: "^", ast.MatMult: "@", ast.USub: "neg", ast.Not: "not",
    ast.And: "and", ast.Or: "or", ast.BitAnd: "and", ast.BitOr: "or",
    ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!=",
}  # fmt: skip


@dataclass(frozen=True, eq=False)
class Node:
    """`op` is an operator or a function, or one of number, name, index, slice and none.

    A `partial` derivative with a `value` binds that name, and is taken where it is zero.
    """

    op: str
    args: tuple["Node", ...] = ()
    value: Any = None

    @cached_property
    def names(self) -> frozenset[str]:
        if self.op == "name":
            return frozenset([self.value])
        return frozenset().union(*[arg.names for arg in self.args]) - {self.value}

    @cached_property
    def ops(self) -> frozenset[str]:
        return frozenset([self.op]).union(*[arg.ops for arg in self.args])

    def walk(self) -> list["Node"]:
        """Each node once, however many others share it, and after its arguments."""
        seen: dict[Node, None] = {}
        waiting = [(self, iter(self.args))]
        while waiting:
            if (arg := next(waiting[-1][1], None)) is None:
                seen[waiting.pop()[0]] = None
            elif arg not in seen:
                waiting.append((arg, iter(arg.args)))
        return list(seen)

    def rewritten(self, rule: Callable[["Node"], "Node"]) -> "Node":
        """With the rule applied to each node, after its arguments."""
        made: dict[Node, Node] = {}
        for node in self.walk():
            made[node] = rule(Node(node.op, tuple(made[arg] for arg in node.args), node.value))
        return made[self]

    def with_names(self, trees: Mapping[str, "Node"]) -> "Node":
        return self.rewritten(lambda n: trees.get(n.value, n) if n.op == "name" else n)


def name(value: str) -> Node:
    return Node("name", value=value)


def product(left: Node, right: Node) -> Node:
    return Node("*", (left, right))


def number(value: float) -> Node:
    return Node("number", value=value)


def vector(values: list[float]) -> Node:
    return Node("list", tuple(map(number, values)))


def total(terms: list[Node]) -> Node:
    return Node("+", tuple(terms)) if terms else number(0.0)


def difference(left: Node, right: Node) -> Node:
    return total([left, Node("neg", (right,))])


def parse(text: object, key: str) -> Node:
    if isinstance(text, bool) or not isinstance(text, str | int | float):
        raise InputError(f"{key}: expected a number or a formula, not {text!r:.60}.")
    check_limit("FORMULA_LENGTH", len(str(text)), f"{key}: the formula's length")
    source = " ".join(plain_symbols(str(text)).split()).replace("^", "**").replace("λ", "lam")
    source = re.sub(r"π(?=[\w(])", "π*", re.sub(r"(?<=[\w)\]])π", "*π", source)).replace("π", "pi")
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            tree = ast.parse(source, mode="eval").body
            if any(map(_is_misbound, ast.walk(tree))):
                source = source.replace("&", " and ").replace("|", " or ")
                tree = ast.parse(source, mode="eval").body
        return _convert(tree, key, 0)
    except InputError:
        raise
    except (SyntaxError, ValueError, OverflowError, RecursionError, MemoryError) as error:
        if "nested" in str(error) or isinstance(error, RecursionError | MemoryError):
            raise InputError(
                f"{key}: the formula is nested past the limit of 200 levels. Give parts of it "
                "names under `parameters`."
            ) from None
        hint = "Call the eigenvalue lam." if "lambda" in source else "Write every product with *."
        hint = "Join tests with `and` and `or`." if "&" in source or "||" in source else hint
        reason = str(getattr(error, "msg", error)).rstrip(".")
        raise InputError(f"{key}: cannot read '{text!s:.200}': {reason}. {hint}") from None


def written(text: str, **parts: Node | float) -> Node:
    """A formula of martnet's own, with these trees or numbers for its names."""
    trees = {key: own if isinstance(own, Node) else number(own) for key, own in parts.items()}
    return parse(text, "a model's formula").with_names(trees)


def _is_misbound(tree: ast.AST) -> bool:
    """Python reads a > 0 & b > 0 as a > (0 & b) > 0. & and | join tests here, as `and` and `or`."""

    def joins_a_number(side: ast.expr) -> bool:
        if not (isinstance(side, ast.BinOp) and isinstance(side.op, ast.BitAnd | ast.BitOr)):
            return False
        tests = (isinstance(own, ast.Compare | ast.BoolOp) for own in (side.left, side.right))
        return not all(tests)

    return isinstance(tree, ast.Compare) and any(
        map(joins_a_number, [tree.left, *tree.comparators])
    )


def parse_equality(text: object, key: str) -> Node:
    """`left = right` as left - right."""
    if isinstance(text, list) and len(text) > 1:
        raise InputError(
            f"{key}: it is a system of {len(text)}. martnet solves for one unknown, u."
        )
    sides = EQUALS.split(text) if isinstance(text, str) else []
    if len(sides) != 2:
        raise InputError(f"{key}: write it with exactly one '=', not as {text!r:.200}.")
    return difference(parse(sides[0], key), parse(sides[1], key))


def _convert(tree: ast.expr | None, key: str, depth: int) -> Node:
    check_limit("NESTING", depth, f"{key}: the formula's depth of nesting")

    def node(op: str, *children: ast.expr | None) -> Node:
        return Node(op, tuple([_convert(child, key, depth + 1) for child in children]))

    match tree:
        case None:
            return Node("none")
        case ast.Constant(value=int() | float() as value) if not isinstance(value, bool):
            return number(float(value))
        case ast.Name(id=word):
            return name(word)
        case ast.BinOp(op=ast.Add() | ast.Sub()):
            terms = []
            while isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.Add | ast.Sub):
                terms.append(node("neg" if isinstance(tree.op, ast.Sub) else "+", tree.right))
                tree = tree.left
            terms = [term.args[0] if term.op == "+" else term for term in reversed(terms)]
            return total([_convert(tree, key, depth + 1), *terms])
        case ast.BinOp(op=op) if type(op) in _OPERATORS:
            return node(_OPERATORS[type(op)], tree.left, tree.right)
        case ast.UnaryOp(op=ast.UAdd()):
            return node("+", tree.operand)
        case ast.UnaryOp(op=op) if type(op) in _OPERATORS:
            return node(_OPERATORS[type(op)], tree.operand)
        case ast.BoolOp(op=op):
            return node(_OPERATORS[type(op)], *tree.values)
        case ast.Compare(ops=ops) if all(type(op) in _OPERATORS for op in ops):
            sides = [tree.left, *tree.comparators]
            links = [node(_OPERATORS[type(op)], *sides[i : i + 2]) for i, op in enumerate(ops)]
            return links[0] if len(links) == 1 else Node("and", tuple(links))
        case ast.List(elts=[_, *_]):
            return node("list", *tree.elts)
        case ast.Subscript(slice=chosen):
            axes = chosen.elts if isinstance(chosen, ast.Tuple) else [chosen]
            return node("index", tree.value, *axes)
        case ast.Slice():
            return node("slice", tree.lower, tree.upper, tree.step)
        case ast.Call(func=ast.Name(id=word), keywords=[]):
            return _call(node(word, *tree.args), key)
    raise InputError(
        f"{key}: '{ast.unparse(tree):.80}' is not part of the formula language, which has numbers, "
        "names, + - * / ^ @, comparisons, indexing and calls without keywords."
    )


def _call(call: Node, key: str) -> Node:
    word = call.op
    if word not in _ARGUMENTS:
        raise InputError(f"{key}: unknown function '{word}'. {suggest(word, _ARGUMENTS)}")
    counts = _ARGUMENTS[word]
    if len(call.args) not in counts:
        wanted = " or ".join(map(str, counts)) if len(counts) < 3 else f"at least {counts[0]}"
        raise InputError(f"{key}: {word} takes {wanted} argument(s), not {len(call.args)}.")
    if word in DERIVATIVES and word != "div" and [arg.value for arg in call.args] == ["u"]:
        return name(f"{word}(u)")
    if word == "dt":
        raise InputError(f"{key}: dt applies to u alone, as in dt(u).")
    return call
