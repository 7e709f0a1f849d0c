"""Reading controls, and finding the best ones."""

import numpy as np
import pytest
import torch
from scipy import optimize

from martnet_cli import InputError, solve
from martnet_cli.evaluation.checks import check_problem
from martnet_cli.problem.controls import Controls
from martnet_cli.problem.maximum import ENDLESS, ControlBounds, maximise, top_of_quadratic
from tests.helpers import BOX, problem, random

SEARCHES = [top_of_quadratic, lambda gain, bounds: maximise(gain, bounds, [])]


def bounds(count, low, high, usual):
    return ControlBounds(
        *(torch.tensor(own).double().expand(count, -1) for own in (low, high, usual))
    )


@pytest.mark.parametrize("search", SEARCHES)
def test_coupled_quadratics_in_a_box_agree_with_scipy(search):
    roots, pulls = random(1).normal(20, 6, 4), 3 * random(2).normal(20, 6)
    limits = [-1, 0, -np.inf, -np.inf], [1, np.inf, 0.5, np.inf]

    def gain(a, rows):
        return -((roots[rows] @ a[..., None])[..., 0] - pulls[rows]).square().sum(1)

    wanted = [optimize.lsq_linear(*own, limits, "bvls").x for own in zip(roots, pulls, strict=True)]
    found = search(gain, bounds(20, *limits, [0, 1, -1, 0]))
    np.testing.assert_allclose(found, np.array(wanted), atol=1e-5)


@pytest.mark.parametrize("search", SEARCHES)
def test_a_convex_gain_goes_to_its_better_end_or_has_none(search):
    def gain(a, _):
        return (a[:, 0] - 0.4) ** 2 + a[:, 1] + 0 * a[:, 2]

    found = search(gain, bounds(1, [0, 0, 0], [1, np.inf, 1], [0.25, 1, 0.3]))[0]
    assert (found[0], found[1] >= ENDLESS, found[2]) == (1, True, pytest.approx(0.3))


def test_consumption_and_an_angle_are_found_at_any_scale():
    price, turn = 10 ** (8 * random(1).uniform(50) - 4), 6 * random(2).uniform(50) - 3

    def gain(a, rows):
        return a[:, 0].log() - price[rows] * a[:, 0] + (a[:, 1] - turn[rows]).cos()

    found = maximise(gain, bounds(50, [0, -3.1], [np.inf, 3.1], [1, 0]), [0, 1])
    torch.testing.assert_close(found, torch.stack([1 / price, turn], 1), rtol=1e-3, atol=1e-3)


def steered(equation, controls, **changes):
    return problem(
        dim=None, coordinates=["y"], domain=BOX, equation=equation, controls=controls, **changes
    )


@pytest.mark.parametrize(
    ("equation", "controls", "exact"),
    [
        (
            "u_yy/2 + inf(m*u_y) + 1 = 0",
            {"m": {"low": -1, "high": 1}},
            "-abs(y) - exp(-2*abs(y))/2",
        ),
        ("-sup(k*u_yy) = -3*y - abs(y)", {"k": {"low": 1, "high": 2}}, "y^3/3"),
        ("inf(u_yy + m*u_y + m^2) = 2 - y^2", {"m": None}, "y^2"),
        ("u_yy + sup(-c*u) = 6*y + max(-y^3, -2*y^3)", {"c": {"low": 1, "high": 2}}, "y^3"),
        ("u_yy + sup(m*u_y) = 2 + 2*y^2*(y > 0)", {"m": {"low": 0, "high": "abs(y)"}}, "y^2"),
    ],
)
def test_an_exact_solution_meets_its_equation_and_another_does_not(equation, controls, exact):
    given = {"boundary": f"u = {exact}"}
    assert check_problem(steered(equation, controls, exact=exact, **given))[0].holds
    assert not check_problem(steered(equation, controls, exact=f"1.1*({exact})", **given))[0].holds


def test_a_parameter_may_hold_a_control():
    made = steered("inf(u_yy + b*u_y + m^2) = 0", {"m": {}}, parameters={"b": "3*m"})
    x = torch.tensor([[0.5]]).double()
    assert made.equation.controls.best(lambda y: y[:, 0] ** 2, x).values.item() == -1.5


TIMED = {"time": {"end": 1}, "terminal": "y^2"}


@pytest.mark.parametrize(
    ("equation", "controls", "changes", "message"),
    [
        ("u_yy + sup(m*u_y) = 0", {"m": {}}, {}, "infinite: the control m .* Give it a `low`"),
        ("u_yy + sup(m*u_y + m^2) = 0", {"m": {"low": 0}}, {}, "infinite: the control m"),
        ("u_t + sup(m^2*u_yy) = 0", {"m": {}}, TIMED, "terminal value, the sup is infinite"),
        ("sup(k*u_yy) = 1", {"k": {"low": -1, "high": 2}}, {}, "not elliptic"),
        ("sup(k*u_yy) = 1", {"k": {"low": 2, "high": 1}}, {}, "must not exceed"),
        ("u_yy + m*u_y = 0", {"m": {}}, {}, "exactly one sup"),
        ("u_yy + sup(m*u_y) = m^2", {"m": {}}, {}, "stands outside"),
        ("u_yy + sup(m*u_y - m^2)^2 = 0", {"m": {}}, {}, "a term of its own"),
        ("u_yy + sup(m*u^2 - m^2) = 0", {"m": {}}, {}, "must be linear"),
        ("u_yy + sup(m*u_y - m^2) = 0", {"m": {}, "k": {}}, {}, "controls.k: .* does not use"),
        ("u_yy + sup(m*u_y - m^2) = 0", {"m": {}}, {"boundary": "u = m"}, "only in the equation"),
        ("u_yy + sup(m*u_y - m^2) = lam*u", {"m": {}}, {}, "neither eigenproblems"),
        ("u_yy + sup(m*u_y) = 0", {"m": {"lo": 0}}, {}, "Did you mean 'low'"),
        ("u_yy + sup(y*u_y) = 0", {"y": {}}, {}, "a coordinate already"),
        ("u_yy + sup(u_y) = 0", None, {}, "a problem with `controls`"),
    ],
)
def test_a_slip_is_named(equation, controls, changes, message):
    with pytest.raises(InputError, match=message):
        check_problem(steered(equation, controls, **changes))


HILLS = "exp(-4*dot(a - 0.2, a - 0.2)) + 2*exp(-4*dot(a + 1.5, a + 1.5))"
OFF_THE_AXES = "exp(-4*(a^2 + b^2)) + 2*exp(-4*((a + 1.5)^2 + (b - 1.5)^2))"
IN_EACH_ENTRY = "-sum((a^2 - 1)^2 + 0.1*(a + 1)^2 - 0.6*exp(-9*a^2))"
LIMITS = {"low": -2, "high": 2}


@pytest.mark.parametrize(
    ("bracket", "controls", "best"),
    [
        (HILLS, {"a": LIMITS | {"size": 2}}, [-1.5, -1.5]),
        (HILLS, {"a": LIMITS | {"size": 3}}, [-1.5, -1.5, -1.5]),
        (HILLS, {"a": {"size": 2}}, [-1.5, -1.5]),
        (OFF_THE_AXES, dict.fromkeys("ab", LIMITS), [-1.5, 1.5]),
        ("exp(-(a - 1)^2) + 2*exp(-400*(a + 1.76)^2)", {"a": LIMITS}, [-1.76]),
        (IN_EACH_ENTRY, {"a": LIMITS | {"size": 8}}, [-1] * 8),
    ],
)
def test_the_higher_of_several_hills_is_climbed(bracket, controls, best):
    made = steered(f"sup(u_yy + {bracket}) = 0", controls)
    found = made.equation.controls.best(lambda x: x[:, 0] ** 2, torch.zeros(2, 1).double())
    np.testing.assert_allclose(found.values, [best] * 2, atol=1e-3)


def test_one_hill_needs_no_scan():
    made = steered("sup(u_yy + log(a) - a*u_y) = 0", {"a": {"low": 0}})
    assert made.equation.controls.scan == 0


@pytest.mark.slow
def test_a_run_over_two_hills_is_right_and_says_so_only_if_it_is(monkeypatch):
    given = steered(f"sup(u_yy + {HILLS}) = 0", {"a": LIMITS | {"size": 2}}).spec
    words = ["trainer.steps=0", "trainer.figures=false"]
    u = solve(given, words)
    assert (u([0.0]), u.summary["warnings"]) == (pytest.approx(1, 1e-6), [])
    monkeypatch.setattr(Controls, "choose_scan", lambda *_: None)
    assert "the run's search missed" in solve(given, words).summary["warnings"][0]
