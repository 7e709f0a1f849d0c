import pytest

from martnet_cli.structure.jumps import Jumps
from tests.helpers import BOX, kinds_in, method, of_kind, planned, random

HOT = {"part": "x0_low", "condition": "u = 1"}
PLAIN = "network.shaped=false"
SLANTED = {"a": [1, 2, 3], "s": "dot(a[1:], x[1:]) + x[0]"}


@pytest.mark.parametrize(
    ("changes", "seams"),
    [
        ({"domain": BOX, "boundary": [HOT, "u = 0"]}, "edge"),
        ({"domain": BOX, "boundary": "u = where(n[1] > 0.5, 1, 0)"}, "edge"),
        ({"domain": BOX, "boundary": [HOT, "dn(u) + 3*u = 0"]}, "edge"),
        ({"parameters": SLANTED, "boundary": "u = sign(s - 1)"}, "cut"),
        ({"boundary": "u = where(abs(x[2]) < 0.3, 1, 0)"}, "cut cut"),
        ({"boundary": "u = where(atan2(x[1], x[0]) > 1, 1, 0)"}, "cut cut"),
        ({"boundary": [{"where": "x[0] > 0", "condition": "u = 1"}, "dn(u) = 1"]}, "cut"),
        ({"boundary": "u = where(x[0] > 0, x[0]^3, 0)"}, ""),
        ({"domain": BOX, "boundary": "u = x[0]^2 - x[1]^2"}, ""),
        ({"domain": BOX, "boundary": [HOT, "dn(u) = 0"]}, ""),
    ],
)
@pytest.mark.parametrize("kind", ["steady", "time"])
def test_seams_are_found_where_the_data_jump(kind, changes, seams):
    jumps = planned(of_kind(kind, **changes), PLAIN).followed(Jumps)
    assert kinds_in(jumps.features() if jumps else []) == seams


def test_those_beyond_the_most_that_a_model_takes_are_named():
    stripes = " + ".join(f"(x[0] > {place / 10})" for place in range(-4, 4))
    plan = planned(of_kind("steady", boundary=f"u = {stripes}"), PLAIN)
    assert len(plan.followed(Jumps).features()) == 6
    assert "jumps: the boundary data's seams beyond the first 6. Not followed." in plan.lines()


def test_the_two_ends_of_a_ball_on_a_line_have_no_seam_between_them():
    made = of_kind("steady", dim=1, boundary="u = where(abs(x[0]) < 0.5, 1, x[0])")
    assert planned(made, PLAIN).followed(Jumps) is None


def test_the_paths_of_an_estimate_often_start_beside_a_seam_and_are_weighed_back():
    built = method(of_kind("steady", "laplace(u) - u", dim=2, boundary="dn(u) = (x[1] > 0)"))
    starts = built.defect.starts(20_000, random())
    is_near = (starts.x.abs() - starts.x.new_tensor([1, 0])).norm(dim=1) < 0.1
    area = 0.1**2  # two half discs, over the unit disc
    assert is_near.double().mean() > 5 * area
    assert float((starts.weights * is_near).mean()) == pytest.approx(area, rel=0.25)
