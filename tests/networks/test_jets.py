"""The forward jets against autograd."""

from typing import get_args

import pytest
import torch

from martnet_cli.base.settings import Activation
from martnet_cli.cli.composing import compose_job
from martnet_cli.jets.sketch import draw_frame
from martnet_cli.networks.ansatz import as_it_stands
from martnet_cli.networks.build import build_model, network_entry
from martnet_cli.networks.description import of_network
from martnet_cli.networks.features.bump import Bump
from martnet_cli.problem.traits import faces_by_condition
from martnet_cli.structure.plan import plain_coordinates
from tests.helpers import BALL, BOX, by_autograd, problem, random, shaken

HOLE = {"shape": "ball", "center": 0.4, "radius": 0.3}
DOMAINS = {
    "box": {"shape": "box", "low": [0, 1, 2], "high": [1, 3, 5]},
    "ball": BALL,
    "hole": {"shape": "difference", "of": [BOX, HOLE]},
    "notch": {"shape": "difference", "of": [BOX, {"shape": "box", "low": 0, "high": 2}]},
    "torus": {"shape": "torus", "low": 0, "high": 2},
    "space": {"shape": "space"},
}
OPERATORS = {
    "scalar": "div((2 + sin(x[0]))*grad(u))",
    "diagonal": "div([1, 2, 3]*grad(u)) + grad(u)[1]",
    "matrix": "trace([[2, 1, 0], [1, 2, 0.5], [0, 0.5, 1]] @ hessian(u))",
    "varying matrix": "div([[3, sin(x[0]), 0], [0, 2, 0.5], [0, 0, 1]] @ grad(u))",
}


def setup(domain, operator, *overrides):
    boundary = None if domain in ("torus", "space") else "u = 0"
    made = problem(
        domain=DOMAINS[domain], equation=f"-({OPERATORS[operator]}) = lam*u", boundary=boundary
    )
    words = ["network.widths=[6,5]", "network.degree=4", *overrides]
    bump = [Bump.of(**vars(faces_by_condition(made)))] if boundary else []
    network = compose_job(words, own_problem=True).settings.network
    entry = network_entry(made, network, [*plain_coordinates(made, network), *bump])
    spec = of_network(made, entry).spec()
    x = made.region.uniform(7, random())
    return shaken(build_model(made.domain, spec, random())), x, made.equation.generator(x)


def assert_image(model, x, generator, frame):
    found = as_it_stands(model, x, generator, frame)[:2]
    value, _, image = by_autograd(lambda y: model(y)[:, 0], x, generator)
    torch.testing.assert_close(found, (value, image), rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("operator", OPERATORS)
@pytest.mark.parametrize("domain", DOMAINS)
def test_a_full_frame_gives_the_generator(domain, operator):
    model, x, generator = setup(domain, operator)
    assert_image(model, x, generator, draw_frame(3, 3, random()))
    assert model.network.polynomials.cross_count > 0
    model.network.correct(random().normal(*model.network.correction.shape))
    assert_image(model, x, generator, draw_frame(3, 3, random()))


@pytest.mark.parametrize("body", ["mlp", "gated"])
@pytest.mark.parametrize("activation", get_args(Activation))
def test_every_body_and_activation(body, activation):
    words = [f"network.body={body}", f"network.activations=[{activation}]"]
    assert_image(*setup("ball", "scalar", *words), draw_frame(3, 3, random()))


@pytest.mark.parametrize("operator", ["scalar", "diagonal", "matrix"])
@pytest.mark.parametrize("domain", ["box", "hole"])
def test_the_first_layer_is_exact_with_one_direction(domain, operator):
    words = ["network.widths=[6]", "network.activations=[sin]"]
    assert_image(*setup(domain, operator, *words), draw_frame(3, 1, random()))


@pytest.mark.parametrize("domain", ["hole", "torus"])
def test_a_partial_frame_has_no_bias(domain):
    model, x, generator = setup(domain, "matrix")
    signs = torch.cartesian_prod(*[torch.tensor([-1.0, 1.0], dtype=torch.float64)] * 3)
    images = [model.network.jet(x, generator, row[None]).Lf for row in signs]
    whole = model.network.jet(x, generator, draw_frame(3, 3, random())).Lf
    torch.testing.assert_close(torch.stack(images).mean(0), whole)
    assert not torch.allclose(images[0], whole)


def test_committing_a_correction_keeps_the_function():
    model, x, _ = setup("ball", "scalar")
    correction = random().normal(*model.network.correction.shape)
    correction[model.network.counts["axis"] :] = 0
    model.network.correct(correction)
    before = model.evaluate(x)
    model.network.commit()
    assert not model.network.corrected
    torch.testing.assert_close(model.evaluate(x), before, rtol=1e-5, atol=1e-5)
