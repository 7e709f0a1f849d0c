"""Cylinders, polygons, polytopes, level sets and periodic boxes."""

import json
import math

import pytest
import torch

from martnet_cli import InputError
from martnet_cli.formulas.formula import Scope
from martnet_cli.geometry.corners import vertices
from martnet_cli.paths.paths import simulate
from martnet_cli.paths.step import Stepper
from martnet_cli.problem.boundary import part_faces
from martnet_cli.problem.domain_spec import build_domain
from tests.helpers import BOX, CPU, problem, random

ELL = [[0, 0], [2, 0], [2, 1], [1, 1], [1, 2], [0, 2]]
CUP = [[0, 0], [3, 0], [3, 2], [2, 2], [2, 1], [1, 1], [1, 2], [0, 2]]
STRIP = BOX | {"periodic": [0]}
CAN = {"shape": "cylinder", "axis": 1, "radius": 0.5, "center": [1, 2], "low": 0, "high": 3}


def level(inside, low=-1, high=1):
    return {"shape": "level", "inside": inside, "low": low, "high": high}


def polygon(points):
    return {"shape": "polygon", "vertices": points}


def simplex(dim):
    rows = [*(-torch.eye(dim)).tolist(), [1] * dim]
    return {"shape": "polytope", "A": rows, "b": [0] * dim + [1]}


def of(shape, *parts):
    return {"shape": shape, "of": list(parts)}


SHAPES = {  # dimension, shape, volume, area
    "cylinder": (3, CAN, 0.75 * math.pi, 3.5 * math.pi),
    "ell": (2, polygon(ELL), 3, 8),
    "clockwise and closed": (2, polygon([ELL[0], *ELL[::-1]]), 3, 8),
    "edges on one line": (2, polygon(CUP), 5, 12),
    "simplex": (4, simplex(4), 1 / 24, 1),
    "spare rows": (
        2,
        {
            "shape": "polytope",
            "A": [[-1, 0], [0, -1], [1, 1], [2, 2], [1, 0]],
            "b": [0, 0, 1, 2, 5],
        },
        0.5,
        2 + 2**0.5,
    ),
    "sphere": (3, level("norm(x) < 1"), 4 * math.pi / 3, 4 * math.pi),
    "ring": (2, level("0.25 < dot(x, x) < 1"), 0.75 * math.pi, 3 * math.pi),
    "diamond": (2, level("sum(abs(x)) <= 1"), 2, 4 * 2**0.5),
    "notched": (2, of("difference", BOX, polygon([[0, 0], [2, 2], [2, -2]])), 3, 6 + 2 * 2**0.5),
    "porous": (
        2,
        of("difference", BOX | {"periodic": [0, 1]}, level("norm(x) < 0.5")),
        4 - math.pi / 4,
        math.pi,
    ),
    "strip": (2, STRIP, 4, 4),
    "wavy": (2, of("intersection", STRIP, level("x[1] > 0.01*sin(pi*x[0])")), 2, 4),
}


@pytest.mark.parametrize("name", SHAPES)
def test_volume_area_and_normals(name):
    dim, shape, volume, area = SHAPES[name]
    region = problem(dim=dim, domain=shape).region
    domain, edge = region.domain, region.surface.sample(2000, random(1))
    assert math.exp(region.interior.log_volume) == pytest.approx(volume, rel=0.04)
    assert math.exp(region.surface.log_area) == pytest.approx(area, rel=0.1)
    assert domain.contains(edge.x).all()
    assert domain.inside(domain.wrap(edge.x - 1e-7 * edge.normal)).all()
    assert not domain.inside(domain.wrap(edge.x + 1e-7 * edge.normal)).any()
    again = build_domain(json.loads(json.dumps(domain.spec)), Scope(dim, CPU, {}))
    assert again.spec == domain.spec
    x = domain.center + domain.half * (2 * random(2).uniform(500, dim) - 1)
    assert torch.equal(again.gaps(x), domain.gaps(x))
    assert torch.equal(domain.shape.presence(x, 1) > 0, domain.inside(x))


@pytest.mark.parametrize("name", [n for n in SHAPES if n not in ("porous", "strip", "wavy")])
def test_paths_leave_where_and_when_they_should(name):
    """|X|^2 - d*t is a martingale."""
    dim, shape, _, _ = SHAPES[name]
    made = problem(dim=dim, domain=shape)
    start, dt = made.region.deepest, made.region.inradius**2 / 40
    paths = simulate(
        start.expand(2000, -1), Stepper(made, dt, random()), made.equation.generator, 2000
    )
    assert paths.exited.all() and made.domain.shape.depth(paths.x(paths.last)).abs().max() < 1e-5
    squares = (paths.x(paths.last) - start).square().sum(1).mean()
    assert float(paths.duration.sum()) / 2000 == pytest.approx(float(squares) / dim, rel=0.07)


def test_paths_wrap_around_a_strip():
    made = problem(dim=2, domain=STRIP)
    start = torch.tensor([[0.9, 0.0]]).double().expand(2000, -1)
    paths = simulate(start, Stepper(made, 0.02, random()), made.equation.generator, 1000)
    assert paths.x()[:, 0].abs().max() <= 1 and (paths.x(paths.last)[:, 1].abs() == 1).all()
    assert float(paths.duration.sum()) / 2000 == pytest.approx(1, rel=0.07)


def test_parts_have_their_names():
    made = problem(domain=of("difference", CAN, BOX | {"name": "notch"}))
    assert {"low", "side", "high", "notch", "notch.x0_low"} <= part_faces(made.domain).keys()
    made = problem(
        dim=2, domain=polygon(ELL), boundary=[{"part": "edge2", "condition": "u = 1"}, "u = 0"]
    )
    edge = made.region.surface.sample(200, random())
    assert torch.equal(made.boundary.at(edge).value == 1, edge.x[:, 1].eq(1) & (edge.x[:, 0] > 1))


def test_corners_are_found_with_their_angles():
    disks = of("union", *({"shape": "ball", "center": [c, 0], "radius": 1} for c in (0, 1)))
    for shape, degrees in ((polygon(CUP), [90] * 6 + [270] * 2), (disks, [240] * 2)):
        found = vertices(problem(dim=2, domain=shape).region)
        assert sorted(math.degrees(vertex.angle) for vertex in found) == pytest.approx(degrees)


@pytest.mark.parametrize(
    ("shape", "message"),
    [
        (polygon([[0, 0], [1, 1], [1, 0], [0, 1]]), "polygon crosses .* edge0 meets edge2"),
        (polygon([[0, 0], [1, 0], [2, 0]]), "polygon crosses or touches itself"),
        (polygon([[0, 0], [1, 0], [1, 0], [0, 1]]), "vertex 1 twice"),
        (polygon([[0, 0], [1, 0]]), "three or more"),
        (simplex(2) | {"b": [0, 0, -1]}, "polytope is empty"),
        (simplex(2) | {"b": 0}, "polytope is empty"),
        (simplex(2) | {"A": [[-1, 0], [0, -1], [1, 0]]}, r"unbounded, as x\[1\] has no upper"),
        (simplex(3), "rows of 2 numbers"),
        (level("dot(x, x) < -1"), "level set is empty"),
        (level("norm(x - [0.1, 0]) < 0.92"), "leaves its box"),
        (level("x[0] + x[1]"), "give an inequality"),
        (level("where(x[0] > 0, 1, 2)*dot(x, x) < 1"), "jumps or kinks"),
        (BOX | {"periodic": [2]}, "numbered from 0 to 1"),
        (
            of("difference", STRIP, {"shape": "ball", "center": [1, 0], "radius": 0.3}),
            "same at both ends",
        ),
        (CAN | {"low": 4}, "two rising numbers"),
    ],
)
def test_refusals(shape, message):
    with pytest.raises(InputError, match=message):
        problem(dim=2, domain=shape)
