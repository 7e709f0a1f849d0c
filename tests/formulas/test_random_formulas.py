"""Seeded random formulas: against torch.func, against their interval bounds, and garbled."""

import random as plain

import pytest
import torch
from torch.func import grad, hessian, jacrev, vmap

from martnet_cli import InputError
from martnet_cli.formulas.formula import Scope
from martnet_cli.formulas.functions import ELEMENTWISE
from martnet_cli.formulas.intervals import Interval, IntervalBounds
from martnet_cli.jets.autograd import differentiate
from tests.helpers import BOX, CPU, by_autograd, problem, random

X = 1.6 * random().uniform(5, 2) - 0.8


def solution(x):
    return (x[0] + 2 * x[1]).sin() + x[0] ** 3 * x[1]


def nested(rng, depth):
    """A formula, the same as a function of one point, and its order of derivatives of u."""
    if not depth:
        return rng.choice(
            [("u", solution, 0), ("x[0]", lambda x: x[0], -9), ("x[1]", lambda x: x[1], -9)]
        )
    (a, f, m), (b, g, n) = nested(rng, depth - 1), nested(rng, rng.randrange(depth))
    i, j = rng.randrange(2), rng.randrange(2)
    return rng.choice([
        (f"({a} + {b})", lambda x: f(x) + g(x), max(m, n)),
        (f"({a}*{b})", lambda x: f(x) * g(x), max(m, n)),
        (f"sin({a})", lambda x: f(x).sin(), m),
        (f"grad({a})[{i}]", lambda x: grad(f)(x)[i], m + 1),
        (f"laplace({a})", lambda x: hessian(f)(x).trace(), m + 2),
        (f"hessian({a})[{i}, {j}]", lambda x: hessian(f)(x)[i, j], m + 2),
        (f"div({a}*x)", lambda x: jacrev(lambda y: f(y) * y)(x).trace(), m + 1),
        (f"div({a}*grad({b}))", lambda x: jacrev(lambda y: f(y) * grad(g)(y))(x).trace(),
         max(m + 1, n + 2)),
    ])  # fmt: skip


def test_an_equation_is_read_as_torch_reads_it_or_is_refused():
    read = 0
    for seed in range(150):
        text, function, order = nested(plain.Random(seed), 1 + seed % 3)
        try:
            made = problem(dim=2, domain=BOX, equation=f"50*laplace(u) + {text} = 0")
        except InputError:
            assert order >= 2, text
            continue
        assert order <= 2, text
        equation, read = made.equation, read + 1
        at = equation.at(X)
        u, gradient, image = by_autograd(vmap(solution), X, at.generator)
        found = (image - equation.integrand(at, u, gradient)) / equation.factor
        if equation.divisor:
            found = found * equation.divisor.scalar(X, {"u": u})
        wanted = torch.stack([50 * hessian(solution)(x).trace() + function(x) for x in X])
        torch.testing.assert_close(found, wanted, msg=text)
    assert read > 100


def in_time(rng, depth):
    if not depth:
        return rng.choice(["t", "t", "(t - 0.4)", "(30*t)", "x[0]", "0.7"])
    a, b, c = (in_time(rng, rng.randrange(depth)) for _ in range(3))
    return rng.choice([
        *(f"{rng.choice([*ELEMENTWISE, 'softplus', 'sign'])}({a})" for _ in range(4)),
        *(f"({a} {op} {b})" for op in "+-*/"),
        f"{a}^{rng.choice([2, 3, -1, -2, 0.5])}".join("()"),
        f"{rng.choice(['min', 'max', 'atan2'])}({a}, {b})",
        f"where({a} < {b} {rng.choice(['and', 'or', 'and not'])} {c} > 0.2, {b}, {c})",
        f"{rng.choice(['sum', 'norm', 'prod', 'max'])}(x - {a})",
        f"dot(x*{a}, x + {b})",
        f"clip({a}, {b}, 2)",
    ])  # fmt: skip


def test_bounds_hold_every_value_between_their_ends():
    scope, early = Scope(2, CPU, {}, timed=True), random().uniform(len(X))
    for seed in range(400):
        formula = scope.formula(f"t + {in_time(plain.Random(seed), 3)}", "f")
        low, high = IntervalBounds(formula.tree, scope, [])(X, Interval(early, early + 0.2), {})[-1]
        for share in torch.linspace(0, 0.2, 30, dtype=torch.float64):
            value = formula(torch.cat([X, (early + share)[:, None]], 1))
            slack = 1e-9 * (1 + value.abs())
            assert not ((value < low - slack) | (value > high + slack)).any(), seed


PIECES = [
    *"()[],:+-*/^@&|<>=~.xutn012 ", "==", "**", "e9", "1e999", "π", "²", "and ", "not ", "None",
    "sin(", "where(", "grad(", "div(", "sum(", "eye(", "linspace(", "hessian(", "x[0]", "x²", "x٢",
]  # fmt: skip


def test_a_garbled_equation_is_read_or_refused():
    refused = 0
    for seed in range(1500):
        rng = plain.Random(seed)
        text = list(nested(rng, 2)[0])
        for _ in range(rng.randrange(1, 3)):
            place = rng.randrange(len(text) + 1)
            text[place : place + rng.randrange(3)] = [rng.choice(PIECES)]
        try:
            equation = problem(dim=2, domain=BOX, equation=f"laplace(u) = {''.join(text)}").equation
            equation.integrand(equation.at(X), X[:, 0], X)
        except InputError:
            refused += 1
    assert 500 < refused < 1490


@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        ("x[0] > 0.5 & x[1] > 0.5", [1, 0, 0, 0]),
        ("x[0] > 0.5 | x[1] > 0.5", [1, 1, 1, 0]),
        ("(x[0] > 0.5) & x[1] < 0.5 | x[0] + x[1] < 0.5", [0, 1, 0, 1]),
        ("(x[0] > 0.5) & (x[1] > 0.5) == 0", [0, 1, 1, 1]),
    ],
)
def test_ampersands_and_bars_join_tests(text, wanted):
    x = torch.tensor([[1, 1], [1, 0], [0, 1], [0, 0]], dtype=torch.float64)
    assert Scope(2, CPU, {}).formula(f"where({text}, 1, 0)", "f")(x).tolist() == wanted


@pytest.mark.parametrize("text", ["where(x[0] > 0, s*x[1], 0)", "x[1]*where(x > 0, sqrt(x), 0)[0]"])
def test_a_branch_that_is_not_taken_has_no_slope(text):
    formula = Scope(2, CPU, {"s": "sqrt(x[0])"}).formula(text, "f")
    x = torch.tensor([[4, 3], [-1, 3], [0, -1]], dtype=torch.float64)
    assert differentiate(formula.scalar, x)[1].tolist() == [[0.75, 2], [0, 0], [0, 0]]
