"""Materials that meet, a diffusion that depends on u, and coordinates that play no part."""

import re

import numpy as np
import pytest
import torch

from benchmarks.references.materials import hot_conductivity, kirkwood
from martnet_cli import solve
from martnet_cli.paths.paths import simulate
from martnet_cli.paths.step import Stepper
from martnet_cli.problem.pace import paced
from tests.helpers import BOX, PLAIN, built_in, problem, random, spec, summary_of

AT_ONCE = ["trainer.steps=0", "trainer.figures=false"]
ROD = {"dim": 1, "domain": BOX, "equation": "div(where(x[0] < 0, 1, 9)*grad(u)) = 0"}


@pytest.mark.parametrize("clock", [lambda made: made, paced])
def test_paths_cross_as_a_skew_diffusion(clock):
    """From the interface they leave on each side in proportion to its conductance."""
    made = clock(problem(**ROD))
    start = torch.full([4000, 1], -1e-9).double()
    paths = simulate(start, Stepper(made, 0.004, random()), made.equation.generator, 3000)
    assert float((paths.x(paths.last) > 0).double().mean()) == pytest.approx(0.9, abs=0.02)


@pytest.mark.parametrize("condition", ["u = 0", "dn(u) = 0"])
def test_paths_keep_those_odds_where_the_interface_meets_a_wall(condition):
    """Even in one long step, whether they end on the wall or are mirrored in it."""
    given = ROD | {"dim": 2, "boundary": [{"part": "x1_low", "condition": condition}, "u = 0"]}
    made, start = paced(problem(**given)), torch.tensor([[-1e-9, -0.97]]).double().repeat(8000, 1)
    step = Stepper(made, 0.002, random())(start, made.equation.generator(start))
    on_wall = step.x[step.face >= 0]
    assert len(on_wall) > 2000
    assert float((on_wall[:, 0] > 0).double().mean()) == pytest.approx(0.9, abs=0.02)


@pytest.mark.slow
def test_the_estimate_sees_a_jump_of_the_flux():
    """An untrained network has no residual here, and the straight line meets both ends."""
    given = spec(**ROD, boundary="u = x[0]", exact="0.8 + x[0]*where(x[0] < 0, 1.8, 0.2)")
    for steps, most in ((100, 0.8), (500, 2e-3)):
        found = summary_of(
            given,
            "method.head_solve=false",
            f"trainer.steps={steps}",
            "network.widths=[16,8]",
            *PLAIN,
        )
        error = found["errors"]["rel_l2"]
        assert error < most and error / 3 < found["error_estimate"] < 3 * error


@pytest.mark.slow
def test_an_inclusion_in_many_dimensions():
    found = summary_of("inclusion10d", "problem.dim=24", "problem.parameters.radius=0.9", *AT_ONCE)
    assert found["errors"]["rel_l2_radial"] < 1e-7 and found["error_estimate"] < 1e-9


@pytest.mark.parametrize(
    ("name", "answer", "most"),
    [("kirkwood3d", kirkwood, 1e-3), ("hot_conductivity2d", hot_conductivity, 2e-5)],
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
