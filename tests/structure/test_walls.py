"""What is found at the walls: layers, a value that can be built in, and round faces."""

import pytest

from martnet_cli.structure.constant import ConstantByBump, ConstantByLayers
from martnet_cli.structure.rounds import Rounds
from martnet_cli.structure.walls import WallFormula, WallLayers
from tests.helpers import BOX, kinds_in, of_kind, planned

HOLED = {"shape": "difference", "of": [BOX, {"shape": "ball", "center": 0.2, "radius": 0.3}]}
EGG = {"shape": "level", "inside": "dot([1, 2, 3], x^2) < 0.3", "low": -1, "high": 1}


@pytest.mark.parametrize(
    ("kind", "changes", "features"),
    [
        ("steady", {"domain": BOX}, "layers depths"),
        ("steady", {"operator": "laplace(u) - 900*u"}, "layers"),
        ("steady", {"operator": "laplace(u) + 60*grad(u)[0]"}, "layers"),
        ("steady", {"domain": BOX, "boundary": "dn(u) + u = x[0]*x[1]^2"}, "depths"),
        ("steady", {}, ""),
        ("time", {}, "survival"),
        ("time", {"boundary": "dn(u) = 0"}, ""),
        ("modes", {}, "bump"),
    ],
)
def test_layers(kind, changes, features):
    walls = planned(of_kind(kind, **changes)).followed(WallLayers)
    assert kinds_in(walls.features() if walls else []) == features


@pytest.mark.parametrize(
    ("kind", "changes", "expected"),
    [
        ("steady", {}, [ConstantByBump]),
        ("steady", {"domain": BOX, "boundary": "u = 7"}, [ConstantByLayers]),
        ("steady", {"boundary": "u = x[0]"}, []),
        ("time", {"boundary": "u = t*x[0]"}, [WallFormula]),
        ("time", {"boundary": "u = 1"}, []),
    ],
)
def test_a_boundary_value_is_built_in_in_one_way(kind, changes, expected):
    plan = planned(of_kind(kind, **changes))
    ways = (ConstantByBump, ConstantByLayers, WallFormula)
    assert [way for way in ways if plan.followed(way)] == expected


@pytest.mark.parametrize(
    ("domain", "features"),
    [(BOX, ""), (HOLED, "radial"), ({"shape": "difference", "of": [BOX, EGG]}, "hollow")],
)
@pytest.mark.parametrize("kind", ["steady", "time", "modes"])
def test_round_faces(kind, domain, features):
    rounds = planned(of_kind(kind, domain=domain)).followed(Rounds)
    assert kinds_in(rounds.features() if rounds else []) == features
