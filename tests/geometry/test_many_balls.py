"""Many balls, which are asked all at once, and tables of them."""

import math
from pathlib import Path

import pytest
import torch

from martnet_cli import InputError
from martnet_cli.geometry import balls
from martnet_cli.problem.problem import Problem
from tests.helpers import BOX, CPU, problem, random

CENTERS = (1.6 * random("centers").uniform(12, 3) - 0.8).tolist()
RADII = (0.1 + 0.4 * random("radii").uniform(12)).tolist()
TABLE = "x,y,z,r,V,label\n-0.5,0,0,0.2,3,one\n0.5,0,0,0.1,-7,two\n"


def cut(*holes):
    return {"shape": "difference", "of": [BOX, *holes]}


def test_all_at_once_they_answer_as_one_by_one(monkeypatch):
    """They overlap each other and the walls, and one is there twice."""
    listed = [
        {"shape": "ball", "center": c, "radius": r} for c, r in zip(CENTERS, RADII, strict=True)
    ]
    together = problem(domain=cut(*listed, listed[0])).region
    monkeypatch.setattr(balls, "MIN_BALLS", 100)
    apart = problem(domain=cut(*listed, listed[0])).region
    assert [len(own.domain.pieces) for own in (together, apart)] == [2, 14]
    x, face = 2 * random().uniform(4000, 3) - 1, random("faces").integers(6 + 13, 4000)
    torch.testing.assert_close(together.domain.gaps(x), apart.domain.gaps(x))
    torch.testing.assert_close(together.domain.shape.depth(x), apart.domain.shape.depth(x))
    (first, is_first), (second, is_second) = (
        own.domain.touch(x, face) for own in (together, apart)
    )
    assert is_first.equal(is_second)
    torch.testing.assert_close(vars(first[is_first]), vars(second[is_second]))
    assert together.surface.log_area == pytest.approx(apart.surface.log_area, abs=0.02)


def test_a_tiny_ball_among_large_ones_gets_its_points():
    table = {"shape": "balls", "center": CENTERS, "radius": [1e-5] + [0.05] * 11}
    region = problem(domain=cut(table)).region
    assert (region.surface.sample(2000, random(), balance=0.5).face == 6).sum() > 40
    assert math.exp(region.surface.log_areas[6]) == pytest.approx(4e-10 * math.pi)


def test_a_table_gives_each_ball_its_value_and_is_kept():
    Path("t.csv").write_text(TABLE)
    boundary = [{"part": "grains", "condition": "u = V/radius"}, "u = 0"]
    made = problem(
        domain=cut({"shape": "balls", "name": "grains", "file": "t.csv"}), boundary=boundary
    )
    Path("t.csv").unlink()
    made = Problem(made.spec, CPU)
    points = made.region.survey
    values = made.boundary.at(points).value
    assert [values[points.face == face].unique().tolist() for face in (6, 7)] == [[15], [-70]]


@pytest.mark.parametrize(
    ("table", "condition", "message"),
    [
        ("x,y,z\n0,0,0\n", "u = 1", "needs `radius`"),
        ("x,y,z,radius\n0,0,0,0.1\n0.5,0,0,0\n", "u = 1", "radius of ball 2"),
        ("x,y,z,radius\n0,0,0,0.1\nnan,0,0,0.1\n", "u = 1", "ball 2 of t.csv lacks"),
        (TABLE, "u = W", "'W'"),
        (TABLE, "u = label", "one"),
    ],
)
def test_a_table_that_lacks_something_is_refused(table, condition, message):
    Path("t.csv").write_text(table)
    with pytest.raises(InputError, match=message):
        problem(domain=cut({"shape": "balls", "file": "t.csv"}), boundary=condition)
