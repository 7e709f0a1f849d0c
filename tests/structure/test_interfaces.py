import pytest

from martnet_cli import InputError
from martnet_cli.evaluation.checks import check_problem
from martnet_cli.problem.interfaces import find_interfaces
from martnet_cli.structure.interfaces import Interfaces
from tests.helpers import BOX, kinds_in, of_kind, planned, problem

LAYERED = "div(where(x[0] < 0.2, 1, 9)*grad(u))"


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


@pytest.mark.parametrize(
    ("kind", "features"),
    [("steady", "kink sides"), ("time", "kink sides fronts"), ("modes", "kink sides")],
)
def test_every_kind_of_problem_follows_an_interface(kind, features):
    made = of_kind(kind, LAYERED)
    check_problem(made)
    assert kinds_in(planned(made).followed(Interfaces).features()) == features


@pytest.mark.parametrize(
    "changes",
    [
        {"operator": "div(where(x[0] < t, 1, 9)*grad(u))"},
        {"operator": "div(where(x[0] < 30*t - 3, 1, 9)*grad(u))"},
        {"operator": LAYERED, "domain": {"shape": "space"}, "boundary": None, "region": BOX},
        {"operator": LAYERED, "domain": BOX | {"shape": "torus"}, "boundary": None},
    ],
    ids=["moving", "entering late", "in space", "torus"],
)
def test_one_that_paths_could_not_cross_is_refused(changes):
    with pytest.raises(InputError, match="interface"):
        check_problem(of_kind("time", **changes))
