import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from martnet_cli import InputError, load, solve
from martnet_cli.methods.eigen import sparse_grid
from tests.families import SPACE, WELL, between
from tests.helpers import BOX, martnet, summary, summary_of

W = np.array([1.0, 1.13, 1.6, 1.97])
QUICK = ["method.walkers=512", "network.degree=8"]


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return solve(WELL, QUICK, folder=tmp_path_factory.mktemp("runs") / "well").folder


def test_the_level_and_its_state_follow_the_parameter(run):
    u = load(run)
    np.testing.assert_allclose(u.eigenvalues_at(w=W)[:, 0], W**0.5, rtol=1e-5)
    np.testing.assert_allclose(u([0.8], w=W), np.exp(-0.32 * W**0.5), rtol=1e-3)
    assert u.eigenvalues == pytest.approx([1.5**0.5])
    assert (u.summary["stopped_by"], u.summary["warnings"]) == ("tolerance", [])
    assert 0.5 < u.summary["error_estimate"] / u.summary["errors"]["eigenvalue_rel"][0] < 2


def test_the_commands_give_the_level_and_integrate_the_state(run, capsys):
    Path("x.csv").write_text("x0,w\n0,1.21\n")
    assert martnet(capsys, "predict", run, "x.csv", "-o", "u.csv")[0] == 0
    assert np.genfromtxt("u.csv", delimiter=",", names=True)["lam"] == pytest.approx(1.1, 1e-5)
    assert martnet(capsys, "integrate", run, "u^2", "--set", "w=1.21", "-o", "i.json")[0] == 0
    value = json.loads(Path("i.json").read_text())["value"]
    assert value == pytest.approx((np.pi / 1.1) ** 0.5, 2e-3)
    with pytest.raises(InputError, match="cannot be fitted"):
        load(run).fit([[0.0], [1.0]], [1.0, 0.5])


def test_a_resumed_run_solves_the_same_members(capsys):
    words = [*QUICK, "trainer.figures=false"]
    whole = solve(WELL, [*words, "trainer.steps=200"])
    shutil.move(solve(WELL, [*words, "trainer.steps=100"], folder="short").folder, "run")
    assert summary("run")["verdict"] == "poor"
    assert martnet(capsys, "resume", "run", "trainer.steps=200")[0] == 0
    np.testing.assert_array_equal(load("run")([0.4], w=W), whole([0.4], w=W))
    assert summary("run")["error_estimate"] == whole.summary["error_estimate"]


def test_a_member_that_is_refused_is_named():
    with pytest.raises(InputError, match="That is with w = "):
        solve(WELL | {"parameters": {"w": between(-1, 2)}, "exact": None}, QUICK)


def test_the_grid_grows_along_the_range_that_matters():
    surpluses = {}
    while len(surpluses) < 12:
        node = sparse_grid.next_node(surpluses) if surpluses else (0, 0)
        surpluses[node] = sparse_grid.counted(node, 0.3 ** node[0] * 1e-6 ** node[1], surpluses)
    assert {(10, 0), (0, 1)} <= surpluses.keys()


@pytest.mark.slow
def test_states_that_share_a_level_are_joined_smoothly():
    square = {"dim": 2, "domain": BOX, "parameters": {"c": between(0, 3)}, "eigenpairs": 3}
    square |= {"equation": "-laplace(u) + c*dot(x, x)*u = lam*u", "boundary": "u = 0"}
    found = summary_of(square)
    assert found["error_estimate"] < 1e-5
    assert max(found["state_error_estimates"]) < 1e-2


@pytest.mark.slow
def test_levels_that_cross_are_warned_of():
    given = {"dim": 2, "domain": SPACE, "parameters": {"w": between(0.6, 1.7)}, "eigenpairs": 2}
    given |= {"equation": "-laplace(u) + (x[0]^2 + w^2*x[1]^2)*u = lam*u"}
    found = summary_of(
        given | {"exact_eigenvalues": ["1 + w", "1 + w + 2*min(1, w)"]}, "trainer.steps=1200"
    )
    assert "Levels that cross" in found["warnings"][0]
    assert found["errors"]["eigenvalue_rel"][0] < 1e-6
    assert 0.5 < found["error_estimate"] / found["errors"]["eigenvalue_rel"][1] < 2


@pytest.mark.slow
@pytest.mark.parametrize("file", ["m.onnx", "m.pt2"])
def test_it_is_exported(run, capsys, file):
    status, _, errors = martnet(capsys, "export", run, "-o", file)
    assert (status, Path(file).exists()) == (0, True), errors
