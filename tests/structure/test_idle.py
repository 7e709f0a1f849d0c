import pytest

from martnet_cli.structure.idle import idle_axes
from tests.helpers import BOX, problem

IN_TIME = {"equation": "dt(u) = laplace(u)", "time": {"end": 1}}


@pytest.mark.parametrize(
    ("changes", "idle"),
    [
        ({}, [2, 3]),
        (IN_TIME | {"initial": "u = x[2]"}, [3]),
        ({"equation": "laplace(u) = x[3]"}, [2]),
        ({"equation": "laplace(u) + x[2]*grad(u)[0] + x[3]*grad(u)[2] = 1"}, []),
        ({"equation": "laplace(u) + x[0]*x[3]*grad(u)[2] = 1"}, [2, 3]),
        ({"equation": "laplace(u) = exp(-1e6*sum((x - 0.7)^2))"}, []),
        ({"boundary": [{"part": "rod", "condition": "u = x[2]"}, "dn(u) = 0"]}, [3]),
        ({"boundary": [{"part": ["rod", "x3_low"], "condition": "u = 0"}, "dn(u) = 0"]}, [2]),
    ],
)
def test_idle_coordinates(changes, idle):
    rod = {"shape": "level", "name": "rod", "inside": "norm(x[:2]) < 0.3", "low": -1, "high": 1}
    given = {
        "dim": 4,
        "domain": {"shape": "difference", "of": [BOX, rod]},
        "equation": "laplace(u) = 1",
        "boundary": [{"part": "rod", "condition": "u = 0"}, "dn(u) = 0"],
    }
    assert idle_axes(problem(**given | changes)) == idle
