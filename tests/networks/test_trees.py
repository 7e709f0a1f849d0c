"""A model is one tree, whatever its leaves."""

import json

import pytest
import torch

from martnet_cli import load, solve
from martnet_cli.base.team import Team
from martnet_cli.cli.composing import compose_job
from martnet_cli.formulas.forest import restored_trees, stored_trees
from martnet_cli.formulas.syntax import written
from martnet_cli.methods.build import build_method
from martnet_cli.methods.conditional.form import shaped_description, steady_form
from martnet_cli.networks.affine import Affine
from martnet_cli.networks.ansatz import as_it_stands
from martnet_cli.networks.build import basis_entry, build_model
from martnet_cli.networks.features.corners import Corner
from martnet_cli.networks.features.formulas import Formulas
from martnet_cli.networks.model import kinds_in
from martnet_cli.networks.network import Network
from martnet_cli.training import run as runs
from martnet_cli.training.folder import RunFolder
from martnet_cli.training.summary import outline
from tests.helpers import (
    BOX,
    CPU,
    NOTCHED,
    built_in,
    by_autograd,
    martnet,
    of_kind,
    planned,
    problem,
    random,
    shaken,
    spec,
)

HOT_FACE = {
    "dim": 2, "domain": BOX, "boundary": [{"part": "x0_low", "condition": "u = 1"}, "u = 0"],
}  # fmt: skip


def test_equal_parts_of_trees_are_stored_once():
    trees = {"a": written("sin(x[0]) + sin(x[0])"), "b": written("2*sin(x[0])")}
    stored = json.loads(json.dumps(stored_trees(trees)))
    assert [op for op, _, _ in stored["nodes"]].count("sin") == 1
    again = restored_trees(stored)
    assert again["a"].args[0] is again["a"].args[1] is again["b"].args[1]


@pytest.fixture
def combined():
    """Small networks within the data's jump, and a linear basis with a peak and a corner."""
    made = problem(**HOT_FACE)
    description = shaped_description(planned(made))
    peak = Formulas.of([written("exp(-k*dot(x, x))")], {"k": [1, 10, 100]})
    corner = Corner.of({"center": [1.0, 1.0], "pole": [2.0, 2.0], "power": 0.5})
    description.add_network(basis_entry([peak, corner], 3, 2))
    model = shaken(build_model(made.domain, json.loads(json.dumps(description.spec())), random()))
    model.network.correct(random().normal(*model.network.correction.shape))
    x = made.region.uniform(9, random())
    return model, x, made.equation.generator(x)


def test_small_networks_and_a_linear_basis_share_a_tree(combined):
    model, x, generator = combined
    u, _, Lu = by_autograd(lambda y: model(y)[:, 0], x, generator)
    torch.testing.assert_close(as_it_stands(model, x, generator, None)[:2], (u, Lu))


@torch.no_grad()
def test_such_a_tree_is_linear_in_its_head(combined):
    model, x, generator = combined
    columns, L_columns, u, Lu = Affine(model).columns(x, generator, None, "all")
    change = random("change").normal(columns.shape[1], 1)
    model.network.correct(model.network.correction + change)
    expected = u + columns @ change[:, 0], Lu + L_columns @ change[:, 0]
    torch.testing.assert_close(as_it_stands(model, x, generator, None)[:2], expected)


@pytest.mark.parametrize("name", ["patches8d", "burgers1d", "bermudan1d", "conductor_family2d"])
def test_a_model_carries_no_idle_network(name):
    settings = compose_job([], own_problem=True).settings
    assert not build_method(built_in(name), settings, Team()).model.has(Network)


HEAT = {
    "dim": 1, "domain": BOX, "equation": "dt(u) = laplace(u)", "time": {"end": 0.1},
    "initial": "u = cos(pi*x[0]/2)",
}  # fmt: skip
SEPARATES = {"dim": 2, "domain": BOX, "equation": "laplace(u) = -lam*u", "eigenpairs": 2}


@pytest.mark.parametrize("changes", [HEAT, HOT_FACE, SEPARATES], ids=["time", "steady", "modes"])
def test_a_direct_solvers_answer_stands_beside_the_model_that_is_trained(
    changes, capsys, monkeypatch
):
    """It wins again after some steps, and those are not lost."""
    monkeypatch.setattr(runs, "assessed", lambda *given: outline(*given[:2], "finished", []))
    first = solve(spec(**changes), ["trainer.figures=false", "sampler.paths=1000"])
    store, x = RunFolder(first.folder).checkpoints, [[0.3, 0.05][: first.dim]]
    before = store.latest(CPU)
    assert before["step"] == 0
    assert martnet(capsys, "resume", first.folder, "trainer.steps=2", "trainer.tolerance=0")[0] == 0
    after = store.latest(CPU)
    assert (after["step"], after["spec"]) == (2, before["spec"])
    assert load(first.folder)(x) == pytest.approx(first(x), rel=1e-9)
    weights = (own["trained"]["model"] for own in (before, after))
    assert not all(map(torch.equal, *(own.values() for own in weights)))


def test_a_corner_a_peak_and_a_kink_are_followed_at_once():
    operator = "div(where(x[0] < -0.5, 1, 9)*grad(u)) + 1e3*exp(-sum((x + 0.2)^2)/1e-3)"
    made = of_kind("steady", operator, dim=2, domain=NOTCHED)
    assert kinds_in(steady_form(planned(made))) >= {"wedge", "peaks", "kink"}
