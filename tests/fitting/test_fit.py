import json
from pathlib import Path

import numpy as np
import pytest

from martnet_cli import InputError, load, solve
from tests.families import FAMILIES, between
from tests.helpers import BOX, PLAIN, martnet

X = np.linspace(-0.95, 0.95, 30)
SIGMA = 1e-3
BENT = {
    "dim": 1,
    "domain": BOX,
    "equation": "laplace(u) = -2*a*b - 6*c^2*x[0]",
    "boundary": "u = 0",
}
BENT["parameters"] = {"a": between(0.5, 2), "b": between(0.5, 2), "c": between(-1, 2)}


def measured(product=1.2, c=1.5, seed=0):
    noise = np.random.default_rng(seed).normal(0, SIGMA, len(X))
    return (product + c**2 * X) * (1 - X**2) + noise


@pytest.fixture(scope="module")
def u(tmp_path_factory):
    words = ["network.degree=6", "trainer.figures=false", *PLAIN]
    return solve(BENT, words, folder=tmp_path_factory.mktemp("runs") / "bent")


@pytest.mark.parametrize("sigma", [SIGMA, None])
def test_the_standard_errors_are_those_of_least_squares(u, sigma):
    found = u.fit(X[:, None], measured(), sigma=sigma, b=1)
    design = np.column_stack([1 - X**2, 3 * X * (1 - X**2)])
    expected = SIGMA * np.linalg.inv(design.T @ design).diagonal() ** 0.5
    errors = np.array([*found.standard_errors.values()])
    np.testing.assert_allclose(errors, expected, rtol=0.01 if sigma else 0.3)
    assert (np.abs([*found.parameters.values()] - np.array([1.2, 1.5])) < 3 * errors).all()
    assert found.warnings == []


@pytest.mark.parametrize(
    ("values", "given", "warning"),
    [
        (measured(), {}, "cannot tell a and b apart"),
        (measured(2.001), {"b": 1}, "a is at the high end"),
        (measured() + 0.01 * np.cos(9 * X), {"b": 1, "sigma": SIGMA}, "times sigma"),
        (measured() + 0.01 * np.cos(5 * X), {"b": 1}, "follow a pattern"),
        (measured(c=0.7), {"b": 1}, "Another minimum"),
    ],
    ids=["tangled", "end", "large", "pattern", "two"],
)
def test_it_says_what_speaks_against_a_fit(u, values, given, warning):
    found = u.fit(X[:, None], values, **given).warnings
    assert any(warning in own for own in found), found


def test_the_solutions_own_error_is_measured_at_the_rows():
    given = FAMILIES["point"] | {"dim": 1, "region": BOX}
    rough = solve(given, ["trainer.steps=0", "network.degree=3", "network.shaped=false"])
    values = np.exp(-1.3) * np.cos(X)
    found = rough.fit(X[:, None], values, sigma=1e-6)
    (k,) = found.parameters.values()
    error = np.sqrt(np.mean((rough(X[:, None], k=k) - np.exp(-k) * np.cos(X)) ** 2))
    assert 0.5 < found.own_error / error < 2
    assert 1e-4 < abs(k - 1.3) < 2 * found.standard_errors["k"]


def test_the_command_writes_the_values_and_a_figure(u, capsys):
    b = 1 + np.arange(len(X)) % 2 / 2
    rows = np.column_stack([measured(1.2 * b), 0 * X + SIGMA, b, X])
    np.savetxt("data.csv", rows, delimiter=";", header="u;sigma;b;x0", comments="")
    status, output, errors = martnet(capsys, "fit", u.folder, "data.csv", "-o", "fit.json")
    assert (status, "Warning" in output) == (0, False), output + errors
    found = json.loads(Path("fit.json").read_text())
    assert found["parameters"] == pytest.approx({"a": 1.2, "c": 1.5}, abs=1e-3)
    assert found["standard_errors"].keys() == {"a", "c"}
    assert Path("fit.png").exists()


@pytest.mark.parametrize(
    ("points", "given", "message"),
    [
        (X, {"a": 1, "b": 1, "c": 1}, "nothing to fit"),
        (X, {"sigma": 0}, "deviation above 0"),
        (X + 5, {}, "no measurement"),
        (X[:3], {}, "cannot give 3 parameter"),
    ],
)
def test_what_cannot_be_fitted_is_refused(u, points, given, message):
    with pytest.raises(InputError, match=message):
        u.fit(points[:, None], measured()[: len(points)], **given)


def test_a_run_without_ranges_is_refused(sine_run):
    with pytest.raises(InputError, match="no parameter with a range"):
        load(sine_run).fit([[0.1, 0.2]], [1.0])


@pytest.mark.slow
def test_two_standard_errors_hold_the_truth_when_the_model_is_worse_than_the_data():
    rough = solve(FAMILIES["rate"], ["trainer.steps=0", "network.degree=4", "network.gates=false"])
    assert rough.summary["errors"]["rel_l2"] > 1e-3
    held = 0
    for seed in range(100):
        rng = np.random.default_rng(seed)
        k = rng.uniform(1.1, 2.9)
        values = np.cosh(k * X) / np.cosh(k) + rng.normal(0, 1e-4, len(X))
        found = rough.fit(X[:, None], values, sigma=1e-4, seed=seed)
        held += abs(found.parameters["k"] - k) < 2 * found.standard_errors["k"]
    assert held >= 90
