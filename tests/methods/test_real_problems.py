"""Problems with layers, jumps and barriers that the network has to learn, in short runs."""

import numpy as np
import pytest

from benchmarks.references.closed_forms import cooled_plate, grounded_cube, spherical_cap
from benchmarks.references.finite_elements import sinh_square
from benchmarks.references.tables import ANSWERS
from martnet_cli import InputError, solve
from martnet_cli.cli.composing import compose_job
from martnet_cli.paths.plan import make_plan
from martnet_cli.paths.store import PathFile, write_paths
from martnet_cli.problem.pace import paced
from tests.helpers import BOX, PLAIN, ROOT, built_in, problem, random, spec

SHORT = [
    "trainer.figures=false", "trainer.steps=400", "network.separation=false",
    "network.widths=[32,16]", "sampler.paths=3000", *PLAIN,
]  # fmt: skip


def assert_solved(given, made, answer, most, *words):
    solution, x = solve(given, [*SHORT, *words]), made.region.uniform(300, random()).numpy()
    expected = answer(x)
    error = np.linalg.norm(solution(x) - expected) / np.linalg.norm(expected)
    assert error < most
    assert error / 3 < solution.summary["error_estimate"] < 3 * error


@pytest.mark.slow
def test_layers_in_a_cube():
    given = spec(dim=6, domain=BOX, equation="-laplace(u) = 1")
    assert_solved(given, problem(**given), grounded_cube, 5e-3)


@pytest.mark.slow
def test_a_jump_along_a_slanted_cut():
    given = spec(dim=4, boundary="u = where(0.6*x[0] + 0.8*x[1] > 0.3, 1, 0)")
    turn = np.array([[0.6, 0.8, 0, 0], [-0.8, 0.6, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
    assert_solved(given, problem(**given), lambda x: spherical_cap(x @ turn.T, 0.3), 3e-3)


@pytest.mark.slow
def test_a_corner_where_a_fixed_edge_meets_a_cooled_one():
    assert_solved("cooled_plate2d", built_in("cooled_plate2d"), cooled_plate, 2e-5)


@pytest.mark.slow
def test_a_nonlinear_layer_against_finite_elements():
    assert_solved("salt_wall2d", built_in("salt_wall2d"), lambda x: sinh_square(x, 24), 1.5e-3)


@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[pytest.mark.slow] * (name == "committor_mueller2d"))
        for name in sorted(file.stem for file in (ROOT / "tests/fixtures/references").iterdir())
    ],
)
def test_the_references_agree_with_values_that_were_computed_apart(name):
    rows = np.loadtxt(ROOT / "tests/fixtures/references" / f"{name}.csv", delimiter=",", skiprows=1)
    error = np.linalg.norm(ANSWERS[name](rows[:, :-1]) - rows[:, -1])
    assert error < 5e-5 * np.linalg.norm(rows[:, -1])


def test_only_an_uneven_problem_is_paced_and_its_solution_stays():
    even = problem(equation="div((2 + x[0])*grad(u)) + 500*grad(u)[1] = 1")
    assert paced(even) is even
    made = paced(problem(equation="exp(5*x[0])*(laplace(u) - u^3) = exp(5*x[0])*(6 - dot(x, x)^3)"))
    x = made.region.uniform(50, random())
    at = made.equation.at(x)
    diffusion = at.generator.diffusion.value
    assert diffusion.max() < 1.001 * diffusion.min()
    np.testing.assert_allclose(made.equation.integrand(at, (x * x).sum(1), None), 3 * diffusion)


def test_paths_of_either_clock_serve_either_form_of_a_problem(tmp_path):
    made, file = built_in("committor_mueller2d"), tmp_path / "paths.h5"
    for choice in ("true", "false"):
        job = compose_job(["sampler.paths=50", f"sampler.paced={choice}"], own_problem=True)
        write_paths(file, made, make_plan(made, job.settings.sampler))
        assert PathFile(file, paced(made)).plan.paced == (choice == "true")
        with pytest.raises(InputError, match="made for another"):
            PathFile(file, built_in("committor_mueller2d", "problem.parameters.kT=20"))
