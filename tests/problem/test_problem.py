import pytest
import torch

from martnet_cli import InputError
from martnet_cli.evaluation.checks import check_problem
from martnet_cli.problem.files import built_ins
from martnet_cli.problem.traits import is_self_adjoint
from tests.helpers import BOX, built_in, problem, random

X = 0.3 * random().normal(5, 3)


@pytest.mark.parametrize(
    "equation",
    [
        "2*laplace(u) + 4*grad(u)[0] - 6*u = 8",
        "8 + 6*u - 4*grad(u)[0] = laplace(u)*2",
        "-(div(2*grad(u)) + dot([4, 0, 0], grad(u))) + 2*(3*u + 4) = 0",
        "(trace(hessian(u)) + laplace(u) - 6*u)/1 = 8 - 4*grad(u)[0]",
    ],
)
def test_any_arrangement_gives_the_same_generator(equation):
    at = problem(equation=equation).equation.at(X)
    assert at.generator.diffusion.value.tolist() == [2]
    assert at.generator.drift.tolist() == [[2, 0, 0]] * 5
    assert (at.rate.tolist(), at.source.tolist()) == ([3] * 5, [4] * 5)


def test_divergence_form_gives_its_drift():
    parameters = {"K": [["2 + x[0]^2", "x[2]", 0], [0, 2, 0], ["x[2]", 0, "3 + x[1]"]]}
    generator = problem(parameters=parameters, equation="div(K @ grad(u)) = 0").equation.generator(
        X
    )
    expected = torch.stack([2 * X[:, 0] + 1, 0 * X[:, 0], 0 * X[:, 0]], 1) / 2
    torch.testing.assert_close(generator.drift, expected)
    torch.testing.assert_close(generator.diffusion.value[:, 0, 1], X[:, 2] / 2)


@pytest.mark.parametrize(
    ("operator", "expected"),
    [
        ("-div((2 + x[0])*grad(u))", True),
        ("-(2 + x[0])*laplace(u) - grad(u)[0]", True),
        ("-(2 + x[0])*laplace(u)", False),
        ("-laplace(u) + grad(u)[1]", False),
    ],
)
def test_self_adjointness(operator, expected):
    assert is_self_adjoint(problem(equation=f"{operator} = lam*u"), X) == expected


@pytest.mark.parametrize("name", built_ins())
def test_every_built_in_is_satisfied_by_its_exact(name):
    made = built_in(name)
    findings = check_problem(made)
    assert all(finding.holds for finding in findings)
    assert bool(findings) == (made.exact is not None)


def test_a_wrong_exact_is_traced_to_its_cause():
    def wrong(**changes):
        given = {"equation": "laplace(u) = 6", "boundary": "u = 1", "exact": "dot(x, x)"} | changes
        return [finding.what for finding in check_problem(problem(**given)) if not finding.holds]

    assert wrong() == []
    assert wrong(equation="laplace(u) = 6.001") == ["the equation"]
    assert wrong(boundary="dn(u) + u = 1") == ["boundary (dn(u) + u = 1)"]
    assert wrong(equation="laplace(u) = u^2", boundary="dn(u) + u = 0", manufactured=True) == []


def test_the_first_matching_entry_wins():
    boundary = [
        {"part": "x0_low", "where": "x[1] > 0", "condition": "2*u = 2"},
        {"part": ["x0_low", "x1_high"], "condition": "2*dn(u) + u = 4"},
        {"condition": "u = n[2]"},
    ]
    made = problem(domain=BOX, boundary=boundary)
    x = torch.tensor([[-1, 0.5, 0], [-1, -0.5, 0], [0, 0, -1]], dtype=torch.float64)
    met = made.boundary.at(made.domain.touch(x, torch.tensor([0, 0, 2]))[0])
    assert (met.fixed.tolist(), met.value.tolist()) == ([True, False, True], [1, 2, -1])
    assert met.rate[1] == 0.5


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"equation": "x[0]*laplace(u) = 1"}, "not elliptic"),
        ({"equation": "div([1, -1, 1]*grad(u)) = 1"}, "not elliptic"),
        ({"equation": "u = 1"}, "not elliptic"),
        ({"equation": "laplace(u)^2 = 1"}, "must enter linearly"),
        ({"equation": "div((2 + floor(x[0]))*grad(u)) = 1"}, "cannot be read"),
        ({"equation": "laplace(u) = x"}, "one number is needed"),
        ({"equation": "laplace(u) = log(x[0])"}, "not finite at x ="),
        ({"equation": "laplace(u)"}, "exactly one '='"),
        ({"equation": ["laplace(u) = v", "laplace(v) = u"]}, "a system of 2"),
        (
            {"time": {"end": 1}, "initial": "u = 0", "equation": "u_tt = laplace(u)"},
            "wave equation",
        ),
        (
            {
                "time": {"end": 1},
                "initial": "u = 0",
                "equation": "u_t = diff(u*diff(u, x[0]), x[0])",
            },
            "with `time`, the diffusion may not depend on u",
        ),
        ({"equation": "laplace(u) = lam*u"}, "wrong sign"),
        ({"equation": "-laplace(u) = lam*u + 1"}, "no term without u"),
        ({"equation": "-laplace(u) = lam*u^2"}, "linear in u"),
        ({"equation": "-laplace(u) = lam*u", "boundary": "u = 1"}, "0 on the right"),
        ({"boundary": "u^2 = 1"}, "linear in u and dn"),
        ({"boundary": None}, "no condition"),
        (
            {"boundary": [{"where": "x[0] > 0", "condition": "u = 0"}]},
            "some of it has no condition",
        ),
        ({"boundary": [{"where": "x[0] > 2", "condition": "u = 0"}, "u = 1"]}, "selects nothing"),
        ({"boundary": ["u = 0", "u = 1"]}, "earlier entries"),
        ({"domain": BOX, "boundary": [{"part": "x0_lo", "condition": "u = 0"}]}, "mean 'x0_low'"),
        ({"equation": "laplace(u) = 1", "boundary": "dn(u) = 0"}, "has no solution"),
        ({"equation": "laplace(u) + grad(u)[0] = 1", "boundary": "dn(u) = 0"}, "has no solution"),
        ({"domain": {"shape": "boxx"}}, "Did you mean 'box'"),
        ({"domain": BOX | {"high": [1, 2]}}, "dim is 3"),
        ({"equaton": "u = 0"}, "Did you mean 'equation'"),
        ({"dim": 10**9}, "MARTNET_MAX_DIM"),
        ({"dim": 2.5}, "whole number"),
        ({"eigenpairs": 2}, "no `lam`"),
        ({"manufactured": True}, "needs `exact`"),
        ({"parameters": {"x": 1}}, "another name"),
        ({"parameters": {"Q": {"file": "gone.csv"}}}, "no file gone.csv"),
    ],
    ids=str,
)
def test_refusals(changes, message):
    with pytest.raises(InputError, match=message):
        check_problem(problem(**changes))


@pytest.mark.parametrize("equation", ["laplace(u) = 6", "laplace(u) + grad(u)[0] = 6 + 2*x[0]"])
def test_balanced_neumann_data_is_accepted(equation):
    findings = check_problem(problem(equation=equation, boundary="dn(u) = 2", exact="dot(x, x)"))
    assert [finding.holds for finding in findings] == [True, True]
