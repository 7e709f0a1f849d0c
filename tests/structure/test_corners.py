import pytest

from martnet_cli.structure.corners import Corners
from tests.helpers import BALL, BOX, NOTCHED, kinds_in, of_kind, planned

POLYGON = {"shape": "polygon", "vertices": [[-1, -1], [1, -1], [1, 0], [0, 0], [0, 1], [-1, 1]]}
UNION = {
    "shape": "union",
    "of": [BOX | {"high": [0, 1]}, BOX | {"high": [1, 0]}],
}
ONE_SIDE_FREE = [{"where": "n[0] > 0.5", "condition": "dn(u) = 0"}, "u = 0"]


@pytest.mark.parametrize("domain", [NOTCHED, POLYGON, UNION])
@pytest.mark.parametrize("kind", ["steady", "time", "modes"])
def test_a_re_entrant_corner_is_found_however_the_shape_is_written(kind, domain):
    corners = planned(of_kind(kind, dim=2, domain=domain)).followed(Corners)
    (found,) = corners.found
    assert [*found.vertex.x.tolist(), found.power] == pytest.approx([0, 0, 2 / 3], abs=1e-9)
    assert kinds_in(corners.features()) == "corner wedge"


PIE = {"shape": "difference", "of": [BALL, {"shape": "box", "low": 0, "high": 2}]}
CUP = {"shape": "difference", "of": [BOX, {"shape": "box", "low": [-0.3, 0], "high": [0.3, 2]}]}


@pytest.mark.parametrize("domain", [NOTCHED, POLYGON, UNION, PIE])
def test_a_domain_within_the_wedge_gets_an_exact_factor_in_place_of_the_bump(domain):
    kinds = kinds_in(planned(of_kind("modes", dim=2, domain=domain)).features())
    assert "corner wedge rim" in kinds and "bump" not in kinds


def test_any_other_keeps_the_bump_and_says_what_it_goes_without():
    plan = planned(of_kind("modes", dim=2, domain=CUP))
    assert kinds_in(plan.features()) == "corner corner bump"
    assert any("all but the polar coordinates of 2 corners" in line for line in plan.lines())


def test_the_power_is_halved_where_the_condition_changes_its_kind():
    made = of_kind("steady", dim=2, domain=NOTCHED, boundary=ONE_SIDE_FREE)
    assert planned(made).followed(Corners).found[0].power == pytest.approx(1 / 3)


def test_a_box_has_none():
    assert planned(of_kind("steady", dim=2, domain=BOX)).followed(Corners) is None
