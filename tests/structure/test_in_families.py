"""A structure that all the members of a family have is followed in the family."""

import json
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import torch

from martnet_cli import solve
from martnet_cli.methods.common.review import EARLY_STEP
from martnet_cli.networks.features.separated import Separated
from martnet_cli.networks.model import kinds_in
from martnet_cli.reporting.export import export_model
from martnet_cli.structure.diffusion_scaling import diffusion_scaling_at
from martnet_cli.structure.idle import idle_axes
from martnet_cli.structure.spots import find_spots
from tests.families import SPACE, between
from tests.helpers import (
    BALL,
    BOX,
    TINY,
    martnet,
    method,
    of_kind,
    planned,
    problem,
    random,
    summary_of,
)

K = {"parameters": {"k": between(1, 2)}}
WEDGE = "k*norm(x)^(2/3)*cos(2/3*atan2(x[1], x[0]))"
NOTCH = [[0, 0], [-1, 1], [1, 1], [1, -1], [-1, -1]]
PUFF = K | {
    "dim": 1, "domain": SPACE, "region": BOX, "time": {"end": 0.1},
    "equation": "u_t = k^2*laplace(u)", "initial": "u = exp(-x[0]^2/8e-4)",
    "exact": "exp(-x[0]^2/(8e-4 + 4*k^2*t))/sqrt(1 + 5e3*k^2*t)",
}  # fmt: skip
SOLVED = {
    "separation": (
        K | {
            "dim": 6, "domain": BOX, "equation": "k*u - laplace(u) = prod(cos(pi*x/2))",
            "boundary": "u = 0", "exact": "prod(cos(pi*x/2))/(k + d*pi^2/4)",
        },
        1e-7,
    ),
    "symmetry": (
        K | {
            "dim": 20, "domain": BALL, "equation": "laplace(u) = -k^2*u",
            "boundary": "u = cos(k*sum(x)/sqrt(d))", "exact": "cos(k*sum(x)/sqrt(d))",
        },
        1e-5,
    ),
    "torus": (
        K | {
            "dim": 2, "domain": {"shape": "torus", "low": 0, "high": "2*pi"},
            "equation": "k*u - laplace(u) = sin(sum(x))", "exact": "sin(sum(x))/(k + 2)",
        },
        1e-5,
    ),
    "peak": (
        K | {
            "dim": 3, "domain": BALL, "boundary": "u = 0",
            "equation": "-k*laplace(u) = 4*25^3/sqrt(pi)*exp(-25^2*dot(x, x))",
            "exact": "(erf(25*norm(x))/norm(x) - 1)/k",
        },
        1e-3,
    ),
    "corner": (
        K | {
            "dim": 2, "domain": {"shape": "polygon", "vertices": NOTCH},
            "equation": "laplace(u) = 0", "boundary": f"u = {WEDGE}", "exact": WEDGE,
        },
        1e-3,
    ),
    "given peak": (PUFF, 1e-6),
}  # fmt: skip


@pytest.mark.slow
@pytest.mark.parametrize("name", SOLVED)
def test_it_is_solved_with_next_to_no_training(name):
    given, bound = SOLVED[name]
    steps = EARLY_STEP + 1 if name == "separation" else 0  # smooth data wait for that review
    assert summary_of(given, f"trainer.steps={steps}")["errors"]["rel_l2"] < bound


def test_the_parameters_stay_in_range_where_chains_draw_the_points():
    made = problem(dim=12, **K)
    k = made.region.uniform(2000, random())[:, -1]
    assert 1 <= k.min() < 1.01
    assert 1.99 < k.max() <= 2


def test_a_peak_is_found_where_it_is_narrowest():
    (spot,) = find_spots(problem(equation="laplace(u) = exp(-1e3*k^6*sum((x - 0.2)^2))", **K))
    assert spot.parameters[0] > 1.9
    assert spot.obstacle is None
    np.testing.assert_allclose(spot.x, 0.2, atol=1e-6)


def test_a_peak_that_a_parameter_moves_is_left_to_the_network():
    made = problem(equation="laplace(u) = exp(-1e4*sum((x - k/5)^2))", **K)
    assert any("it moves" in line for line in planned(made).lines())


def test_each_member_spreads_a_peak_on_its_own_clock():
    made = of_kind("time", "laplace(u)/k + exp(-1e4*dot(x, x))", **K)
    fastest, share = diffusion_scaling_at(made, *find_spots(made))
    y = made.horizon.at(made.region.uniform(50, random()), 0.0)
    found = planned(made).samples.timing.function(share)(y)[:, 0]
    torch.testing.assert_close(
        found * fastest.diffusion.diagonal()[0, 0], 2 / y[:, 3], rtol=1e-5, atol=0
    )


def test_idle_coordinates_are_found():
    pipe = {"shape": "level", "inside": "norm(x[:2]) < 0.3", "low": -2, "high": 2, "name": "pipe"}
    boundary = [{"part": "pipe", "condition": "u = k"}, "dn(u) = 0"]
    domain = {"shape": "difference", "of": [BOX, pipe]}
    assert idle_axes(problem(domain=domain, boundary=boundary, **K)) == [2]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["separation", "peak"])
def test_such_a_model_is_exported(name, tmp_path):
    made = problem(**SOLVED[name][0])
    built, x = method(made, *TINY, "trainer.tolerance=1e-4"), made.region.uniform(12, random())
    for step in (0, EARLY_STEP):
        built.review(step, last=False)
    assert "peaks" in kinds_in(built.model.spec) or built.model.the(Separated).size
    export_model(built.model, tmp_path / "m.onnx")
    (found,) = onnxruntime.InferenceSession(tmp_path / "m.onnx").run(None, {"x": x.numpy()})
    torch.testing.assert_close(torch.tensor(found), built.model.evaluate(x), rtol=1e-4, atol=1e-4)


@pytest.mark.slow
def test_a_member_of_a_periodic_family_is_integrated_and_refined(tmp_path, capsys):
    u = solve(SOLVED["torus"][0], ["trainer.steps=0"], folder=tmp_path / "run")
    assert (u.folder / "figures/parameters.png").exists()
    assert u([7.0, -3.0], k=2) == pytest.approx(np.sin(4) / 4, 1e-5)
    assert u.refine([[1.0, 2.0]], k=2, tolerance=1e-4)[0] == pytest.approx(np.sin(3) / 4, 1e-3)
    assert martnet(capsys, "integrate", u.folder, "u^2", "--set", "k=2", "-o", "i.json")[0] == 0
    assert json.loads(Path("i.json").read_text())["value"] == pytest.approx(np.pi**2 / 8, 1e-3)
