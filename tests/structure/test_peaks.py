import numpy as np
import pytest

from martnet_cli.problem.problem import Problem
from martnet_cli.structure.peaks import Peaks
from martnet_cli.structure.shaping.structure import Shaping
from martnet_cli.structure.spots import find_spots
from tests.helpers import BOX, CPU, built_in, kinds_in, of_kind, planned, problem

PLACE = {"c": [0.3, -0.2, 0.1], "s": "sum((x - c)^2)"}
SPACE = {"domain": {"shape": "space"}, "boundary": None}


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


@pytest.mark.parametrize(
    ("kind", "changes", "column"),
    [
        ("steady", {"operator": "laplace(u) + exp(-s/1e-4)"}, "formulas"),
        ("time", {"operator": "laplace(u) + exp(-s/1e-4)"}, "puff"),
        ("time", {"operator": "laplace(u) + (t > 0.05)*exp(-s/1e-4)"}, "puff"),
        ("time", {"initial": "u = exp(-s/1e-4)"}, "puff"),
        ("time", {"initial": "u = exp(-s/1e-4)", "region": BOX} | SPACE, "puff"),
        ("modes", {"operator": "laplace(u) + 1e3*exp(-s/1e-4)*u"}, "formulas"),
        (
            "modes",
            {"operator": "laplace(u) + (1e3*exp(-s/1e-4) - dot(x, x))*u"} | SPACE,
            "formulas",
        ),
    ],
)
def test_every_kind_of_problem_follows_a_peak(kind, changes, column):
    peaks = planned(of_kind(kind, parameters=PLACE, **changes)).followed(Peaks)
    assert kinds_in(peaks.features()) == column
    np.testing.assert_allclose(peaks.spots[0].x, PLACE["c"], atol=1e-3)


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"operator": "laplace(u) + exp(-sum((x - 9*t*c)^2)/1e-4)"}, "it moves"),
        ({"operator": "laplace(u) + exp(-x[0]^2/1e-6)"}, "it is not round"),
        ({"boundary": "u = exp(-sum((x - [1, 0, 0])^2)/1e-4)"}, "it is on the boundary"),
    ],
)
def test_one_that_cannot_be_followed_is_named(changes, reason):
    plan = planned(of_kind("time", parameters=PLACE, **changes))
    assert plan.followed(Peaks) is None
    assert any(line.endswith(f"({reason}). Not followed.") for line in plan.lines())


@pytest.mark.parametrize(("pull", "follower"), [(0, Peaks), (2, Shaping)])
def test_a_cloud_that_random_points_miss_is_shaped_if_a_drift_deforms_it(pull, follower):
    equation = f"dt(u) = div({pull}*x*u) + laplace(u)/2"
    made = built_in("clouds6d").spec | {"dim": 9, "parameters": {}, "equation": equation}
    plan = planned(Problem(made | {"initial": "exp(-2*sum((x - 1)^2))"}, CPU))
    assert [own for own in (Peaks, Shaping) if plan.followed(own)] == [follower]
