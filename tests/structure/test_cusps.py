import pytest

from martnet_cli.structure.cusps import DistancesAlone, RootedDistances, find_distances
from martnet_cli.structure.peaks import Peaks
from tests.helpers import built_in, planned, problem, random


@pytest.mark.parametrize(
    ("potential", "slopes"),
    [
        ("-3/norm(x - a)", [-3]),
        ("-3/sqrt((x[0] - 1)^2 + x[1]^2 + (x[2] + 2)^2)", [-3]),
        ("-6*dot(2*(x - a), 2*(x - a))^-0.5", [-1.5]),
        ("-exp(-r)/r - 1/r^1", [-2]),
        ("-sum([1, 2]/sqrt(sum(([[0, 0, 1], [0, 0, -1]] - x)^2, 1)))", [-1, -2]),
        ("-1/sqrt(dot(x, x) + 0.1)", [0]),
        ("1/r^2 + r", [0]),
        ("sqrt(1 + sum(x^4))", []),
    ],
)
def test_distances_and_their_cusps_are_found_however_spelled(potential, slopes):
    made = problem(
        domain={"shape": "space"},
        boundary=None,
        parameters={"a": [1, 0, -2], "r": "norm(x - a)"},
        equation=f"-0.5*laplace(u) + ({potential})*u = lam*u",
    )
    x = random().normal(256, 3)
    found = [own.cusp(made, x) for own in find_distances(made, x)[0]]
    assert found == pytest.approx(slopes, abs=1e-5)


def test_an_atom_is_seen_through_its_distances_alone_and_its_cusps_are_no_peaks():
    plan = planned(built_in("helium6d"))
    assert plan.followed(DistancesAlone).finding().endswith("3 distances")
    assert plan.followed(RootedDistances) is plan.followed(Peaks) is None
