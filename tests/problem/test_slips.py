"""Formulas that have a value, but not the one that was meant."""

from pathlib import Path

import pytest

from martnet_cli import InputError, solve
from martnet_cli.problem.slips import check_slips
from martnet_cli.training import run as runs
from tests.helpers import BOX, TINY, martnet, of_kind, problem, spec


@pytest.mark.parametrize(
    ("changes", "key"),
    [
        ({"equation": "laplace(u) = u - u^3 - mean(u - u^3)"}, "equation"),
        ({"equation": "laplace(u) = 1 + u/max(u)"}, "equation"),
        ({"parameters": {"f": "x[0]^2", "g": "f - mean(f)"}}, "parameters.g"),
        ({"boundary": "u = sum(x[0])"}, "boundary"),
        ({"dim": None, "coordinates": ["y"], "equation": "u_yy = mean(y^2)"}, "equation"),
        ({"dim": None, "coordinates": {"q": 1}, "equation": "laplace(u) = sum(u)"}, "equation"),
    ],
)
def test_a_reduction_of_a_single_number_is_refused(changes, key):
    with pytest.raises(InputError, match=f"{key}: .* is given a single number"):
        check_slips(problem(**changes))


@pytest.mark.parametrize(
    "changes",
    [
        {"equation": "laplace(u) = mean(u*x) + max(u, 0) + sum(grad(u)) + sum(2)"},
        {"dim": 1, "equation": "sum(diag(hessian(u))) = prod(x)"},
        {"dim": None, "coordinates": {"q": 1}, "equation": "laplace(u) = sum(q^2)"},
    ],
)
def test_reductions_of_arrays_are_not(changes):
    assert check_slips(problem(**changes)) == []


def test_a_stored_run_with_such_a_formula_goes_on(capsys, monkeypatch):
    with monkeypatch.context() as patched:
        patched.setattr(runs, "check_slips", lambda _: [])
        run = solve(spec(equation="laplace(u) = sum(x[0])"), [*TINY, "trainer.steps=1"]).folder
    assert martnet(capsys, "resume", run, "trainer.steps=2")[0] == 0


def logged(times, argument="t"):
    Path("log.csv").write_text("time,T\n" + "".join(f"{own},20\n" for own in times))
    columns = {own: {"file": "log.csv", "column": own} for own in ("time", "T")}
    condition = f"u = interp({argument}, time, T)"
    return of_kind("time", domain=BOX, parameters=columns, boundary=condition, time={"end": 3600})


def test_a_log_has_to_cover_the_problems_time():
    assert check_slips(logged([0, 1800, 3590])) == check_slips(logged([0, 60], "t/60")) == []
    (warning,) = check_slips(logged([0, 30, 60]))
    assert "run from 0 to 60, and the problem needs from 0 to 3600. For 98%" in warning
    with pytest.raises(InputError, match="run from 1700000000 to 1700003600"):
        check_slips(logged([1_700_000_000, 1_700_003_600]))
