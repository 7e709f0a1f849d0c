import subprocess
import sys
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
import torch

from martnet_cli import load, solve
from martnet_cli.formulas.formula import Scope
from martnet_cli.formulas.functions import FUNCTIONS
from martnet_cli.reporting import export
from martnet_cli.reporting.export import reader, serialised
from tests.helpers import BALL, BOX, CPU, NOTCHED, PLAIN, ROOT, TINY, martnet, random, spec

ALONE = """
import sys, numpy, torch
model = torch.export.load("m.pt2").module()
numpy.save("u.npy", model(torch.from_numpy(numpy.load("x.npy"))).numpy())
assert "martnet_cli" not in sys.modules
"""
X = np.random.default_rng(0).uniform(0.1, 0.9, (17, 2))


@pytest.mark.slow
def test_torch_export_runs_without_this_package(modes_run, capsys):
    assert martnet(capsys, "export", modes_run, "-o", "m.pt2")[0] == 0
    np.save("x.npy", X)
    subprocess.run([sys.executable, "-c", ALONE], check=True)
    np.testing.assert_allclose(np.load("u.npy"), load(modes_run)(X), rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(
    "words",
    [
        pytest.param(["sine2d"], marks=pytest.mark.slow),
        ["pbe20d", "problem.dim=2", "method=paper", "method.batch=10"],
        pytest.param(["fokker_planck5d", "problem.dim=2"], marks=pytest.mark.slow),
        pytest.param(
            ["committor10d", "problem.dim=3", "problem.exact=null"], marks=pytest.mark.slow
        ),
    ],
    ids=lambda words: words[0],
)
def test_onnx_gives_the_same_values(words, capsys):
    solution = solve(words[0], [*TINY, *words[1:], "trainer.steps=3", "network.cross_features=5"])
    assert martnet(capsys, "export", solution.folder, "--format", "onnx")[0] == 0
    x = np.random.default_rng(0).uniform(-1, 1, (200, solution.dim))
    (found,) = onnxruntime.InferenceSession(solution.folder / "model.onnx").run(None, {"x": x})
    inside = np.isfinite(solution(x))
    assert inside.sum() > 20
    np.testing.assert_allclose(found[inside, 0], solution(x)[inside], rtol=1e-6, atol=1e-6)


@pytest.mark.slow
def test_onnx_keeps_constants_in_float64(capsys):
    given = {
        "dim": 2, "domain": {"shape": "torus", "low": 0, "high": 1},
        "equation": "-laplace(u) + u = sin(2*pi*(x[0] + 2*x[1]))",
    }  # fmt: skip
    solution = solve(
        given, ["trainer.figures=false", "network.degree=6", "sampler.paths=500", *PLAIN]
    )
    assert martnet(capsys, "export", solution.folder, "-o", "m.onnx")[0] == 0
    (found,) = onnxruntime.InferenceSession("m.onnx").run(None, {"x": X + 100})
    np.testing.assert_allclose(found[:, 0], solution(X + 100), rtol=0, atol=1e-13)


SOME_ARGUMENTS = {
    "atan2": "atan2(x[0], x[1]) + atan2(0*x[0], x[1])",
    "min": "min(x) + min(x[0], 0.1)",
    "max": "max(x) + max(x[0], 0.1)",
    "where": "where(x[0] > 0 and not x[1] > 0 or x[0] == 2, x[0], 0.1)",
    "clip": "clip(x[0], -0.1, 0.3)",
    "diag": "sum(diag(x))",
    "trace": "trace(outer(x, x))",
    "outer": "sum(outer(x, x) @ x)",
    "eye": "sum(eye(2) @ x)",
    "dot": "dot(x, x)",
    "linspace": "sum(linspace(x[0], 1, 3))",
    "interp": "sum(interp(x, [-0.7, 0.1, 0.3], [1, -2, 0.4]))",
    **{word: f"sum({word}(1.1 + x))" for word in ("log", "log10", "sqrt")},
    **{word: f"sum({word}(5*x))" for word in ("erf", "erfc", "atan", "softplus", "floor")},
}


@pytest.mark.parametrize("as_onnx", [False, True])
def test_every_function_is_exported_in_float64(as_onnx):
    texts = [SOME_ARGUMENTS.get(word, f"sum({word}(x))") for word in FUNCTIONS]
    formula = Scope(2, CPU, {}).formula(texts, "all")

    class Values(torch.nn.Module):
        def forward(self, x):
            return formula(x)

    x = 1.98 * random().uniform(200, 2) - 0.99
    wanted, found = formula(x), reader(serialised(Values(), x, as_onnx), as_onnx)(x)
    apart = dict(zip(texts, (found - wanted).abs().amax(0).tolist(), strict=True))
    assert {text: size for text, size in apart.items() if not size < 1e-12} == {}


L_SHAPE = {"shape": "polygon", "vertices": [[0, 0], [2, 0], [2, 1], [1, 1], [1, 2], [0, 2]]}
SHAPES = {
    "polygon": L_SHAPE,
    "difference": NOTCHED,
    "union": {"shape": "union", "of": [BOX, BALL | {"center": [1, 0]}]},
    "intersection": {"shape": "intersection", "of": [BOX, BALL | {"center": [1, 0]}]},
    "polytope": {"shape": "polytope", "A": [[-1, 0], [0, -1], [1, 2]], "b": [0, 0, 1]},
    "cylinder": {"shape": "cylinder", "axis": 2, "radius": 1, "low": 0, "high": 1},
    "level": {"shape": "level", "inside": "x[0]^4 + x[1]^2 < 1", "low": -1, "high": 1},
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SHAPES)
def test_every_shape_is_exported(name, capsys):
    """The command loads what it wrote, and compares it with the run."""
    given = spec(dim=2 + (name == "cylinder"), domain=SHAPES[name], equation="laplace(u) = -1")
    folder = solve(given, [*TINY, "trainer.steps=0"]).folder
    for file in ("m.onnx", "m.pt2")[: 1 + (name == "polygon")]:
        status, _, said = martnet(capsys, "export", folder, "-o", file)
        assert (status, [own for own in said.splitlines() if "is poor" not in own]) == (0, [])


def test_an_export_that_differs_from_the_run_is_not_written(sine_run, capsys, monkeypatch):
    monkeypatch.setattr(export, "serialised", lambda *_: b"")
    monkeypatch.setattr(export, "reader", lambda *_: lambda x: 0 * x[:, :1])
    status, _, message = martnet(capsys, "export", sine_run, "-o", "m.pt2")
    assert (status, "is off by" in message, Path("m.pt2").exists()) == (1, True, False)


@pytest.mark.slow
def test_a_symmetric_model_comes_with_its_limit(capsys):
    status, _, message = martnet(capsys, "export", ROOT / "tests/fixtures/v5/ridges", "-o", "m.pt2")
    assert (status, "beyond its reach" in message) == (0, True)
