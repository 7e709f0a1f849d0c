import numpy as np
import pytest

from martnet_cli import solve
from tests.helpers import BOX, TINY, spec, summary_of

PLACE = {"c": [0.3, -0.2, 0.1], "s": "sum((x - c)^2)"}
CHARGE = spec(
    dim=4, parameters={"s": "sum((x - 0.2)^2)", "w": 0.005}, boundary="u = 0.15/s",
    equation="-laplace(u) = 0.6/w^4*exp(-s/w^2)", exact="0.15*(1 - exp(-s/w^2))/s",
)  # fmt: skip


def test_a_narrow_charge_is_solved():
    summary = summary_of(CHARGE, "trainer.steps=0", "sampler.paths=4000")
    assert (summary["errors"]["rel_l2"] < 1e-3, summary["warnings"]) == (True, [])


@pytest.mark.slow
def test_a_wider_charge_has_points_of_its_own_too():
    """Few random points fall within it, and a solve that had none there would leave it out."""
    given = spec(equation="-laplace(u) = 1e3*exp(-((x[0] - 0.24)^2 + x[1]^2 + x[2]^2)/0.002)")
    assert summary_of(given, "trainer.steps=0")["error_estimate"] < 1e-3


@pytest.mark.slow
def test_a_narrow_charge_in_a_box_has_its_potential():
    """Beside a small charge q, the potential is q/(4 pi r) and a constant."""
    given = spec(domain=BOX, parameters=PLACE, equation="-laplace(u) = exp(-s/1e-6)/1e-9")
    near, far = solve(given, ["trainer.figures=false"])([[0.31, -0.2, 0.1], [0.32, -0.2, 0.1]])
    assert near - far == pytest.approx(np.pi**0.5 / 4 * (100 - 50), rel=1e-4)


@pytest.mark.parametrize(
    ("given", "place"),
    [
        (CHARGE, "x = [0.2, 0.2, 0.2, 0.2]"),
        (
            spec(dim=4, boundary="u = 1 + 1e4*exp(-sum((x - 0.5)^2)/1e-5)"),
            "x = [0.5, 0.5, 0.5, 0.5]",
        ),
        (spec(equation="laplace(u) = 1 + 1e5*exp(-(x[0] - 0.3)^2/1e-10)"), "x = [0.3, "),
    ],
    ids=["charge", "boundary", "sheet"],
)
def test_a_peak_that_is_not_followed_is_named(given, place):
    summary = summary_of(given, *TINY, "trainer.steps=0", "network.gates=false")
    assert any("has a peak" in text and place in text for text in summary["warnings"])
    assert summary["error_estimate"] > 0.1


@pytest.mark.parametrize(
    ("term", "advice"), [("40*u", "eigenproblem"), ("u - u^3", "small source")]
)
def test_the_trivial_solution_is_called_that(term, advice):
    (warning,) = summary_of(spec(equation=f"laplace(u) + {term} = 0"), *TINY, "trainer.steps=0")[
        "warnings"
    ]
    assert "trivial" in warning
    assert advice in warning
