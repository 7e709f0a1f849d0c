import subprocess
import sys

import numpy as np
import onnxruntime
import pytest

from martnet_cli import load, solve
from tests.helpers import TINY, martnet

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
    solution = solve(given, ["trainer.figures=false", "network.degree=6", "sampler.paths=500"])
    assert martnet(capsys, "export", solution.folder, "-o", "m.onnx")[0] == 0
    (found,) = onnxruntime.InferenceSession("m.onnx").run(None, {"x": X + 100})
    np.testing.assert_allclose(found[:, 0], solution(X + 100), rtol=0, atol=1e-13)
