"""Materials that meet, a diffusion that depends on u, and coordinates that play no part."""

import re

import numpy as np
import pytest
import torch

from benchmarks.references.materials import hot_conductivity, kirkwood
from martnet_cli import InputError, solve
from martnet_cli.evaluation.checks import check_problem
from martnet_cli.paths.paths import simulate
from martnet_cli.paths.step import Stepper
from martnet_cli.problem.interfaces import find_interfaces
from martnet_cli.problem.pace import paced
from martnet_cli.structure.idle import idle_axes
from tests.helpers import BOX, built_in, problem, random, spec, summary_of

AT_ONCE = ["trainer.steps=0", "trainer.figures=false"]
ROD = {"dim": 1, "domain": BOX, "equation": "div(where(x[0] < 0, 1, 9)*grad(u)) = 0"}


@pytest.mark.parametrize("clock", [lambda made: made, paced])
def test_paths_cross_as_a_skew_diffusion(clock):
    """From the interface they leave on each side in proportion to its conductance."""
    made = clock(problem(**ROD))
    start = torch.full([4000, 1], -1e-9).double()
    paths = simulate(start, Stepper(made, 0.004, random()), made.equation.generator, 3000)
    assert float((paths.x(paths.last) > 0).double().mean()) == pytest.approx(0.9, abs=0.02)


@pytest.mark.parametrize(
    ("k", "count"),
    [
        ("where(norm(x - 0.1) < 0.02, 5, 1)", 1),
        ("1 + (x[0] > 0) + (0 < x[0])", 1),
        ("where(0.3 < norm(x) < 0.6, 5, 1)", 2),
        ("where(x[0] > 0, 1 + x[0], 1)", 0),
        ("where(x[0] > 2, 5, 1)", 0),
    ],
)
def test_interfaces_are_read_from_the_tests(k, count):
    made = problem(equation=f"div(({k})*grad(u)) = 1")
    check_problem(made)
    assert len(find_interfaces(made)) == count


def test_an_eigenproblem_with_an_interface_is_refused():
    with pytest.raises(InputError, match="do not support an interface"):
        check_problem(problem(**ROD | {"equation": f"{ROD['equation'][:-1]}-lam*u"}))


@pytest.mark.slow
def test_the_estimate_sees_a_jump_of_the_flux():
    """An untrained network has no residual here, and the straight line meets both ends."""
    given = spec(**ROD, boundary="u = x[0]", exact="0.8 + x[0]*where(x[0] < 0, 1.8, 0.2)")
    for steps, most in ((100, 0.8), (500, 0.03)):
        found = summary_of(
            given, "method.head_solve=false", f"trainer.steps={steps}", "network.widths=[16,8]"
        )
        error = found["errors"]["rel_l2"]
        assert error < most and error / 3 < found["error_estimate"] < 3 * error


def test_an_inclusion_in_many_dimensions():
    found = summary_of("inclusion10d", "problem.dim=24", "problem.parameters.radius=0.9", *AT_ONCE)
    assert found["errors"]["rel_l2_radial"] < 1e-5 and found["error_estimate"] < 1e-5


@pytest.mark.parametrize(
    ("name", "answer", "most"),
    [("kirkwood3d", kirkwood, 2e-3), ("hot_conductivity2d", hot_conductivity, 2e-5)],
)
@pytest.mark.slow
def test_against_a_series(name, answer, most):
    solution, x = solve(name, AT_ONCE), built_in(name).region.uniform(4000, random()).numpy()
    error = np.linalg.norm(solution(x) - answer(x)) / np.linalg.norm(answer(x))
    assert error < most and error / 4 < solution.summary["error_estimate"] < 4 * error


@pytest.mark.slow
def test_a_diffusion_that_vanishes_inside_is_reported_with_its_place():
    """u - u^2/2 would have to reach 1, and cannot pass 1/2."""
    given = spec(dim=1, domain=BOX, equation="-div((1 - u)*grad(u)) = 2")
    found = summary_of(given, "trainer.steps=300")
    assert found["verdict"] == "poor" and re.search(r"elliptic.* at x = \[", found["warnings"][-1])


@pytest.mark.parametrize(
    ("changes", "idle"),
    [
        ({}, [2, 3]),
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
