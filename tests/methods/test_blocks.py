"""Problems in blocks: members that are solved on a grid, and the network that joins them."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch

from benchmarks.references.conductor import Plate
from martnet_cli import solve
from martnet_cli.methods.reduced.banded import solve_banded
from martnet_cli.methods.reduced.form import reduced_form
from martnet_cli.methods.reduced.grid import Grid
from martnet_cli.networks.ansatz import as_it_stands
from martnet_cli.networks.build import build_model
from martnet_cli.networks.reduced import ReducedBasis
from martnet_cli.problem.files import locate, read_problem
from martnet_cli.structure.blocks import Blocks
from martnet_cli.structure.samples import ProblemSamples
from tests.families import FAMILIES, UNIT, between
from tests.helpers import (
    BALL,
    NOTCHED,
    by_autograd,
    martnet,
    planned,
    problem,
    random,
    same_weights,
    shaken,
)

PLANE = {"dim": 2, "coordinates": ["x", "y"], "domain": UNIT, "parameters": {"k": between(1, 3)}}
ACROSS = [
    {"part": "x_low", "condition": "u = 0"},
    {"part": "x_high", "condition": "u = 1"},
    {"condition": "dn(u) = 0"},
]
MIXED = [{"part": "x_low", "condition": "u = 0"}, {"condition": "dn(u) + k*u = 0"}]
SMOOTH = {"manufactured": True, "exact": "sin(k*x + y)*exp(y)"}
MEMBERS = {
    "layers": {
        "equation": "div(where(x < 0.3, k, 1)*grad(u)) = 0",
        "boundary": ACROSS,
        "exact": "where(x < 0.3, x/k, 0.3/k + x - 0.3)/(0.3/k + 0.7)",
    },
    "a thin coat, and walls that are told by equality": {
        "equation": "div(where(x < 1e-5, 1e-5, 1)*grad(u)) = 0",
        "boundary": [
            {"where": "x == 0", "condition": "u = 0"},
            {"where": "x == 1", "condition": "u = k"},
            {"condition": "dn(u) = 0"},
        ],
        "exact": "k*(1e5*min(x, 1e-5) + max(x - 1e-5, 0))/(2 - 1e-5)",
    },
    "a jump outside the div": {
        "equation": "where(x < 0.5, 10*k, 1)*laplace(u) = 2",
        "boundary": ACROSS,
        "exact": "(x^2 - x)/(10*k) + (1 - 1/(10*k))*(max(x - 0.5, 0)^2 - x/4) + x",
    },
    "a matrix and a drift": SMOOTH
    | {"equation": "(1 + x)*u_xx + u_xy + k*u_yy + y*u_x - u = 0", "boundary": MIXED},
    "a matrix in a div": SMOOTH
    | {"equation": "div([[k, x/2], [x/2, 1]] @ grad(u)) = 0", "boundary": MIXED},
    "a notch": SMOOTH | {"domain": NOTCHED, "equation": "laplace(u) = 0", "boundary": MIXED},
    "far from the origin": SMOOTH
    | {
        "domain": {"shape": "box", "low": [1000, 0], "high": [1001, 0.01]},
        "equation": "laplace(u) = 0",
        "boundary": "u = 0",
    },
}
WALL = {
    "coordinates": ["x"],
    "domain": UNIT,
    "parameters": {"k": between(0.2, 5, size=2)},
    "equation": "div(where(x < 0.4, k[0], k[1])*grad(u)) = 0",
    "boundary": [{"part": "x_low", "condition": "u = 0"}, {"condition": "k[1]*dn(u) = 1"}],
    "exact": "min(x, 0.4)/k[0] + max(x - 0.4, 0)/k[1]",
}


def plane(**changes):
    return problem(**PLANE | changes)


@pytest.fixture(scope="module")
def wall(tmp_path_factory):
    return solve(WALL, folder=tmp_path_factory.mktemp("runs") / "wall")


@pytest.mark.parametrize("size", [5, 64, 200])
def test_a_banded_solve_agrees_with_a_dense_one(size):
    below, diagonals = torch.tensor([-70, -1, 0, 3]), random("band").normal(4, size)
    diagonals[2] += 8
    rows = below[:, None] + torch.arange(size)
    diagonals *= (rows >= 0) & (rows < size)
    dense = torch.zeros(size, size).double().scatter_add(0, rows.clamp(0, size - 1), diagonals)
    right = random("right").normal(size)
    torch.testing.assert_close(dense @ solve_banded(diagonals, below, right), right)


@pytest.mark.parametrize("name", MEMBERS)
def test_the_grid_solves_a_member(name):
    made = plane(**MEMBERS[name])
    grid = Grid(made, Blocks(ProblemSamples(made)).knots)
    u = grid.values(grid.solve(made.domain.center[2:])).flatten()[grid.inner]
    torch.testing.assert_close(u, made.exact.scalar(grid.x[grid.inner]), rtol=0, atol=1e-7)


@pytest.mark.parametrize(
    "changes",
    [
        {"domain": BALL},
        {"equation": "laplace(u) = k*u^3 + 1"},
        {"equation": "div(where(x + y < 1, k, 1)*grad(u)) = 1"},
        {"equation": "laplace(u) + 1000*k*u_x = 1"},
        {"parameters": {"k": 2}, "equation": "div(where(x < 0.3, k, 1)*grad(u)) = 1"},
    ],
)
def test_other_problems_are_left_to_the_network(changes):
    assert not planned(plane(**{"equation": "laplace(u) = k"} | changes)).followed(Blocks)


@pytest.mark.parametrize("setting", ["network.blocks=false", "network.gates=false"])
def test_a_setting_turns_it_off_and_check_says_so(setting):
    made = plane(equation="laplace(u) = k")
    assert len(planned(made).lines()) == 1
    assert f"Not followed with {setting}" in planned(made, setting).lines()[0]


@pytest.mark.slow
def test_blocks_that_meet_agree_with_finite_elements():
    spec, rng = read_problem(locate("conductor_family2d")), np.random.default_rng(0)
    x, k = rng.uniform(size=(200, 2)), rng.uniform(0.5, 2, 16)
    spec["parameters"]["k"] = k.tolist()
    words = ["trainer.figures=false", "trainer.tolerance=0", "trainer.steps=2"]
    u, expected = solve(spec, words), Plate(spec, x)(k)
    assert np.linalg.norm(u(x) - expected) < 3e-5 * np.linalg.norm(expected)
    assert u.summary["error_estimate"] < 3e-5


@pytest.mark.slow
def test_a_checkerboard_conducts_as_it_should(capsys):
    """By Dykhne's duality, its conductance is the root of the product of the two."""
    board = {"equation": "div(where((x > 0.5) == (y > 0.5), 9, 1)*grad(u)) = 0"}
    u = solve(PLANE | board | {"parameters": {}, "boundary": ACROSS}, ["trainer.figures=false"])
    words = ["where(y > 0.5, 9, 1)*dn(u)", "--on", "x_high", "-o", "flux.json"]
    assert martnet(capsys, "integrate", u.folder, *words)[0] == 0
    found = json.loads(Path("flux.json").read_text())
    assert abs(found["value"] - 3) < found["uncertainty"] < 1e-3


def test_the_estimate_holds_over_the_ranges(wall):
    found = wall.summary
    assert found["errors"]["rel_l2"] < 1e-5
    assert 0.5 < found["error_estimate"] / found["errors"]["rel_l2"] < 2
    assert found["worst_corner_error"] > found["error_estimate"]


def test_a_fit_counts_the_error_against_a_finer_grid(wall):
    x = np.linspace(0.1, 1, 10)
    found = wall.fit(x[:, None], x.clip(max=0.4) / 0.5 + (x - 0.4).clip(0) / 3, sigma=1e-12)
    misses = np.abs(np.array([*found.parameters.values()]) - [0.5, 3])
    assert (misses < 2 * np.array([*found.standard_errors.values()])).all()
    assert 1e-12 < found.own_error < 1e-4


def test_the_image_agrees_with_autograd():
    made = plane(**MEMBERS["a matrix and a drift"])
    model = shaken(build_model(made.domain, reduced_form(planned(made)), random("weights")))
    table = model.the(ReducedBasis).table
    table.copy_(random("table").normal(*table.shape))
    x = made.region.uniform(32, random("x"))
    generator = made.equation.generator(x)
    u, _, image = by_autograd(lambda y: model(y)[:, 0], x, generator)
    torch.testing.assert_close(as_it_stands(model, x, generator, None)[:2], (u, image))


def test_a_narrow_peak_that_moves_is_warned_of():
    rod = {"dim": 1, "domain": UNIT, "parameters": {"a": between(0.2, 0.8)}, "boundary": "u = 0"}
    rod["equation"] = "laplace(u) = -1 - 1e6*exp(-((x[0] - a)/1e-6)^2)"
    found = solve(rod, ["trainer.steps=0", "trainer.figures=false"]).summary
    assert any("cannot move with the parameters" in own for own in found["warnings"]), found


@pytest.mark.slow
def test_a_resumed_run_equals_a_whole_one(capsys):
    words = ["trainer.figures=false", "trainer.tolerance=0", "trainer.checkpoint_every=5"]
    whole = solve(FAMILIES["rate"], [*words, "trainer.steps=10"], folder="whole").folder
    part = solve(FAMILIES["rate"], [*words, "trainer.steps=10"], folder="part").folder
    max((part / "checkpoints").iterdir()).unlink()
    (part / "summary.json").unlink()
    assert martnet(capsys, "resume", part)[0] == 0
    assert same_weights(whole, part)


@pytest.mark.slow
def test_sixteen_conductivities_are_learned():
    spec, rng = read_problem(locate("conductor_family2d")), np.random.default_rng(0)
    u = solve(spec, ["trainer.steps=1500", "trainer.figures=false"])
    x, k = rng.uniform(size=(200, 2)), rng.uniform(0.5, 2, (40, 16))
    expected = np.array(list(map(Plate(spec, x, 8), k)))
    error = np.linalg.norm(u(x, k=k[:, None]) - expected) / np.linalg.norm(expected)
    assert error < 1e-2
    assert 0.5 < u.summary["error_estimate"] / error < 2
