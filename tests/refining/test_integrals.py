import json
import math
from pathlib import Path

import pytest

from martnet_cli import solve
from tests.helpers import BALL, BOX, UNTRAINED, martnet, spec

SLOW = pytest.mark.slow
SHELL = {"shape": "difference", "of": [BALL, BALL | {"radius": 0.5, "name": "core"}]}
CAPACITOR = spec(domain=SHELL, boundary=[{"part": "core", "condition": "u = 1"}, "u = 0"])
HEATED = spec(dim=2, equation="-laplace(u) = 4")


def integral(capsys, run, *words):
    status, _, errors = martnet(capsys, "integrate", run, *words, "-o", "found.json")
    assert status == 0, errors
    found = json.loads(Path("found.json").read_text())
    return found["value"], found["uncertainty"]


def assert_holds(found, truth, share):
    assert abs(found[0] - truth) < 1.6 * found[1] < 1.6 * share * abs(truth)


def test_a_poor_models_error_is_counted_and_then_removed(capsys):
    run = solve(HEATED, UNTRAINED).folder
    own = integral(capsys, run, "u")
    assert own[1] / 2 < abs(own[0] - math.pi / 2) < 1.1 * own[1]
    refined = integral(capsys, run, "u", "--refine", 0.05)
    assert_holds(refined, math.pi / 2, 0.06)
    assert refined[1] < own[1] / 5


@SLOW
def test_a_flux_is_not_the_models_own_slope(capsys):
    run = solve(HEATED, UNTRAINED).folder
    flux = ["-dn(u)", "--on", "boundary"]
    assert abs(integral(capsys, run, *flux)[0] - 4 * math.pi) > 3
    assert_holds(integral(capsys, run, *flux, "--refine", 0.05), 4 * math.pi, 0.1)


@SLOW
def test_a_capacitance_is_a_flux_and_an_energy(capsys):
    run = solve(CAPACITOR, ["trainer.steps=100", "trainer.figures=false"]).folder
    for words in (["dn(u)", "--on", "core"], ["dot(grad(u), grad(u))"]):
        assert_holds(integral(capsys, run, *words, "--refine", 1e-3), 4 * math.pi, 1.1e-3)


@SLOW
def test_heat_is_counted_at_a_time(capsys):
    given = spec(dim=1, domain=BOX, equation="u_t = laplace(u)", time={"end": 0.5})
    run = solve(given | {"initial": "cos(pi*x[0]/2)"}, UNTRAINED).folder
    found = integral(capsys, run, "t*u", "--time", 0.2, "--refine", 0.01)
    assert_holds(found, 0.8 / math.pi * math.exp(-(math.pi**2) / 20), 0.02)
    assert "0 to 0.5" in martnet(capsys, "integrate", run, "u", "--time", 0.7)[2]


@SLOW
def test_a_density_in_space_has_its_moments(capsys):
    given = {"dim": 2, "domain": {"shape": "space"}, "normalize": "integral"}
    given["equation"] = "laplace(u) + div((x - 3)*u) = 0"
    run = solve(given, ["trainer.steps=0", "trainer.figures=false"]).folder
    assert_holds(integral(capsys, run, "x[0]^2*u"), 10, 2e-3)


def test_an_eigenfunction_says_what_its_uncertainty_leaves_out(modes_run, capsys):
    status, output, errors = martnet(capsys, "integrate", modes_run, "u^2")
    assert (status, "value" in output, "leaves out" in errors) == (0, True, True)
    assert martnet(capsys, "integrate", modes_run, "u^2", "--refine")[0] == 2


@pytest.mark.parametrize(
    ("words", "said"),
    [
        (["dn(u)"], "Add --on PART"),
        (["laplace(u)"], "but not laplace(u)"),
        (["grad(u)"], "one number is needed"),
        (["w*u"], "FORMULA"),
        (["log(u - 5)"], "no finite value at"),
        (["u", "--on", "x0_lo"], "Did you mean 'x0_low'"),
        (["u", "--time", 1], "has no time"),
        (["u", "-o", "found.csv"], ".json"),
    ],
)
def test_bad_input_is_named(words, said, sine_run, capsys):
    status, _, errors = martnet(capsys, "integrate", sine_run, *words)
    assert (status, said in errors) == (2, True), errors


@pytest.mark.slow
def test_in_open_space_an_integral_goes_all_the_way_out(capsys):
    """u is 1/r."""
    domain = {"shape": "difference", "of": [{"shape": "space"}, BALL]}
    run = solve(spec(domain=domain, boundary="u = 1", region=BOX | {"high": 2})).folder
    assert_holds(integral(capsys, run, "dot(grad(u), grad(u))"), 4 * math.pi, 1e-3)
    assert_holds(integral(capsys, run, "u^3.5", "--refine", 1e-3), 8 * math.pi, 1e-3)
    assert_holds(integral(capsys, run, "(norm(x) < 50)*u"), 2 * math.pi * 2499, 1e-2)
    for formula in ("1", "u^3"):
        status, _, errors = martnet(capsys, "integrate", run, formula)
        assert (status, "does not fall fast enough" in errors) == (2, True)


def test_a_jump_that_one_point_of_each_set_decides_is_within_the_uncertainty(capsys):
    run = solve(spec(dim=1, domain=BOX), UNTRAINED).folder
    for seed in range(4):
        found = integral(capsys, run, "x[0] < 0.00002", "--refine", 1e-3, "--seed", seed)
        assert_holds(found, 1.00002, 1e-3)
