import math

import numpy as np
import pytest
import torch

from benchmarks.references.closed_forms import cooled_plate, grounded_cube, hot_side
from martnet_cli import load, solve
from martnet_cli.base.deadline import Deadline
from martnet_cli.jets.noise import jet_of
from martnet_cli.methods.conditional.separation.solve import separate
from martnet_cli.networks.chart import Chart
from martnet_cli.networks.features.separated import Separated
from martnet_cli.structure.scaling import find_scales
from tests.helpers import BALL, BOX, built_in, by_autograd, martnet, problem, random, spec, summary


def separated(made):
    scales, term = find_scales(made), Separated(Chart(made.domain, False), {})
    if not separate(made, scales, term, Deadline()):
        return None, None
    return term, lambda x: (scales.shift + term(x)[:, 0]).numpy()


def error(made, answer):
    x = made.region.mixture(100, random())
    expected = answer(x.numpy())
    return np.linalg.norm(separated(made)[1](x) - expected) / np.linalg.norm(expected)


@pytest.mark.parametrize(
    ("name", "answer"),
    [
        ("screened_cube20d", lambda x: 1 - 25 * grounded_cube(x, rate=25)),
        ("wave_cube10d", lambda x: grounded_cube(x, wave=np.linspace(0.5, 1.5, 10))),
        ("hot_spot6d", lambda x: grounded_cube(x, center=0.2, sharpness=4)),
        ("hot_side2d", hot_side),
        ("cooled_plate2d", cooled_plate),
    ],
)
def test_it_agrees_with_series(name, answer):
    assert error(built_in(name), answer) < 2e-9


def test_units_drift_and_insulated_faces():
    """Only the first axis absorbs, so the mean exit time is that of one dimension."""
    made = problem(
        domain={"shape": "box", "low": [1000, 0, 0], "high": [1004, 0.3, 90]},
        equation="0.1*laplace(u) + dot([2, -1, 0.01], grad(u)) = -1",
        boundary=[{"part": ["x0_low", "x0_high"], "condition": "u = 0"}, "dn(u) = 0"],
    )
    assert (
        error(made, lambda x: 2 * -np.expm1(-20 * (x[:, 0] - 1000)) - (x[:, 0] - 1000) / 2) < 6e-9
    )


def test_data_on_every_kind_of_face_with_a_conductivity_that_varies():
    made = problem(
        domain=BOX, equation="div(exp(2*x[1])*grad(u)) - x[2]^2*exp(2*x[1])*u = 0",
        boundary=[
            {"part": "x0_low", "condition": "dn(u) = 0"},
            {"part": ["x1_low", "x2_high"], "condition": "dn(u) + 4*u = 0"},
            "u = 0",
        ],
        exact="exp(x[0]*x[1]/2) + cos(x[2] - x[0])", manufactured=True,
    )  # fmt: skip
    assert error(made, lambda x: made.exact.scalar(torch.from_numpy(x)).numpy()) < 1e-10


def test_a_source_that_jumps():
    made = problem(dim=1, domain=BOX, equation="laplace(u) = where(x[0] > 1/3, 2, 0)")
    assert error(made, lambda x: np.maximum(x[:, 0] - 1 / 3, 0) ** 2 - (x[:, 0] + 1) * 2 / 9) < 1e-6


def test_its_image_is_the_generator():
    made = problem(domain=BOX, equation="div([1, 2, 3]*grad(u)) - x[0]*grad(u)[0] = sin(sum(x))")
    term, x = separated(made)[0], made.region.uniform(9, random())
    generator = made.equation.generator(x)
    value, _, image = by_autograd(lambda y: term(y)[:, 0], x, generator)
    jet = jet_of(term, x, generator)
    torch.testing.assert_close((jet.value, jet.Lf), (value[:, None], image[:, None]))


@pytest.mark.parametrize(
    "changes",
    [
        {"domain": BALL},
        {"equation": "laplace(u) + x[1]*grad(u)[0] = 1"},
        {"equation": "laplace(u) - x[0]^2*x[1]^2*u = 1"},
        {"equation": "trace([[2, 1, 0], [1, 2, 0], [0, 0, 1]] @ hessian(u)) = 1"},
        {"equation": "laplace(u) - u^3 = 1"},
        {"equation": f"laplace(u) + {math.pi**2}*u = 1"},
        {"equation": "laplace(u) = x[0]", "boundary": "dn(u) = 0"},
        {"boundary": "dn(u) + (2 + x[0])*u = 1"},
        {"dim": 8, "equation": "laplace(u) = where(sum(x) > 0, 1, 0)"},
    ],
    ids=["ball", "shear", "rate", "matrix", "nonlinear", "growing", "floating", "robin", "rank"],
)
def test_what_does_not_separate_is_left_to_the_network(changes):
    made = problem(**{"domain": BOX, "equation": "laplace(u) = 1"} | changes)
    assert separated(made) == (None, None)


@pytest.mark.slow
def test_a_separated_run_is_stored_exported_and_outlasts_more_training(capsys):
    given = spec(domain=BOX, equation="-laplace(u) = 1")
    solution = solve(given, ["trainer.figures=false", "sampler.paths=2000"])
    assert (solution.summary["steps"], solution.summary["stopped_by"]) == (0, "tolerance")
    assert solution.summary["error_estimate"] < 1e-10
    x = np.random.default_rng(0).uniform(-1, 1, (20, 3))
    assert martnet(capsys, "export", solution.folder)[0] == 0
    exported = torch.export.load(solution.folder / "model.pt2").module()
    np.testing.assert_allclose(exported(torch.tensor(x))[:, 0], grounded_cube(x), rtol=1e-7)
    assert martnet(capsys, "resume", solution.folder, "trainer.steps=5")[0] == 0
    assert summary(solution.folder)["steps"] == 5
    np.testing.assert_allclose(load(solution.folder)(x), grounded_cube(x), rtol=1e-7)
