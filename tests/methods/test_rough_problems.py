"""Peaks, corners, jumps and interfaces with time and in eigenproblems, in whole solves."""

import numpy as np
import pytest
import skfem
from scipy import linalg, optimize

from benchmarks.references import heat
from martnet_cli import solve
from tests.helpers import BALL, BOX, ROOT, built_in, random, spec, summary_of

pytestmark = pytest.mark.slow
AT_ONCE = ["trainer.steps=0", "trainer.figures=false"]
UNIT = {"shape": "box", "low": 0, "high": 1}


def relative(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def test_a_small_heater_with_the_defaults():
    rows = np.loadtxt(ROOT / "tests/fixtures/references/flash4d.csv", delimiter=",", skiprows=1)
    solution = solve("flash4d", ["trainer.figures=false"])
    assert relative(solution(rows[:, :-1]), rows[:, -1]) < 3e-3
    x = built_in("flash4d").region.uniform(4000, random()).numpy()
    error = relative(solution(x), heat.flash(x))
    assert error / 3 < solution.summary["error_estimate"] < 3 * error
    assert not solution.summary["warnings"]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({}, ["network.gates=false"]),
        ({"equation": "dt(u) = laplace(u) + 1e6*exp(-sum((x - 20*t*c)^2)/(2*0.015^2))"}, []),
    ],
    ids=["turned off", "moving"],
)
def test_a_heater_that_is_not_followed_is_named(changes, words):
    found = summary_of(built_in("flash4d").spec | changes, *AT_ONCE, *words)
    assert "has a peak about 0.02 wide" in found["warnings"][0] and found["error_estimate"] > 0.1


def test_a_narrow_start_spreads():
    given = spec(
        domain={"shape": "space"},
        boundary=None,
        time={"end": 0.5},
        region=BOX,
        parameters={"v": "0.01^2 + 2*t", "y": "x + t*[1, 0, 0] - 0.1"},
        equation="dt(u) = laplace(u) + grad(u)[0]",
        initial="u = 1e6*exp(-sum((x - 0.1)^2)/(2*0.01^2)) + sin(x[1])",
        exact="exp(-dot(y, y)/(2*v))/v^1.5 + exp(-t)*sin(x[1])",
    )
    found = summary_of(given, *AT_ONCE)
    assert found["errors"]["rel_l2"] < 1e-4 and not found["warnings"]


def hot_side(x):
    mesh = skfem.MeshTri.init_tensor(heat.graded(0, 1), heat.graded(0, 1))
    return heat.Plate(mesh, 0.2, lambda y: 0 * y[0], wall=lambda y, _: y[1] > 1 - 1e-12)(x)


HOT_SIDE = spec(
    dim=2,
    domain=UNIT,
    time={"end": 0.2},
    equation="dt(u) = laplace(u)",
    initial="u = 0",
    boundary=[{"part": "x1_high", "condition": "u = 1"}, "u = 0"],
)


@pytest.mark.parametrize(
    ("given", "answer", "most"),
    [
        ("heat_lshape2d", heat.quenched_lshape, 1.5e-3),
        ("heat_layers2d", heat.layered_wall, 1e-3),
        (HOT_SIDE, hot_side, 2e-3),
    ],
    ids=["corner", "interface", "jump"],
)
def test_heat_against_finite_elements_over_all_times(given, answer, most):
    """After the first solve alone. The benchmarks have the whole runs."""
    made = built_in("heat_layers2d" if given is HOT_SIDE else given)
    solution, x = solve(given, AT_ONCE), made.region.uniform(400, random()).numpy()
    found, expected = np.stack([solution(x, t) for t in heat.times_until(0.2)]), answer(x)
    assert relative(found, expected) < most
    assert relative(found[-1], expected[-1]) / 4 < solution.summary["error_estimate"] < most


def test_two_bodies_that_touch_take_the_temperature_of_their_effusivities():
    """Until the ends are felt it is sqrt(k1)/(sqrt(k1) + sqrt(k2)), with an erf on each side."""
    given = spec(
        dim=1,
        domain=BOX,
        time={"end": 0.002},
        equation="dt(u) = div(where(x[0] < 0, 1, 9)*grad(u))",
        initial="u = where(x[0] < 0, 1, 0)",
        boundary="dn(u) = 0",
        exact="where(x[0] < 0, 1 - 3*erfc(-x[0]/sqrt(4*t))/4, erfc(x[0]/sqrt(36*t))/4)",
    )
    assert summary_of(given, *AT_ONCE)["errors"]["rel_l2"] < 4e-6


def assert_eigenvalue(given, expected, within):
    found = summary_of(given, *AT_ONCE)
    error = abs(found["eigenvalues"][0] - expected)
    assert found["converged"] and error < within * abs(expected)
    assert error < found["eigenvalue_uncertainties"][0] + 1e-6 * abs(expected)


def test_the_lowest_mode_of_an_l_shape():
    assert_eigenvalue("lshape_eigen2d", 9.6397238440, 4e-6)


def test_the_lowest_mode_of_two_materials():
    """sin(k (1 + x)) meets sin(k (1 - x)/3) with the same flux."""
    k = optimize.brentq(
        lambda s: np.cos(s) * np.sin(s / 3) + 3 * np.cos(s / 3) * np.sin(s), 1.6, 3.1
    )
    given = spec(
        dim=2,
        domain=BOX,
        equation="-div(where(x[0] < 0, 1, 9)*grad(u)) = lam*u",
        boundary=[{"part": ["x0_low", "x0_high"], "condition": "u = 0"}, "dn(u) = 0"],
    )
    assert_eigenvalue(given, k * k, 2e-8)


def test_the_lowest_mode_with_a_narrow_well():
    """r u solves an equation in r alone, which differences solve."""
    step = 1 / 20_000
    well = -3000 * np.exp(-((step * np.arange(1, 20_000) / 0.02) ** 2))
    (level,) = linalg.eigvalsh_tridiagonal(
        2 / step**2 + well, np.full(19_998, -1 / step**2), select="i", select_range=(0, 0)
    )
    equation = "-laplace(u) - 3000*exp(-sum((x - 0.2)^2)/0.02^2)*u = lam*u"
    assert_eigenvalue(spec(domain=BALL | {"center": 0.2}, equation=equation), level, 6e-6)
