"""Brief events in t, and the error before the far end."""

import math

import numpy as np
import pytest

from martnet_cli import InputError, solve
from martnet_cli.base.deadline import Deadline
from martnet_cli.estimate.effort import effort_after
from martnet_cli.evaluation.checks import check_problem
from martnet_cli.evaluation.estimate import estimate_error
from martnet_cli.problem.events import find_events
from martnet_cli.problem.problem import Problem
from tests.helpers import CPU, method, summary_of

HEAT = {
    "dim": 1, "domain": {"shape": "box", "low": 0, "high": 1}, "time": {"end": 1},
    "equation": "dt(u) = 0.1*laplace(u)", "initial": "sin(pi*x[0])", "boundary": "u = 0",
}  # fmt: skip
BUMP = HEAT | {
    "time": {"end": 5}, "parameters": {"g": "exp(-((t-1)/0.05)^2)"}, "initial": "x[0]",
    "equation": "dt(u) = laplace(u) + (pi^2 - 800*(t-1))*g*sin(pi*x[0])", "boundary": "u = x[0]",
}  # fmt: skip


def heated(source):
    return HEAT | {"equation": f"dt(u) = 0.1*laplace(u) + {source}"}


@pytest.mark.parametrize(
    ("given", "times"),
    [
        (heated("sin(3*t)*exp(t*x[0])"), []),
        (heated("tanh((x[0] - t)/0.01)"), []),
        (heated("sin(t) + 1e-3*exp(-((t - 0.3137)/1e-7)^2)"), [0.3137]),
        (heated("exp(-(t - 0.7)*(t - 0.7)/1e-8 - (x[0] - 0.2)^2/1e-6)"), [0.7]),
        (heated("u/(1e-10 + (t - 0.41)^2)"), [0.41]),
        (heated("where(0.5 < t < 0.50001 and x[0] > 0.3, 1, 0)"), [0.5, 0.50001]),
        (heated("sum(exp(-((t - [0.2, 0.9])/1e-5)^2))"), [0.2, 0.9]),
        (heated("floor(5*t + 0.5)"), [0.1, 0.3, 0.5, 0.7, 0.9]),
        (HEAT | {"boundary": "u = max(0, 1 - abs(t - 0.6)/1e-6)"}, [0.6]),
    ],
)
def test_events_are_found_however_brief(given, times):
    found = {round(event.t, 5) for event in find_events(Problem(given, CPU))}
    assert all(min(abs(own - t) for t in times) < 2e-4 for own in found)
    assert all(min(abs(own - t) for own in found) < 2e-4 for t in times)


@pytest.mark.parametrize(
    "given",
    [
        HEAT | {"obstacle": "u >= where(t == 0.25 or t == 0.75, 0.5*sin(pi*x[0]), -1)"},
        heated("where(3*t == 1, 100, 0)"),
        heated("where(t >= 0.001 and t <= 0.001, 100, 0)"),
        HEAT | {"boundary": "u = where(t != 0.5, 0, 1)"},
    ],
)
def test_an_instant_is_refused_with_the_way_to_write_it(given):
    with pytest.raises(InputError, match=r"instant t = 0\.\d+ alone.*(abs\(t - |at: \[)"):
        check_problem(Problem(given, CPU))


@pytest.mark.parametrize(
    "source", ["where(t == 0.5, 1, sin(t - 0.5)/(t - 0.5))", "(t < 0.5)*t + (t >= 0.5)*(1 - t)"]
)
def test_an_instant_that_changes_nothing_is_accepted(source):
    assert check_problem(Problem(heated(source), CPU)) == []


def test_a_model_that_is_right_at_the_far_end_alone_is_poor():
    made = Problem(BUMP, CPU)
    found = estimate_error(made, method(made).model, effort_after(0, made, Deadline()), 0)
    assert found["error_estimate"] < 1e-6 < 0.1 < found["error_estimate_all_times"]
    assert (found["verdict"], "before the far end" in found["warnings"][0]) == ("poor", True)
    assert "t = 1" in found["warnings"][1] or "t = 0.9" in found["warnings"][1]


@pytest.mark.slow
def test_a_bump_in_the_middle_of_the_time_is_followed_and_its_worst_time_is_named():
    solution = solve(BUMP, ["trainer.steps=500", "trainer.figures=false"])
    assert solution([0.5], 1.0) == pytest.approx(1.5, abs=2e-3)
    x, t = (np.arange(200)[:, None] + 0.5) / 200, np.linspace(0, 5, 1001)
    u = x + np.exp(-(((t - 1) / 0.05) ** 2)) * np.sin(np.pi * x)
    errors = np.sqrt(((solution(x[..., None], t) - u) ** 2).mean(0) / (u**2).mean())
    assert solution.summary["error_estimate_all_times"] == pytest.approx(errors.max(), rel=0.2)
    assert solution.summary["worst_time"] == pytest.approx(t[errors.argmax()], abs=0.02)
    assert bool(solution.summary["warnings"]) == (errors.max() > 0.01)
    assert errors.max() < 0.02


@pytest.mark.slow
def test_a_short_pulse_is_followed():
    given = heated("1e4/sqrt(pi)*exp(-((t - 0.4)/1e-4)^2)*sin(pi*x[0])")
    solution = solve(given, ["trainer.steps=500", "trainer.figures=false"])
    wanted = math.exp(-0.1 * math.pi**2) + math.exp(-0.06 * math.pi**2)
    error = abs(solution([0.5]) / wanted - 1)
    assert error < min(2e-3, 3 * solution.summary["error_estimate"])


@pytest.mark.slow
def test_an_obstacle_that_comes_and_goes_is_named():
    given = HEAT | {"obstacle": "u >= where(abs(t - 0.5) < 1e-4, 0.9*sin(pi*x[0]), -1)"}
    warnings = summary_of(given, "trainer.steps=0", "method.head_solve=false")["warnings"]
    assert any("obstacle changes abruptly at t = 0.4999, 0.5001" in own for own in warnings)


@pytest.mark.slow
def test_a_very_narrow_spike_in_the_initial_data():
    given = HEAT | {"initial": "sin(pi*x[0]) + exp(-((x[0] - 0.3)/1e-6)^2)"}
    solution = solve(given, ["trainer.steps=0", "trainer.figures=false"])
    assert solution([0.5]) == pytest.approx(math.exp(-0.1 * math.pi**2), rel=1e-3)


@pytest.mark.parametrize(
    ("terminal", "mean"),
    [
        ("where(x[0] > 0, sqrt(x[0]), 0)", 2**-0.75 * math.gamma(0.75) / math.pi**0.5),
        pytest.param(
            "max(x[0], 0)^1.5", 2**-0.25 * math.gamma(1.25) / math.pi**0.5, marks=pytest.mark.slow
        ),
        pytest.param("where(x[0] > 1, 1/x[0], 0)", 0.1116584, marks=pytest.mark.slow),
    ],
)
def test_a_branch_without_a_value_where_it_is_not_taken(terminal, mean):
    given = {
        "dim": 1, "domain": {"shape": "space"}, "time": {"end": 1}, "terminal": terminal,
        "equation": "dt(u) + laplace(u)/2 = 0", "region": {"shape": "box", "low": -1, "high": 1},
    }  # fmt: skip
    solution = solve(given, ["trainer.steps=100", "trainer.figures=false"])
    assert solution([0.0]) == pytest.approx(mean, rel=3e-3)
    assert solution(np.empty((0, 1))).shape == solution.gradient(np.empty((0, 1)))[:, 0].shape
