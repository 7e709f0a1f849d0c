import numpy as np
import pytest

from martnet_cli import solve
from martnet_cli.structure.spots import find_spots
from tests.helpers import BOX, TINY, built_in, problem, spec, summary_of

PLACE = {"c": [0.3, -0.2, 0.1], "s": "sum((x - c)^2)"}
CHARGE = spec(
    dim=4, parameters={"s": "sum((x - 0.2)^2)", "w": 0.005}, boundary="u = 0.15/s",
    equation="-laplace(u) = 0.6/w^4*exp(-s/w^2)", exact="0.15*(1 - exp(-s/w^2))/s",
)  # fmt: skip


@pytest.mark.parametrize(
    "right",
    [
        "1 + 1e6*exp(-s/1e-6)",
        "prod(exp(-((x - c)/1e-3)^2))",
        "1e-12/(s + 1e-6)^2",
        "where(norm(x - c) < 1e-3, 5, x[0])",
        "max(0, 1 - s/1e-6)",
        "1/cosh(1e3*norm(x - c))",
        "1e4*exp(-dot([1, 4, 2], (x - c)^2)/1e-6)*u + 1",
    ],
)
def test_a_narrow_peak_is_found_however_it_is_written(right):
    (spot,) = find_spots(problem(parameters=PLACE, equation=f"laplace(u) = {right}"))
    np.testing.assert_allclose(spot.x, PLACE["c"], atol=1e-4)
    assert spot.round
    assert 3e-4 < spot.width < 3e-3


@pytest.mark.parametrize(
    "right", ["exp(-s)", "where(x[0] > 0.1, 1, 0)", "tanh(1e4*x[1])", "abs(x[0])"]
)
def test_steps_and_broad_peaks_are_no_spots(right):
    assert find_spots(problem(parameters=PLACE, equation=f"laplace(u) = {right}")) == []


@pytest.mark.parametrize("name", ["hot_spot6d", "committor_mueller2d", "hemisphere10d"])
def test_built_ins_have_none(name):
    assert find_spots(built_in(name)) == []


def test_a_narrow_charge_is_solved():
    summary = summary_of(CHARGE, "trainer.steps=0", "sampler.paths=4000")
    assert (summary["errors"]["rel_l2"] < 1e-3, summary["warnings"]) == (True, [])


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
