"""Models with features: their images against autograd, and that they can be stored."""

import json

import numpy as np
import onnxruntime
import pytest
import torch

from martnet_cli.jets.autograd import differentiate
from martnet_cli.jets.generator import Generator
from martnet_cli.jets.noise import jet_of
from martnet_cli.jets.sketch import draw_frame
from martnet_cli.networks.ansatz import as_it_stands
from martnet_cli.networks.build import build_model
from martnet_cli.reporting.export import export_model
from tests.helpers import BOX, NOTCHED, TINY, built_in, by_autograd, method, problem, random, shaken

HOLED = {"shape": "difference", "of": [BOX, {"shape": "ball", "center": 0.2, "radius": 0.3}]}
CAN = {"shape": "cylinder", "axis": 1, "radius": 1, "low": -1, "high": 0.5}
SIMPLEX = {"shape": "polytope", "A": [[-1, 0, 0], [0, -1, 0], [0, 0, -1], [1, 2, 1]], "b": 0.2}
EGG = {"shape": "level", "inside": "dot([1, 2, 3], x^2) < 0.3", "low": -1, "high": 1}
PIPED = {"shape": "difference", "of": [BOX | {"periodic": [0]}, EGG]}
HOT = [{"part": "x0_low", "condition": "u = 1"}, "u = 0"]
MATRIX = "trace([[2, 1, 0], [1, 2 + x[0], 0.5], [0, 0.5, 1]] @ hessian(u)) + grad(u)[1] = 1"
CASES = {
    "edges": ({"domain": BOX, "equation": "laplace(u) = 1"}, "layers depths"),
    "hole": ({"domain": HOLED, "equation": MATRIX}, "layers depths"),
    "notch": ({"domain": NOTCHED, "equation": "laplace(u) = 1"}, "layers depths"),
    "screened": ({"equation": "laplace(u) = 900*u", "boundary": "u = x[0]"}, "layers"),
    "wind": ({"equation": "laplace(u) + 60*grad(u)[0] = 1"}, "layers"),
    "hot face": ({"domain": BOX, "equation": MATRIX, "boundary": HOT}, "layers depths edge"),
    "slanted": (
        {
            "parameters": {"a": [1, 2, 3], "s": "dot(a[1:], x[1:]) + x[0]"},
            "boundary": "u = sign(s - 1)",
        },
        "cut",
    ),
    "band": ({"equation": MATRIX, "boundary": "u = where(abs(x[2]) < 0.3, 1, 0)"}, "cut cut"),
    "junction": ({"boundary": [{"where": "x[0] > 0", "condition": "u = 1"}, "dn(u) = 1"]}, "cut"),
    "heated": ({"domain": BOX, "boundary": "dn(u) + u = x[0]*x[1]^2"}, "depths"),
    "cylinder": ({"domain": CAN, "equation": MATRIX}, "layers"),
    "simplex": ({"domain": SIMPLEX, "equation": MATRIX}, "layers"),
    "glued": (
        {"domain": PIPED, "equation": "laplace(u) = 900*u + x[0]"},
        "waves hollow layers depths",
    ),
    "inclusion": (
        {"equation": "div(where(norm(x - 0.1) < 0.4, 9, [1, 2, 3])*grad(u)) + grad(u)[0] = 1"},
        "kink sides",
    ),
}


def started(made):
    return method(made, *TINY, "sampler.paths=256")


def gate_kinds(model):
    others = ("radial", "corner", "pairs", "ridges", "ridge_polynomials")
    return " ".join(e["kind"] for e in model.network.entry["features"] if e["kind"] not in others)


@pytest.mark.parametrize("name", CASES)
def test_gates_are_found_where_they_belong_and_their_jets_are_right(name):
    changes, kinds = CASES[name]
    made = problem(**changes)
    model = shaken(started(made).model)
    assert gate_kinds(model) == kinds
    x = made.region.uniform(9, random())
    generator, network = made.equation.generator(x), model.network
    for correction in (None, random().normal(*network.correction.shape)):
        network.correct(correction)
        for own, frame in (
            (generator, draw_frame(3, 3, random())),
            (Generator.derivative_along(x), None),
        ):
            found = as_it_stands(model, x, own, frame)[:2]
            value, _, image = by_autograd(lambda y: model(y)[:, 0], x, own)
            torch.testing.assert_close(found, (value, image), rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("name", ["pbe20d", "rotated20d", "insulated_plate2d", "committor10d"])
def test_smooth_problems_get_no_gates(name):
    assert gate_kinds(started(built_in(name)).model) == ""


def test_a_model_is_periodic_with_its_slope_whatever_its_weights():
    made = problem(**CASES["glued"][0])
    model, low = shaken(started(made).model), 2 * random().uniform(20, 3) - 1
    model.network.correct(random().normal(*model.network.correction.shape))
    low[:, 0] = -1 + 1e-12
    ends = [
        differentiate(lambda y: model(y)[:, 0], x) for x in (low, low * torch.tensor([-1, 1, 1]))
    ]
    torch.testing.assert_close(*ends, rtol=1e-6, atol=1e-6)


def test_layers_build_a_constant_condition_in():
    made = problem(domain=HOLED, equation="laplace(u) = 1", boundary="u = 7")
    model = shaken(started(made).model)
    torch.testing.assert_close(
        model.evaluate(made.region.surface.sample(50, random()).x),
        torch.full([50, 1], 7.0).double(),
    )
    assert model.evaluate(made.region.uniform(50, random())).std() > 1e-3


def test_the_angle_across_a_cut_is_harmonic_to_leading_order():
    """Whatever the cut's slant and the diffusion's directions, so that no term in 1/r^2 is left."""
    equation = "trace([[3, 1], [1, 1]] @ hessian(u)) = 0"
    made = problem(
        dim=2, domain=BOX, equation=equation,
        boundary=[{"part": "x1_low", "condition": "u = sign(x[0] - 3*x[1] - 3.2)"}, "dn(u) = 0"],
    )  # fmt: skip
    (seam,) = started(made).model.network.gates
    x = torch.tensor([0.2, -1.0]).double() + 1e-4 * random().uniform(20, 2)
    assert jet_of(seam, x, made.equation.generator(x)).Lf[:, 0].abs().max() < 1e-3 / 1e-4**2


@pytest.mark.parametrize("name", ["hot face", "slanted", "glued", "inclusion"])
@pytest.mark.slow
def test_a_gated_model_is_built_again_from_plain_data_and_exported(name, tmp_path):
    made = problem(**CASES[name][0])
    model, x = shaken(started(made).model), made.region.uniform(9, random())
    again = build_model(made.domain, json.loads(json.dumps(model.spec)), random())
    again.load_state_dict(model.state_dict())
    export_model(again, tmp_path / "m.onnx")
    (found,) = onnxruntime.InferenceSession(tmp_path / "m.onnx").run(None, {"x": x.numpy()})
    np.testing.assert_allclose(found, model.evaluate(x), rtol=1e-5, atol=1e-5)
