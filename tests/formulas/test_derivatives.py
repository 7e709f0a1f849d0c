import numpy as np
import pytest
import torch
from scipy import special

from martnet_cli import InputError
from martnet_cli.formulas.formula import Scope
from martnet_cli.problem.validation import validate
from tests.helpers import CPU, by_autograd, problem, random

X = random("derivatives").uniform(5, 3) / 2
PARAMETERS = {
    "V": "sin(x[0])*x[1] + dot(x, x)^2",
    "D": "2 + x[0]*x[2]",
    "b": "[x[1]*x[0], x[2]^2, sin(x[2])]",
    "K": [[2, 0.5, 0], [0.1, 3, 0], [0, 0.2, 1]],
    "a": "1 + x^2",
    "w": "2 + exp(x[0]*x[1]) + cos(x[2] - x[0])",
}


def value(text, **parameters):
    return Scope(3, CPU, PARAMETERS | parameters).formula(text, "test")(X)


@pytest.mark.parametrize(
    ("text", "by_hand"),
    [
        ("grad(V)", "[cos(x[0])*x[1], sin(x[0]), 0] + 4*dot(x, x)*x"),
        ("laplace(V)", "-sin(x[0])*x[1] + 20*dot(x, x)"),
        ("hessian(D)", "[[0, 0, 1], [0, 0, 0], [1, 0, 0]]"),
        ("div(b)", "x[1] + cos(x[2])"),
        ("grad(b)[0]", "[x[1], x[0], 0]"),
        ("div(outer(b, x))", "3*b + grad(b) @ x"),
        ("grad(3)", "0*x"),
        ("grad(laplace(V))[2]", "40*x[2]"),
    ],
)
def test_derivatives_of_formulas(text, by_hand):
    found = value(text)
    torch.testing.assert_close(found, value(by_hand).expand_as(found))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("diag(x)", np.diag),
        ("diag(outer(x, x + 1))", lambda x: x * (x + 1)),
        ("trace(outer(x, x) + eye(d))", lambda x: x @ x + 3),
        ("sum(outer(x, [1, 2]), 0)", lambda x: np.outer(x, [1, 2]).sum(0)),
        ("prod(outer(x, [1, 2]), -1)", lambda x: np.outer(x, [1, 2]).prod(-1)),
        ("mean(outer(x, [1, 2]), 1)", lambda x: np.outer(x, [1, 2]).mean(1)),
        ("clip(x, 0.1, [0.2, 0.3, 0.4])", lambda x: x.clip(0.1, [0.2, 0.3, 0.4])),
        ("softplus(100*x)", lambda x: np.logaddexp(0, 100 * x)),
        ("sigmoid(x)", special.expit),
        ("floor(9*x)", lambda x: np.floor(9 * x)),
        *((f"{name}(x)", getattr(special, name)) for name in ("erf", "erfc")),
        *((f"{name}(x)", getattr(np, name)) for name in ("log10", "log1p", "expm1")),
        *((f"a{name}(x)", getattr(np, f"arc{name}")) for name in ("sin", "cos", "sinh", "tanh")),
    ],
)
def test_functions_agree_with_numpy(text, expected):
    np.testing.assert_allclose(value(text), [expected(x) for x in X.numpy()], rtol=1e-13)


def test_a_parameter_may_have_a_function_s_name():
    torch.testing.assert_close(value("diag*erf", diag=2, erf="x[0]"), 2 * X[:, 0])


@pytest.mark.parametrize(
    ("text", "rank"),
    [
        ("laplace(u) - div(b*u)", 1),
        ("laplace(D*u) + dot(grad(V), grad(u))", 1),
        ("div(D*grad(u) + u*grad(V))", 1),
        ("div(exp(-V)*grad(exp(V)*u))", 1),
        ("div(div(D*K*u))", 3),
        ("dot(a, diag(hessian(u)))", 2),
        ("sum(a*diag(hessian(u)) + b*grad(u) + x)", 2),
        ("hessian(u)[0, 0] + D*hessian(u)[1, 1] + 2*hessian(u)[2, 2]", 2),
        ("trace(diag(a) @ hessian(u)) + trace(hessian(u))", 2),
        ("div(diag(a) @ grad(u))", 2),
        ("laplace(u) + x[0]*hessian(u)[0, 1]", 3),
        ("sum(K*hessian(u))", 3),
        ("laplace(u) + x @ hessian(u) @ x", 3),
        ("trace(K @ hessian(D*u))", 3),
        ("div([D*grad(u)[0], grad(u)[1] + u, grad(u)[2]])", 3),
        ("laplace(u) + grad(D*grad(u)[0])[0]", 3),
        ("div((1 + u^2 + x[0])*grad(u)) - u", 1),
        ("laplace(u^3*D) + laplace(u)", 1),
        ("div(exp(u)*(K @ grad(u))) + div(b*u^2)", 3),
        ("u*dot(a, diag(hessian(u))) + 1", 2),
    ],
)
def test_an_equation_means_what_its_derivatives_do_to_a_known_function(text, rank):
    made = problem(parameters=PARAMETERS, equation=f"{text} = 0")
    equation, at = made.equation, made.equation.at(X)
    known = Scope(3, CPU, PARAMETERS).formula("w", "w")
    u, gradient, image = by_autograd(known.scalar, X, at.generator)
    found = (image - equation.integrand(at, u, gradient)) / equation.factor
    if equation.divisor:
        found = found * equation.divisor.scalar(X, {"u": u})
    expected = value(text.replace("sum", "SUM").replace("u", "w").replace("SUM", "sum"))
    torch.testing.assert_close(found, expected)
    assert at.generator.diffusion.value.ndim == rank
    assert equation.is_linear == (equation.divisor is None)


def test_a_diagonal_part_builds_no_matrix():
    made = problem(dim=20_000, equation="dot(1 + x^2, diag(hessian(u))) = 1")
    x = random("wide").uniform(64, 20_000)
    torch.testing.assert_close(made.equation.generator(x).diffusion.value, 1 + x**2)


def test_the_normal_derivative_of_a_product():
    made = problem(parameters=PARAMETERS, boundary="dn(D*u) = 1")
    points = made.region.surface.sample(9, random("dn"))
    (x0, _, x2), met = points.x.T, made.boundary.at(points)
    torch.testing.assert_close(met.rate, 2 * x0 * x2 / (2 + x0 * x2))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("laplace(laplace(u)) = 1", "beyond those of a second-order"),
        ("div(norm(grad(u))*grad(u)) = 1", "must enter linearly"),
        ("sum(hessian(u)^2) = 1", "must enter linearly"),
        ("laplace(u) + u*hessian(u)[0, 0] = 1", "one factor"),
        ("laplace(u) + div(u) = 1", "div needs a vector"),
        ("laplace(u) = sum(x, 1)", "no axis 1"),
        ("laplace(u) = laplace(abs(x[0]))", "jumps at x"),
        ("laplace(u) = div(sign(x)*u)", "jumps at x"),
        ("div(u*grad(u)) = 1", r"not elliptic at x = .* where u = 0"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(InputError, match=message):
        validate(problem(equation=text))
