"""One run for all values of some parameters, and the commands that then take those."""

import json
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import torch

from martnet_cli import InputError, load, solve
from martnet_cli.problem.files import locate, read_problem
from martnet_cli.problem.problem import Problem
from martnet_cli.structure.shaping.ahead import mean_place
from martnet_cli.structure.shaping.draft import Draft
from tests.families import FAMILIES, SPACE, between
from tests.helpers import CPU, TINY, UNTRAINED, martnet, method, planned, summary_of

SLOW = pytest.mark.slow
X = np.array([[-0.5], [0.2], [0.9]])


def exact(x, k):
    return np.cosh(k * x) / np.cosh(k)


@pytest.fixture(scope="module", params=["network.blocks=true", "network.blocks=false"])
def run(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp("runs") / "rate"
    return solve(FAMILIES["rate"], [request.param], folder=folder).folder


def with_a_range(name):
    given = read_problem(locate(name))
    return given | {"parameters": given.get("parameters", {}) | {"unused": between(30, 90)}}


def columns(capsys, *words):
    status, output, errors = martnet(capsys, *words)
    assert status == 0, errors
    return np.genfromtxt(output.splitlines(), delimiter=",", names=True)


@SLOW
@pytest.mark.parametrize("name", FAMILIES)
def test_the_estimate_holds_over_the_ranges(name):
    steps = 250 if name == "control" else 100
    found = summary_of(FAMILIES[name], f"trainer.steps={steps}", "network.blocks=false")
    error = found["errors"]["rel_l2"]
    assert error < 2e-2
    assert error < 1e-9 or 0.5 < found["error_estimate"] / error < 2


@SLOW
def test_exercise_dates_follow_a_range():
    put = {"dim": 1, "domain": SPACE, "time": {"end": 1}, "terminal": "u = max(-x[0], 0)"}
    put |= {"equation": "u_t + s^2/2*laplace(u) = 0", "parameters": {"s": between(0.5, 1)}}
    put |= {"obstacle": {"condition": "u >= max(-x[0], 0)", "at": [0.5]}}
    u = solve(put | {"region": {"shape": "box", "low": -1, "high": 1}}, ["trainer.steps=400"])
    s = np.array([0.5, 0.7, 1])
    np.testing.assert_allclose(u([0.0], s=s), s / np.sqrt(2 * np.pi), rtol=5e-3)


def test_the_worst_corner_is_where_the_solution_is_steepest():
    steep = FAMILIES["rate"] | {"parameters": {"k": between(1, 6)}}
    found = summary_of(steep, "trainer.steps=0", "network.degree=5", "network.gates=false")
    assert found["worst_corner"] == {"k": 6}
    assert found["worst_corner_error"] > found["error_estimate"] > 1e-4


def test_python_takes_the_parameters_by_name(run):
    u, k = load(run), np.array([[1.0], [2.5]])
    assert (u.dim, u.coordinates, u.ranges) == (1, ["x0"], {"k": (1, 3)})
    np.testing.assert_allclose(u(X, k=k), exact(X[:, 0], k), rtol=1e-7)
    np.testing.assert_allclose(u.gradient(X, k=2), 2 * np.sinh(2 * X) / np.cosh(2), rtol=1e-6)
    np.testing.assert_allclose(u.refine(X, k=2, tolerance=1e-4)[0], exact(X[:, 0], 2), rtol=1e-6)
    k = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    u(torch.zeros(1), k=k).backward()
    assert float(k.grad) == pytest.approx(-np.tanh(2) / np.cosh(2), 1e-6)
    assert (run / "figures/parameters.png").exists()


def test_python_names_a_missing_or_unknown_parameter(run):
    with pytest.raises(InputError, match="k: each parameter with a range needs a value"):
        load(run)(X)
    with pytest.raises(InputError, match="'kk' is no parameter"):
        load(run)(X, kk=2)


def test_predict_takes_a_column_or_one_value(run, capsys):
    Path("both.csv").write_text("k,x0\n1.5,0.2\n3,-0.4\n")
    found = columns(capsys, "predict", run, "both.csv", "--gradient")
    x, k = np.array([0.2, -0.4]), np.array([1.5, 3])
    np.testing.assert_allclose(found["u"], exact(x, k), rtol=1e-7)
    slope = (exact(x, k + 1e-5) - exact(x, k - 1e-5)) / 2e-5
    np.testing.assert_allclose(found["du_dk"], slope, rtol=1e-5)
    Path("x.csv").write_text("x0\n0.2\n-0.4\n")
    found = columns(capsys, "predict", run, "x.csv", "--set", "k=2", "--refine", "1e-4")
    np.testing.assert_allclose(found["u"], exact(x, 2), rtol=1e-6)
    found = columns(capsys, "predict", run, "--grid", 3, "--axes", "x0,k")
    np.testing.assert_allclose(found["u"], exact(found["x0"], found["k"]), rtol=1e-7)


@pytest.mark.parametrize(
    ("table", "words", "message"),
    [
        ("x0\n0.2\n", [], "--set"),
        ("x0,k\n0.2,2\n", ["--set", "k=2"], "has a column k"),
        ("x0\n0.2\n", ["--set", "k"], "NAME=NUMBER"),
        ("x0\n0.2\n", ["--set", "k=nan"], "finite"),
        ("x0\n0.2\n", ["--set", "q=2"], "no parameter"),
    ],
)
def test_predict_refuses_unclear_parameters(run, capsys, table, words, message):
    Path("x.csv").write_text(table)
    status, _, errors = martnet(capsys, "predict", run, "x.csv", *words)
    assert (status, message in errors) == (2, True), errors


def test_a_value_outside_its_range_is_warned_of(run, capsys):
    Path("x.csv").write_text("x0,k\n0.2,3\n0.2,3.2\n")
    assert "1 of 2 points have k outside its range" in martnet(capsys, "predict", run, "x.csv")[2]


@pytest.mark.parametrize(
    ("words", "expected"), [(["u"], np.tanh(2)), (["dn(u)", "--on", "x0_high"], 2 * np.tanh(2))]
)
def test_integrate_is_for_one_member(run, capsys, words, expected):
    assert martnet(capsys, "integrate", run, *words, "--set", "k=2", "-o", "i.json")[0] == 0
    assert json.loads(Path("i.json").read_text())["value"] == pytest.approx(expected, 1e-4)


def test_verify_compares_with_a_table_of_many_members(run, capsys):
    Path("t.csv").write_text(f"x0,k,u\n0.3,1.2,{exact(0.3, 1.2)}\n-0.6,2.9,{exact(0.6, 2.9)}\n")
    assert float(martnet(capsys, "verify", run, "--against", "t.csv")[1].split()[1]) < 1e-7


@SLOW
def test_an_export_has_a_column_for_each_parameter(run, capsys):
    assert martnet(capsys, "export", run, "-o", "m.onnx")[0] == 0
    session = onnxruntime.InferenceSession("m.onnx")
    assert session.get_modelmeta().custom_metadata_map["columns"] == "x0,k"
    assert session.run(None, {"x": np.array([[0.3, 2.0]])})[0] == pytest.approx(exact(0.3, 2))


@pytest.mark.parametrize(
    "name",
    [
        "cooled_plate2d",
        "committor_mueller2d",
        *(pytest.param(own, marks=SLOW) for own in ("kirkwood3d", "hemisphere10d", "cylinder3d")),
        *(pytest.param(own, marks=SLOW) for own in ("heat_layers2d", "flash4d", "american_put10d")),
    ],
)
def test_a_problem_with_structures_takes_a_step_with_a_range(name):
    made = method(Problem(with_a_range(name), CPU), *TINY)
    assert np.isfinite(made.review(0, last=False))
    assert all(term.value.isfinite() for term in made.backward(0).values())


@SLOW
def test_a_narrow_peak_that_is_missed_is_warned_of():
    found = summary_of(with_a_range("flash4d"), *UNTRAINED)
    assert any("has a peak" in own for own in found["warnings"]), found


def test_a_width_follows_a_variance_to_its_mean():
    made = Problem(read_problem(locate("heston_family2d")), CPU)
    samples = planned(made).samples
    draft = Draft(made, samples.states, [])
    price, v, kappa, theta = samples.states.T[:4]
    rate = kappa * made.horizon.left(samples.states)
    found = draft.values(mean_place(draft, samples.timing.levelled))
    assert found[:, 0].equal(price)
    way = (theta - v) * (1 + torch.expm1(-rate) / rate)
    torch.testing.assert_close(found[:, 1] - v, way, rtol=0.011, atol=1e-12)
