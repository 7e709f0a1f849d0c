"""Exercise dates: the steps between them, the two bounds, and whole runs."""

import math

import numpy as np
import pytest
import torch

from benchmarks.references import markets, quantlib
from martnet_cli import InputError, solve
from martnet_cli.base.deadline import Deadline
from martnet_cli.base.team import Team
from martnet_cli.cli.composing import compose_job
from martnet_cli.evaluation.checks import check_problem
from martnet_cli.methods.build import build_method
from martnet_cli.methods.dated.bounds import bounds_at
from martnet_cli.methods.dated.transition import Transition
from martnet_cli.problem.files import locate, read_problem
from martnet_cli.problem.problem import Problem
from tests.helpers import CPU, martnet, method, random, shaken

PUT = read_problem(locate("bermudan1d"))
X = np.linspace(32, 44, 13)[:, None]


def put(**changes):
    return Problem(PUT | changes, CPU)


@pytest.mark.parametrize(
    ("equation", "is_exact", "mean"),
    [
        ("u_t + 0.02*S^2*u_SS + 0.06*S*u_S = 0.1*u", True, 1600 * math.exp(0.06)),
        ("u_t + 3*u_SS + 2*u_S = 0", True, 42**2 + 6),
        ("u_t + 3*u_SS - S*u_S = 5", False, 1597 * math.exp(-2) + 3 - 5),
        ("u_t + 0.04*t*S^2*u_SS = 0", False, 1600 * math.exp(0.04)),
    ],
)
def test_branches_have_the_second_moment_of_their_process(equation, is_exact, mean):
    obstacle = {"condition": "u >= payoff", "at": [1]}
    transition = Transition(put(equation=equation, obstacle=obstacle))
    ones = torch.ones(128).double()
    found = transition.mean(
        lambda x: x[:, 0] ** 2, 40 * ones[:, None], ones, ones, mean * ones, 1024, random()
    )
    assert bool(transition.constant) == is_exact
    assert float(found.mean()) == pytest.approx(mean, rel=1e-5 if is_exact else 2e-3)


@pytest.mark.parametrize("branches", [32, 64, 128, 256])
def test_branches_on_a_line_take_a_kink_to_the_second_order(branches):
    equation, obstacle = "u_t + u_SS/2 = 0", {"condition": "u >= payoff", "at": [1]}
    transition = Transition(put(equation=equation, obstacle=obstacle))
    ones = torch.ones(99).double()
    found = transition.mean(
        lambda x: x[:, 0].relu(), 0 * ones[:, None], ones, ones, 0 * ones, branches, random()
    )
    assert (found - (2 * math.pi) ** -0.5).square().mean().sqrt() < 20 / branches**2


@pytest.mark.parametrize("side", [1, -1])
def test_the_bounds_hold_for_a_model_that_knows_nothing(side):
    own = {"condition": "u >= payoff" if side > 0 else "u <= -payoff", "at": [0.25, 0.5, 0.75]}
    built = method(put(obstacle=own, terminal=f"{side}*payoff"))
    shaken(built.model, 0.02)
    y = torch.tensor([38.0, 0]).double()
    bounds = bounds_at(built.defects, y, 4000, 64, random(), Deadline())
    low, high = bounds.bracket
    assert low < side * markets.bermudan_put(PUT, np.array([[38.0]]))[0] < high
    assert bounds.upper - bounds.lower > 0.2


def test_a_model_meets_each_date_from_both_sides():
    model, x = shaken(method(put()).model, 0.05), torch.tensor(X)

    def at(t):
        return model.evaluate(torch.cat([x, torch.full_like(x, t)], 1))[:, 0]

    payoff = (40 - x[:, 0]).relu()
    torch.testing.assert_close(at(1.0), payoff)
    torch.testing.assert_close(at(0.5), at(0.5 + 1e-8).maximum(payoff), atol=1e-2, rtol=0)
    torch.testing.assert_close(at(0.5 - 1e-8), at(0.5), atol=1e-2, rtol=0)
    assert (at(0.5 + 1e-8) < payoff - 0.1).any()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"obstacle": {"condition": "u >= payoff", "at": [0.5, 2]}}, "2 is outside the time"),
        ({"obstacle": {"condition": "u >= payoff", "at": []}}, "at least one time"),
        ({"obstacle": {"condition": "u >= payoff", "at": "S"}}, "must be constant"),
        ({"obstacle": {"condition": "u >= payoff + 1", "at": 1}}, "on its wrong side"),
        ({"obstacle": {"at": [0.5]}}, "obstacle"),
        ({"obstacle": "u >= where(t == 0.5, payoff, -1)"}, r"at: \[0.5, \.\.\.\]"),
        ({"equation": "u_t + u_SS = u^2"}, "linear in u"),
    ],
)
def test_a_slip_is_named(changes, message):
    with pytest.raises(InputError, match=message):
        check_problem(made := put(**changes))
        build_method(made, compose_job([], own_problem=True).settings, Team())


@pytest.mark.slow
def test_a_put_agrees_with_quantlib_and_knows_its_error(capsys):
    u = solve("bermudan1d", ["trainer.steps=600"])
    exact = markets.bermudan_put(PUT, X)
    np.testing.assert_allclose(quantlib.bermudan_put(PUT, X, 2), exact, rtol=2e-5)
    error = np.linalg.norm(u(X) - exact) / np.linalg.norm(exact)
    assert error < 1e-4 and 0.4 < u.summary["error_estimate"] / error < 2.5
    assert not u.summary["warnings"]
    assert "bracket" in martnet(capsys, "simulate", u.folder, "--paths", 200)[1]
    for name in ("m.pt2", "m.onnx"):
        assert martnet(capsys, "export", u.folder, "-o", name)[0] == 0


@pytest.mark.slow
def test_a_call_on_the_best_of_two_is_bracketed():
    """Its price on a lattice is 13.902."""
    words = ["problem.dim=2", "problem.parameters.vol=0.2", "trainer.steps=500"]
    u = solve("bermudan_max10d", [*words, "trainer.figures=false"])
    assert abs(u.summary["value"] - 13.902) < u.summary["value_uncertainty"] + 1e-3 < 0.03
    assert u([100, 100]) == pytest.approx(u.summary["value"])
