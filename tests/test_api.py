import numpy as np
import pytest
import torch

import martnet_cli
from martnet_cli import InputError, load, solve
from tests.helpers import martnet, spec


def test_the_public_names():
    assert martnet_cli.__all__ == ["InputError", "RunError", "Solution", "load", "solve"]


def test_callables_as_coefficients(capsys):
    parameters = {"k": lambda x: 1 + (x * x).sum(1), "c": np.array([6.0, 10.0])}
    given = spec(
        parameters=parameters, equation="div(k*grad(u)) = c[0] + c[1]*dot(x, x)", boundary="u = 1"
    )
    folder = solve(given, ["network.degree=4"], folder="run").folder
    assert load(folder)([0.1, 0.2, 0.3]) == pytest.approx(0.14)
    assert "Python callables (k)" in martnet(capsys, "verify", folder)[2]
    assert martnet(capsys, "report", folder)[0] == 0


def test_shapes_gradients_and_autograd(sine_run, modes_run):
    u, x = load(sine_run), np.full((4, 5, 2), 0.25)
    assert (u(x).shape, u.gradient(x).shape, u(x[0, 0]).shape) == ((4, 5), (4, 5, 2), ())
    assert load(modes_run).gradient(x).shape == (4, 5, 4, 2)
    np.testing.assert_allclose(u.gradient(x), np.pi / 2, rtol=1e-4)
    tracked = torch.tensor(x, requires_grad=True)
    u(tracked).sum().backward()
    np.testing.assert_allclose(tracked.grad, u.gradient(x))
    with pytest.raises(InputError, match=r"\(\.\.\., 2\)"):
        u([1, 2, 3])
