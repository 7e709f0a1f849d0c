import math

import pytest
import torch

from martnet_cli.geometry.cubature import Bell, in_volume, on_faces
from martnet_cli.refining.quadrature import sobol
from tests.helpers import BALL, BOX, NOTCHED, problem, random

SMALL = {"shape": "ball", "center": 0, "radius": 0.5}
ROD = {"shape": "cylinder", "axis": 1, "center": 0, "radius": 1, "low": 0, "high": 3}
ROUND = {"shape": "level", "inside": "dot(x, x) < 1", "low": -1.2, "high": 1.2}
PLANES = [[-1, 0, 0], [0, -1, 0], [0, 0, -1], [1, 1, 1]]
SHAPES = {
    "box": (3, BOX, 8, 24),
    "interval": (1, BOX, 2, 2),
    "ball": (4, BALL, math.pi**2 / 2, 2 * math.pi**2),
    "cylinder": (3, ROD, 3 * math.pi, 8 * math.pi),
    "notched": (2, NOTCHED, 3, 8),
    "holed": (3, {"shape": "difference", "of": [BOX, SMALL]}, 8 - math.pi / 6, 24 + math.pi),
    "overlapping": (2, {"shape": "union", "of": [BOX, BOX | {"low": 0, "high": 2}]}, 7, 12),
    "touching": (2, {"shape": "union", "of": [BOX, BOX | {"low": [1, -1], "high": [2, 0]}]}, 5, 10),
    "polygon": (2, {"shape": "polygon", "vertices": [[0, 0], [3, 0], [0, 4]]}, 6, 12),
    "simplex": (3, {"shape": "polytope", "A": PLANES, "b": [0, 0, 0, 1]}, 1 / 6, 1.5 + 0.75**0.5),
    "level": (3, ROUND, 4 * math.pi / 3, 4 * math.pi),
}  # fmt: skip


@pytest.mark.parametrize("name", SHAPES)
def test_volumes_areas_and_the_divergence_theorem(name):
    dim, domain, volume, area = SHAPES[name]
    region, unit = problem(dim=dim, domain=domain).region, sobol(dim, random())(1 << 15)
    walls = on_faces(region, list(range(region.domain.face_count)), unit)
    found = [in_volume(region, unit).weight.sum(), walls.weight.sum()]
    found.append(walls.weight @ (walls.x * walls.normal).sum(1) / dim)
    assert [float(own) for own in found] == pytest.approx([volume, area, volume], rel=5e-3)


def test_a_bell_that_starts_elsewhere_finds_a_mass():
    bell, unit = Bell(torch.zeros(2).double(), torch.eye(2).double()), sobol(2, random())(8192)
    for _ in range(3):
        nodes = bell.nodes(unit)
        mass = nodes.weight * (-8 * (nodes.x - 1).square().sum(1)).exp()
        bell = bell.fitted(nodes.x, mass)
    assert float(mass.sum()) == pytest.approx(math.pi / 8, rel=1e-3)
    assert bell.center.tolist() == pytest.approx([1, 1], abs=0.01)
