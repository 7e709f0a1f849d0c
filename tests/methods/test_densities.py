import math
from pathlib import Path

import numpy as np
import pytest
from scipy import integrate

from martnet_cli import InputError, solve
from martnet_cli.evaluation.checks import check_problem
from tests.helpers import BOX, martnet, problem, spec, summary_of

WELL = {
    "dim": 1,
    "domain": BOX,
    "parameters": {"b": "3*x - 8*x^3"},
    "equation": "laplace(u) - div(b*u) = 0",
    "boundary": "dn(u) - dot(b, n)*u = 0",
    "normalize": "integral",
}
MASS = integrate.quad(lambda s: math.exp(1.5 * s**2 - 2 * s**4), -1, 1)[0]
EXACT = {"exact": f"exp(1.5*x[0]^2 - 2*x[0]^4)/{MASS}"}


@pytest.mark.slow
def test_a_density_is_positive_with_integral_one_and_can_be_verified(capsys):
    solution, x = solve(WELL | EXACT, folder="run"), np.linspace(-1, 1, 2001)
    u, summary = solution(x[:, None]), solution.summary
    assert u.min() > 0 and integrate.simpson(u, x=x) == pytest.approx(1, abs=1e-5)
    assert summary["errors"]["rel_l2"] < 6e-7 and summary["error_estimate"] < 1e-6
    assert "eigenvalues" not in summary and not solution.eigenvalues and not summary["warnings"]
    assert "error_estimate" in martnet(capsys, "verify", "run")[1]
    Path("twice.csv").write_text(f"x0,u\n0,{2 / MASS}\n")
    assert "rel_l2 5.00e-01" in martnet(capsys, "verify", "run", "--against", "twice.csv")[1]


@pytest.mark.slow
def test_the_estimate_of_a_poor_density():
    """It errs high here, since the residual and the flux cancel only over many paths."""
    found = summary_of(WELL | EXACT, "trainer.steps=20", "method.head_solve=false")
    error = found["errors"]["rel_l2"]
    assert error > 0.01 and error / 3 < found["error_estimate"] < 15 * error and found["warnings"]


@pytest.mark.slow
def test_a_rotating_flow_in_space():
    given = {
        "dim": 2,
        "domain": {"shape": "space"},
        "equation": "laplace(u) = div(u*[-x[0] + 3*x[1], -x[1] - 3*x[0]])",
        "normalize": "integral",
        "exact": "exp(-dot(x, x)/2)/(2*pi)",
    }
    assert summary_of(given)["errors"]["rel_l2"] < 1e-10


@pytest.mark.slow
def test_a_condition_that_lets_mass_out_is_reported():
    found = summary_of(WELL | {"boundary": "dn(u) = 0"})
    assert found["verdict"] == "poor" and "no stationary density" in found["warnings"][0]


@pytest.mark.parametrize(("key", "peak"), [("integral", math.pi / 4), ("l2", 1)])
def test_an_eigenfunction_takes_the_scale_asked_for(key, peak):
    given = spec(dim=1, domain=BOX, equation="-laplace(u) = lam*u", normalize=key)
    assert solve(given, ["trainer.figures=false"])([0.0]) == pytest.approx(peak, rel=1e-7)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"boundary": "u = 0"}, "needs no flux"),
        ({"equation": "laplace(u) = 1"}, "has no source"),
        ({"equation": "laplace(u) = u^2"}, "must be linear"),
        ({"normalize": "l2"}, "needs an equation with `lam`"),
        ({"normalize": True}, "write `integral` or `l2`"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises(InputError, match=message):
        check_problem(problem(**WELL | changes))
