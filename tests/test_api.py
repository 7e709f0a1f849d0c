import numpy as np
import pytest
import torch

import martnet_cli
from martnet_cli import InputError, load, solve
from tests.helpers import TINY, martnet, spec


def test_the_public_names():
    assert martnet_cli.__all__ == ["Fit", "InputError", "RunError", "Solution", "load", "solve"]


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


@pytest.mark.parametrize(
    "k",
    [
        lambda x: torch.from_numpy(np.exp(3 * x.detach().numpy()[:, 0])),
        lambda x: torch.from_numpy(np.exp(3 * x.numpy()[:, 0])),
        lambda x: x[:, 0].exp() * (2 * x[:, 0]).exp().detach(),
    ],
    ids=["detached", "numpy", "in part"],
)
def test_a_callable_that_leaves_autograd_keeps_its_derivative(k):
    given = {
        "dim": 1, "domain": {"shape": "box", "low": 0, "high": 1}, "parameters": {"k": k},
        "equation": "div(k*grad(u)) = 0", "boundary": "u = x[0]",
    }  # fmt: skip
    solution = solve(given, ["trainer.figures=false", "sampler.paths=1000"])
    assert solution([0.5]) == pytest.approx(np.expm1(-1.5) / np.expm1(-3), abs=1e-6)


def test_a_callable_that_jumps_inside_div_is_refused():
    given = spec(
        parameters={"k": lambda x: 1 + 9.0 * (x[:, 0] > 0.2)}, equation="div(k*grad(u)) = 1"
    )
    with pytest.raises(InputError, match=r"jumps at x = \[0\.2,"):
        solve(given)


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_the_callers_autograd_mode_does_not_matter(mode):
    with mode():
        solution = solve(spec(boundary="u = 3*x[1]"), [*TINY, "trainer.steps=2"])
        for points in ([0.1, 0.2, 0.3], torch.tensor([0.1, 0.2, 0.3])):
            assert load(solution.folder).gradient(points).tolist() == pytest.approx(
                [0, 3, 0], abs=1e-6
            )
