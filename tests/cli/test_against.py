import numpy as np
import pytest

from martnet_cli import solve
from tests.helpers import martnet, spec

X = np.random.default_rng(0).uniform(0.1, 0.5, (40, 2))
SINES = np.sin(np.pi * X).prod(1)


def errors(capsys, run, x, u):
    np.savetxt("t.csv", np.column_stack([x, u]), delimiter=",")
    status, output, warnings = martnet(capsys, "verify", run, "--against", "t.csv")
    assert status == 0
    return [float(line.split()[1]) for line in output.splitlines()[:2]], output + warnings


def test_the_errors_are_those_of_the_table(sine_run, capsys):
    found, _ = errors(capsys, sine_run, X, 1.25 * SINES)
    assert found == pytest.approx([0.2, 0.25 * SINES.max()], rel=0.01)


def test_rows_that_cannot_be_compared_are_counted(sine_run, capsys):
    found, text = errors(capsys, sine_run, [*X, [3, 0], [0, 0]], [*SINES, 9, np.nan])
    assert found[0] < 1e-10
    assert "2 of 42 rows" in text
    np.savetxt("t.csv", [[3.5, 0, 1]])
    status, _, message = martnet(capsys, "verify", sine_run, "--against", "t.csv")
    assert (status, "no row" in message) == (2, True)


def test_an_eigenfunction_is_compared_at_any_scale(modes_run, capsys):
    assert errors(capsys, modes_run, X, -3 * SINES)[0][0] < 1e-5


def test_a_floating_solution_is_compared_at_any_level(capsys):
    given = spec(
        dim=2, parameters={"f": lambda x: 4 + 0 * x[:, 0]}, equation="laplace(u) = f",
        boundary="dn(u) = 2",
    )  # fmt: skip
    run = solve(given, ["trainer.figures=false", "sampler.paths=2000"]).folder
    assert errors(capsys, run, X, 70 + (X * X).sum(1))[0][0] < 3e-8
