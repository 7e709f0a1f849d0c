import numpy as np
import pytest

from martnet_cli.structure.ridges import symmetry_axes
from tests.helpers import BOX, problem

DIM = 9
A, B, E = np.cos(np.arange(DIM)), np.linspace(-1, 2, DIM), np.eye(DIM)
GIVEN = {"dim": DIM, "parameters": {"a": A.tolist(), "b": B.tolist()}}
SHIFTED = {"shape": "ball", "center": 3, "radius": 2}
IN_TIME = {"equation": "dt(u) = laplace(u)", "time": {"end": 1}}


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
        (IN_TIME | {"initial": "u = dot(a, x)"}, [A]),
        (IN_TIME | {"initial": "u = sum(sin(x))"}, None),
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
