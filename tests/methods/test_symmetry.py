"""Problems in a ball that vary along few directions."""

import numpy as np
import onnxruntime
import pytest
import torch
from scipy.special import hyp0f1

from martnet_cli import load, solve
from martnet_cli.formulas.jet import FeatureJet
from martnet_cli.formulas.operator import Diffusion, Generator
from martnet_cli.networks.features.ridges import RidgePolynomials
from martnet_cli.reporting.export import export_model
from martnet_cli.structure.ridges import symmetry_axes
from tests.helpers import BOX, TINY, method, problem, random, spec

DIM = 9
A, B, E = np.cos(np.arange(DIM)), np.linspace(-1, 2, DIM), np.eye(DIM)
GIVEN = {"dim": DIM, "parameters": {"a": A.tolist(), "b": B.tolist()}}
SHIFTED = {"shape": "ball", "center": 3, "radius": 2}


@pytest.mark.parametrize(
    ("changes", "directions"),
    [
        ({"equation": "laplace(u) = exp(-dot(x, x))"}, []),
        ({"boundary": "u = sin(dot(a, x))"}, [A]),
        ({"boundary": "dn(u) + u = dot(b, n)", "equation": "laplace(u) = dot(a, x)*u^3"}, [A, B]),
        ({"equation": "laplace(u) + dot(b - x, grad(u)) = 1"}, [B]),
        ({"equation": "div((2 + x[3])*grad(u)) = x[0]*x[1]"}, [E[0], E[1], E[3]]),
        ({"equation": "laplace(u) = 1 + exp(-1e4*sum((x - a/9)^2))"}, [A]),
        ({"boundary": [{"where": "x[2] > 0.2", "condition": "u = 1"}, "dn(u) = 0"]}, [E[2]]),
        ({"domain": SHIFTED, "equation": "laplace(u) = dot(x, x)"}, [np.ones(DIM)]),
        ({"manufactured": True, "exact": "sin(dot(a, x))*dot(x, x)"}, [A]),
        ({"equation": "laplace(u) = 1", "exact": "dot(a, x)"}, []),
        ({"equation": "laplace(u) = sum(sin(x))"}, None),
        ({"equation": "laplace(u) = x[0] + x[1]^2 + x[2]^3 + x[3]^4 + x[4]^5"}, None),
        ({"equation": "dot(2 + a, diag(hessian(u))) = 1"}, None),
        ({"equation": "laplace(u) = 1 + sum(grad(u)^4)"}, None),
        ({"equation": "laplace(u) = sum(where(x > 0, 1, 0))"}, None),
        ({"domain": BOX, "boundary": "u = dot(a, x)"}, None),
    ],
)
def test_the_directions_are_read_from_the_data(changes, directions):
    axes = symmetry_axes(problem(**GIVEN | changes))
    if directions is None:
        assert axes is None
    else:
        expected = np.reshape(directions, (-1, DIM))
        np.testing.assert_allclose(axes.T @ axes, np.linalg.pinv(expected) @ expected, atol=1e-9)


@pytest.mark.parametrize("reach", [1.0, 0.3])
def test_the_images_are_those_of_autograd(reach):
    made = problem(**GIVEN, domain=SHIFTED, boundary="u = dot(a, x)*dot(b, x)")
    found = method(made, *TINY).model.network.columns.of_kind(RidgePolynomials)
    column = RidgePolynomials(found.chart, found.entry | {"degree": 3, "reach": reach})
    x, root = made.region.uniform(20, random("x")), random("root").normal(20, DIM, DIM)
    generator = Generator(Diffusion(root @ root.mT, DIM), random("drift").normal(20, DIM))
    for own, slow in [(column.ridges, False), (column, True)]:
        expected = FeatureJet.of(own, x, generator)
        torch.testing.assert_close(own.image(x, generator), (expected.value, expected.image))
        if not slow:
            torch.testing.assert_close(own.jet(x, generator).gradient, expected.gradient)


def test_a_wave_on_the_sphere_is_continued_inside(caplog, tmp_path):
    """Its mean over the sphere is the value at the centre, which a Bessel function gives."""
    dim, wave = 150, np.cos(np.linspace(0, 9, 150)) * 2.5
    given = spec(dim=dim, parameters={"a": wave.tolist()}, boundary="u = cos(dot(a, x))")
    solution = solve(given, ["trainer.figures=false", "trainer.steps=0"], folder="run")
    exact = hyp0f1(dim / 2, -(wave @ wave) / 4)
    assert solution(np.zeros(dim)) == pytest.approx(exact, abs=1e-4)
    assert solution.summary["error_estimate"] < 1e-3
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
    assert solution(0.99 * np.eye(200)[0]) == pytest.approx(np.exp(0.99), rel=1e-4)


def test_the_trained_body_has_the_symmetry():
    made = problem(**GIVEN, boundary="u = abs(x[0])")
    model = method(made, *TINY, "network.degree=auto").model
    model.network.head.data += 1
    x = made.region.uniform(5, random("x"))
    assert model(x).std() > 1e-3
    torch.testing.assert_close(model(x), model(torch.cat([x[:, :1], x[:, 1:].flip(1)], 1)))
