"""Problems with time, against closed forms that share no code with the solver."""

import math
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import special, stats

from martnet_cli import InputError, RunError, load, solve
from martnet_cli.evaluation.checks import check_problem
from tests.helpers import BOX, PLAIN, martnet, problem, same_weights, spec, summary_of

SPACE = {"domain": {"shape": "space"}, "boundary": None, "time": {"end": 1}}
HEAT = spec(dim=1, domain=BOX, time={"end": 0.5}, equation="dt(u) = laplace(u)", initial="u = 1")
PUT = spec(
    dim=1,
    **SPACE,
    equation="dt(u) + 0.05*x[0]*grad(u)[0] + 0.02*x[0]^2*laplace(u) = 0.05*u",
    terminal="u = max(1 - x[0], 0)",
    region={"shape": "box", "low": 0.8, "high": 1.2},
)
RICCATI = spec(
    **SPACE,
    equation="dt(u) + laplace(u) = dot(grad(u), grad(u))",
    terminal="u = dot(x, x)",
    region={"point": 0.5},
    exact="dot(x, x)/(5 - 4*t) + d/2*log(5 - 4*t)",
)
AT_ONCE = ["trainer.steps=0", "trainer.figures=false"]
SMALL = [*PLAIN, "network.widths=[16,8]", "trainer.figures=false", "trainer.tolerance=0"]


def black_scholes_put(x, left):
    d1 = (np.log(x) + 0.07 * left) / (0.2 * np.sqrt(left))
    return np.exp(-0.05 * left) * stats.norm.cdf(0.2 * np.sqrt(left) - d1) - x * stats.norm.cdf(-d1)


def binomial_american_put(steps=2000):
    up, growth = math.exp(0.2 / steps**0.5), math.exp(0.05 / steps)
    chance, value = (growth - 1 / up) / (up - 1 / up), np.zeros(steps + 2)
    for step in range(steps, -1, -1):
        held = (chance * value[1:] + (1 - chance) * value[:-1]) / growth
        value = np.maximum(held, 1 - up ** (2.0 * np.arange(step + 1) - step))
    return value[0]


@pytest.fixture(scope="module")
def put(tmp_path_factory):
    return solve(PUT, ["trainer.steps=0"], folder=tmp_path_factory.mktemp("put") / "run")


def test_an_option_over_its_region_and_time(put):
    x, t = np.linspace(0.8, 1.2, 41), np.array([[0.0], [0.5], [0.99]])
    np.testing.assert_allclose(put(x[:, None], t), black_scholes_put(x, 1 - t), atol=1e-4)
    np.testing.assert_allclose(put(x[:, None], 1), np.maximum(1 - x, 0), atol=1e-9)
    assert put.gradient([1.0]) == pytest.approx([-stats.norm.cdf(-0.35)], abs=5e-5)
    assert put.summary["error_estimate"] < 1e-4 and np.isnan(put([1.0], 1.1))


@pytest.mark.slow
def test_predict_verify_and_export_take_times(put, capsys):
    run, expected = put.folder, black_scholes_put(1.0, 0.5)
    for name, text, more in [
        ("named.csv", "x0,note,t\n1,a,0.5\n", []),
        ("unnamed.csv", "t;S\n0,5;1,0\n", []),
        ("plain.csv", "1.0\n", ["--time", 0.5]),
    ]:
        Path(name).write_text(text)
        output = martnet(capsys, "predict", run, name, "--gradient", *more)[1].split()
        assert output[0] == "u,du_dx0" and float(output[1].split(",")[0]) == pytest.approx(
            expected, 1e-3
        )
    assert "column t" in martnet(capsys, "predict", run, "named.csv", "--time", 0)[2]
    Path("far.csv").write_text("1.0\n9.0\n")
    assert "1 of 2 points lie beyond" in martnet(capsys, "predict", run, "far.csv")[2]
    Path("table.csv").write_text(f"t,S,price\n0.5,1.0,{2 * expected}\n")
    assert "rel_l2 5.00e-01" in martnet(capsys, "verify", run, "--against", "table.csv")[1]
    checked = martnet(capsys, "verify", run, "--points", "named.csv", "--paths", 64)[1].split()[1]
    assert float(checked.split(",")[1]) == pytest.approx(expected, 1e-3)
    assert martnet(capsys, "predict", run, "--grid", 5, "--time", 0.5, "-o", "u.vtu")[0] == 0
    assert martnet(capsys, "export", run, "-o", "m.pt2")[0] == 0
    exported = torch.export.load("m.pt2").module()(torch.tensor([[1, 0.5]] * 2).double())
    assert float(exported[0]) == pytest.approx(expected, 1e-3)


def numbers(output, label):
    return [
        float(word) for word in re.findall(r"-?\d[\d.e+-]*", output.split(label)[1].split("\n")[0])
    ]


@pytest.mark.slow
def test_an_american_put_is_bracketed(capsys):
    """Stopping only at 64 times makes the dual bound a little low."""
    words = ["trainer.steps=400", "trainer.figures=false"]
    solution = solve(PUT | {"obstacle": "u >= max(1 - x[0], 0)"}, words, folder="run")
    price, output = (
        binomial_american_put(),
        martnet(capsys, "simulate", "run", "--paths", 1000, "--steps", 64)[1],
    )
    (low, low_error), (high, _) = (
        numbers(output, "mean cost"),
        numbers(output, "dual bound"),
    )
    assert solution([1.0]) == pytest.approx(price, rel=2e-3)
    assert 0.95 * price < low < price + 3 * low_error and 0.997 * price < high < 1.05 * price


@pytest.mark.slow
def test_a_control_problem_and_the_cost_of_its_policy(capsys):
    found, exact = solve(RICCATI, AT_ONCE, folder="run").summary, 0.15 + 1.5 * math.log(5)
    assert abs(found["value"] - exact) < found["value_uncertainty"] < 1e-3
    output = martnet(capsys, "simulate", "run", "--paths", 1000)[1]
    assert (
        numbers(output, "mean cost  ")[0] == pytest.approx(exact, rel=0.02) and "an upper" in output
    )


@pytest.mark.slow
def test_mixed_conditions_and_coefficients_that_depend_on_time():
    given = HEAT | {
        "dim": 2,
        "time": {"start": 1, "end": 2},
        "equation": "(2 + x[0])*dt(u) = div((1 + t*x[1]^2)*grad(u)) + t*grad(u)[0] - u^3",
        "boundary": [{"part": "x0_low", "condition": "u = 0"}, "dn(u) + t*u = 0"],
        "exact": "sin(x[0] + t)*exp(x[1]/t)",
        "manufactured": True,
    }
    found = summary_of(given, *AT_ONCE)
    assert (
        found["errors"]["rel_l2"] < 6e-8
        and found["error_estimate"] < 6e-8
        and not found["warnings"]
    )


def test_a_torus():
    given = HEAT | {
        "domain": BOX | {"shape": "torus"},
        "boundary": None,
        "initial": "u = 1 + sin(pi*x[0])",
    }
    found = summary_of(given | {"exact": "1 + exp(-pi^2*t)*sin(pi*x[0])"}, *AT_ONCE)
    assert found["errors"]["rel_l2"] < 1e-9


@pytest.mark.parametrize(
    ("boundary", "most"),
    [("u = 0", 4e-4), ([{"part": "x0_low", "condition": "u = 0"}, "u = 0*x[0]"], 1.5e-2)],
)
@pytest.mark.slow
def test_the_estimate_where_the_ends_disagree_with_the_start(boundary, most):
    solution = solve(
        HEAT | {"boundary": boundary}, [*SMALL, "trainer.steps=400", "method.head_solve=false"]
    )
    x, k = np.linspace(-1, 1, 99)[:, None], np.pi * (np.arange(9) + 0.5)
    expected = (2 * np.sin(k) / k * np.cos(k * x) * np.exp(-k * k / 2)).sum(1)
    error = np.linalg.norm(solution(x) - expected) / np.linalg.norm(expected)
    assert error < most
    assert error / 3 < solution.summary["error_estimate"] < 3 * error


@pytest.mark.slow
def test_a_steered_run_resumes_exactly(capsys):
    words = [
        *SMALL,
        "method.head_solve=false",
        "optimizer.linear_decay=0",
        "sampler.refresh=4",
        "trainer.checkpoint_every=6",
    ]
    solve(RICCATI, [*words, "trainer.steps=9"], folder="whole")
    shutil.copytree("whole", "cut")
    for file in (Path("cut/summary.json"), max(Path("cut/checkpoints").iterdir())):
        file.unlink()
    assert martnet(capsys, "resume", "cut")[0] == 0 and same_weights("whole", "cut")


def test_a_blow_up_is_reported_as_that(capsys):
    given = spec(
        dim=1, **SPACE, equation="dt(u) = laplace(u) + u^2", initial="u = 2", region={"point": 0}
    )
    try:
        said = solve(given, [*SMALL, "trainer.steps=50"], folder="run").summary["warnings"][0]
    except RunError as error:
        said = str(error)
    assert re.search(r"blows up.* t = 0\.5", said)
    assert "no reading" in martnet(capsys, "simulate", "run")[1]


@pytest.mark.parametrize("method", ["deep_bsde", "fbsnn"])
@pytest.mark.slow
def test_the_rivals_solve_a_control_problem(method, capsys):
    given = RICCATI | {
        "dim": 2,
        "equation": "dt(u) + laplace(u) = 0.1*dot(grad(u), grad(u))",
        "exact": None,
    }
    # FBSNN flattens u to lessen the noise of Euler's steps, unless they are short.
    words = [f"method={method}", "network.widths=[32,32]", "trainer.figures=false"]
    words += {
        "deep_bsde": ["method.time_steps=10", "optimizer.lr=1e-2"],
        "fbsnn": ["method.time_steps=80", "method.batch=32", "optimizer=soap"],
    }[method]
    found = solve(given, [*words, "trainer.steps=200"], folder="run").summary
    assert found["value"] == pytest.approx(0.5 / 1.4 + 10 * math.log(1.4), rel=0.03)
    assert np.isnan(load("run")([0.5, 0.5], 0.5)) == (method == "deep_bsde")
    assert martnet(capsys, "resume", "run", "trainer.steps=201")[0] == 0
    with pytest.raises(InputError, match="in `space`"):
        solve(HEAT, [f"method={method}"])


def test_a_steady_problem_may_have_parameters_t_and_dt():
    given = spec(parameters={"t": 2, "dt": 3}, equation="laplace(u) = t*dt", exact="dot(x, x) - 1")
    assert all(finding.holds for finding in check_problem(problem(**given)))


@pytest.mark.parametrize(
    ("base", "changes", "message"),
    [
        (HEAT, {"equation": "dt(u) + laplace(u) = 0"}, "unstable direction"),
        (PUT, {"terminal": None, "initial": "u = 1"}, "unstable direction"),
        (HEAT, {"equation": "dt(u) = (0.3 - t)*laplace(u)"}, "not elliptic"),
        (PUT, {"equation": "dt(u) + x[0]*laplace(u) = 9*grad(u)[0]"}, "where paths go"),
        (HEAT, {"equation": "laplace(u) = 1"}, r"needs a term dt\(u\)"),
        (HEAT, {"equation": "u*dt(u) = laplace(u)"}, r"needs a term dt\(u\)"),
        (HEAT, {"terminal": "u = 0"}, "either `initial` or `terminal`"),
        (HEAT, {"time": None}, "belongs to a problem with `time`"),
        (HEAT, {"time": None, "initial": None}, "a problem with `time`"),
        (HEAT, {"time": {"end": 0}}, "later than `start`"),
        (HEAT, {"region": {"point": 3}}, "not inside the domain"),
        (
            HEAT,
            {"boundary": [{"where": "t > 0.2", "condition": "u = 0"}, "dn(u) = 0"]},
            "not its kind",
        ),
        (PUT, {"region": None}, "say where the answer is wanted"),
        (PUT, {"obstacle": "u >= 1"}, "wrong side"),
        (PUT, {"obstacle": "2*u >= 0"}, "write it as u >="),
    ],
)
def test_refusals(base, changes, message):
    with pytest.raises(InputError, match=message):
        check_problem(problem(**base | changes))


@pytest.mark.slow
def test_a_front_that_has_nearly_left_the_region():
    """The error is in a thousandth of the region, where the estimate has to look."""
    given = spec(
        dim=10,
        **SPACE,
        parameters={"z": "sum(x)/sqrt(d)"},
        equation="dt(u) = laplace(u) + 6*u*(1 - u)",
        initial="u = (1 + exp(z))^-2",
        region={"shape": "box", "low": -2, "high": 2},
        exact="(1 + exp(z - 5*t))^-2",
    )
    found = summary_of(given, *AT_ONCE)
    assert found["errors"]["rel_l2"] < min(5e-4, 5 * found["error_estimate"])


@pytest.mark.slow
def test_burgers_equation_on_a_ring():
    """By Cole and Hopf, u = c - 2 nu phi_x/phi at x - c t, where phi solves the heat equation."""
    given = spec(dim=1, domain={"shape": "torus", "low": -1, "high": 1}, boundary=None)
    given |= {"time": {"end": 0.6}, "initial": "u = 0.5 + sin(pi*x[0])"}
    u = solve(
        given | {"equation": "dt(u) + u*grad(u)[0] = 0.05*laplace(u)"},
        [*AT_ONCE, "trainer.steps=500"],
    )
    x, n = np.linspace(-1, 1, 101), np.arange(1, 60)[:, None]
    terms = 2 * special.iv(n, 1 / (0.1 * np.pi)) * np.exp(-0.05 * 0.6 * (n * np.pi) ** 2)
    angles = n * np.pi * (x - 0.3)
    phi = special.iv(0, 1 / (0.1 * np.pi)) + (terms * np.cos(angles)).sum(0)
    exact = 0.5 + 0.1 * (terms * n * np.pi * np.sin(angles)).sum(0) / phi
    error = np.linalg.norm(u(x[:, None]) - exact) / np.linalg.norm(exact)
    assert error < min(1e-4, 3 * u.summary["error_estimate"])
    np.testing.assert_allclose(*u.gradient([[-1 + 1e-9], [1 - 1e-9]]), atol=1e-6)
