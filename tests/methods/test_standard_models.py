"""Whole runs of controls, of faces that take no condition, and of logged data."""

import csv
import io
from pathlib import Path

import numpy as np
import pytest

from benchmarks.references import markets, on_line, quantlib
from martnet_cli import solve
from martnet_cli.problem.files import locate, read_problem
from tests.helpers import BOX, martnet, summary_of

SLOW = pytest.mark.slow
SHAPED_ALONE = ["method.head_solve=false", "trainer.figures=false"]


def is_honest(summary, error, most):
    return (
        error < most and 1 / 3 < summary["error_estimate"] / error < 3 and not summary["warnings"]
    )


def error_of(u, x, exact):
    return np.linalg.norm(u(x) - exact) / np.linalg.norm(exact)


@pytest.mark.slow
def test_a_steady_problem_needs_no_boundary_if_its_noise_vanishes_there():
    given = {
        "coordinates": ["p"], "domain": {"shape": "box", "low": 0, "high": 1},
        "equation": "p*(1 - p)*u_pp + (0.7 - 2*p)*u_p = u - p", "exact": "(p + 0.7)/3",
    }  # fmt: skip
    summary = summary_of(given, "trainer.steps=0", "sampler.paths=2000")
    assert summary["errors"]["rel_l2"] < 1e-7
    assert "No condition is needed on p_low, p_high" in summary["notes"][-1]


@SLOW
def test_a_steady_control_is_solved_predicted_and_run(capsys):
    given = {
        "coordinates": ["y"], "domain": BOX, "controls": {"push": {"low": -1, "high": 1}},
        "equation": "u_yy/2 + inf(push*u_y) + 1 = 0", "boundary": "u = 0",
        "exact": "1 - abs(y) + (exp(-2) - exp(-2*abs(y)))/2",
    }  # fmt: skip
    u = solve(given, ["trainer.steps=0"])
    assert u.summary["errors"]["rel_l2"] < 1e-3
    assert u.control([[-0.5], [0.3]])["push"].tolist() == [-1, 1]
    Path("p.csv").write_text("y\n0.5\n2\n")
    table = martnet(capsys, "predict", u.folder, "p.csv", "--control", "--gradient")[1]
    inside, outside = csv.DictReader(io.StringIO(table))
    assert (list(inside), inside["push"], outside["push"]) == (["u", "du_dy", "push"], "1.0", "nan")
    said = martnet(capsys, "simulate", u.folder, "--paths", 2000, "--steps", 32)[1]
    assert float(said.split("mean cost")[1].split()[0]) == pytest.approx(float(u([0.0])), abs=0.04)
    assert "an upper bound" in said


@SLOW
def test_an_investors_controls_are_mertons(capsys):
    words = ["problem.coordinates.y=2", "problem.controls.risk.size=2"]
    spec = read_problem(locate("investor10d"))
    for key, values in spec["parameters"].items():
        spec["parameters"][key] = values[:2]
        words.append(f"problem.parameters.{key}={values[:2]}")
    words += ["problem.region.low=[0.5,0.1,0.1]", "problem.region.high=[1.5,0.5,0.5]"]
    u = solve("investor10d", [*words, "trainer.steps=500", *SHAPED_ALONE])
    x = np.random.default_rng(0).uniform([0.5, 0.1, 0.1], [1.5, 0.5, 0.5], (100, 3))
    assert is_honest(u.summary, error_of(u, x, markets.investor(spec, x)), 2e-4)
    best = 2 * np.array(spec["parameters"]["price"]) * x[:, 1:]
    np.testing.assert_allclose(u.control(x)["risk"], best, rtol=1e-2)
    said = martnet(capsys, "simulate", u.folder, "--paths", 500, "--steps", 32)[1]
    value, cost = (float(said.split(word)[1].split()[0]) for word in ("  u ", "mean cost"))
    assert cost == pytest.approx(value, rel=0.02) and "a lower bound" in said


@SLOW
def test_hestons_call_agrees_with_quantlib():
    spec = read_problem(locate("heston2d"))
    u = solve("heston2d", ["trainer.steps=800", *SHAPED_ALONE])
    x = np.random.default_rng(0).uniform([0.8, 0.01], [1.2, 0.09], (300, 2))
    exact = markets.heston(spec, x)
    np.testing.assert_allclose(quantlib.heston(spec, x[:4], 3), exact[:4], atol=5e-5)
    assert is_honest(u.summary, error_of(u, x, exact), 2e-3)


@SLOW
def test_the_estimate_on_a_line_counts_what_the_models_controls_lose(capsys):
    spec, x = read_problem(locate("uncertain_spread1d")), np.linspace(80, 120, 200)[:, None]
    u = solve("uncertain_spread1d", ["trainer.steps=400", *SHAPED_ALONE])
    error = error_of(u, x, markets.uncertain_spread(spec, x))
    assert u.summary["error_estimate"] == pytest.approx(error, rel=0.1)
    assert martnet(capsys, "export", u.folder, "-o", "m.onnx")[0] == 0


@SLOW
def test_a_bar_follows_its_log(capsys):
    u, x = solve("logged_bar1d", ["trainer.steps=400", *SHAPED_ALONE]), np.linspace(0, 0.1, 50)
    exact = on_line.logged_bar(read_problem(locate("logged_bar1d")), x[:, None])
    assert is_honest(u.summary, error_of(u, x[:, None], exact), 1e-4)
    assert martnet(capsys, "export", u.folder, "-o", "m.onnx")[0] == 0


@SLOW
def test_a_kink_that_gets_its_noise_through_the_drift_is_smoothed():
    given = {
        "coordinates": ["q", "p"], "domain": {"shape": "space"}, "time": {"end": 1},
        "parameters": {"m": "q + p*(1 - t)", "s": "sqrt((1 - t)^3/3 + 1e-30)"},
        "equation": "u_t + p*u_q + u_pp/2 = 0", "terminal": "q > 0", "region": BOX,
        "exact": "(1 + erf(m/s/sqrt(2)))/2",
    }  # fmt: skip
    assert summary_of(given, "trainer.steps=200", *SHAPED_ALONE)["errors"]["rel_l2"] < 1e-4


@SLOW
def test_kramers_density_has_both_wells_whatever_their_depths():
    changes = ["heat=0.3", "tilt=0.1", "friction=0.5", "total=1"]
    words = [f"problem.parameters.{own}" for own in changes]
    u = solve(
        "kramers2d", [*words, "problem.exact=null", "trainer.steps=0", "trainer.figures=false"]
    )
    q, p = np.meshgrid(*[np.linspace(-3, 3, 121)] * 2)
    exact = np.exp(-(p**2 / 2 + q**4 / 4 - q**2 / 2 + 0.1 * q) / 0.3)
    error = error_of(u, np.stack([q, p], -1), exact / exact.sum() / 0.05**2)
    assert error < 3e-4 and error < 3 * u.summary["error_estimate"] < 1e-3
