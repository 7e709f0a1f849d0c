"""Problems in a ball that vary along few directions."""

import numpy as np
import onnxruntime
import pytest
import torch
from scipy.special import hyp0f1

from martnet_cli import load, solve
from martnet_cli.jets.generator import Diffusion, Generator
from martnet_cli.jets.noise import jet_of
from martnet_cli.networks.features.ridges import RidgePolynomials
from martnet_cli.reporting.export import export_model
from tests.helpers import TINY, by_autograd, method, problem, random, spec

DIM = 9
A, B = np.cos(np.arange(DIM)), np.linspace(-1, 2, DIM)
GIVEN = {"dim": DIM, "parameters": {"a": A.tolist(), "b": B.tolist()}}
SHIFTED = {"shape": "ball", "center": 3, "radius": 2}


@pytest.mark.parametrize("reach", [1.0, 0.3])
def test_the_images_are_those_of_autograd(reach):
    made = problem(**GIVEN, domain=SHIFTED, boundary="u = dot(a, x)*dot(b, x)")
    found = method(made, *TINY).model.network.columns.of_kind(RidgePolynomials)
    column = RidgePolynomials(found.chart, found.entry | {"degree": 3, "reach": reach})
    x, root = made.region.uniform(20, random("x")), random("root").normal(20, DIM, DIM)
    generator = Generator(Diffusion(root @ root.mT, DIM), random("drift").normal(20, DIM))
    for own in (column.ridges, column):
        mix = random("mix").normal(own.size)
        jet = jet_of(own, x, generator) @ mix
        value, gradient, image = by_autograd(lambda y: own(y) @ mix, x, generator)  # noqa: B023
        expected = value, image, generator.diffusion.along(gradient)
        torch.testing.assert_close((jet.value, jet.Lf, jet.variance()), expected)


@pytest.mark.slow
def test_a_wave_on_the_sphere_is_continued_inside(caplog, tmp_path):
    """Its mean over the sphere is the value at the centre, which a Bessel function gives."""
    dim, wave = 150, np.cos(np.linspace(0, 9, 150)) * 2.5
    given = spec(dim=dim, parameters={"a": wave.tolist()}, boundary="u = cos(dot(a, x))")
    solution = solve(given, ["trainer.figures=false", "trainer.steps=0"], folder="run")
    exact = hyp0f1(dim / 2, -(wave @ wave) / 4)
    assert solution(np.zeros(dim)) == pytest.approx(exact, abs=1e-7)
    assert solution.summary["error_estimate"] < 1.5e-7
    assert "radius and 1 direction. The answer holds up to" in solution.summary["notes"][0]
    assert "beyond" not in caplog.text
    x = np.outer([0.1, 0.9], wave / np.linalg.norm(wave))
    values = load("run")(x)
    assert "1 of 2 points lie beyond" in caplog.text
    export_model(solution._model, tmp_path / "u.onnx")
    exported = onnxruntime.InferenceSession(tmp_path / "u.onnx")
    found = exported.run(None, {exported.get_inputs()[0].name: x})[0]
    np.testing.assert_allclose(found.ravel(), values, atol=1e-8)


def test_smooth_data_are_solved_over_the_whole_radius():
    given = spec(dim=200, boundary="u = exp(x[0])*cos(x[7])", exact="exp(x[0])*cos(x[7])")
    solution = solve(given, ["trainer.figures=false", "trainer.steps=0"])
    assert solution(0.99 * np.eye(200)[0]) == pytest.approx(np.exp(0.99), rel=5e-6)


def test_the_trained_body_has_the_symmetry():
    made = problem(**GIVEN, boundary="u = abs(x[0])")
    model = method(made, *TINY, "network.degree=auto").model
    model.network.head.data += 1
    x = made.region.uniform(5, random("x"))
    assert model(x).std() > 1e-3
    torch.testing.assert_close(model(x), model(torch.cat([x[:, :1], x[:, 1:].flip(1)], 1)))
