"""The gaps to the walls of every smooth kind of shape can take a jet."""

import pytest
import torch

from martnet_cli.jets.generator import Diffusion, Generator
from martnet_cli.jets.noise import jet_of
from martnet_cli.networks.features.walls import Walls
from tests.helpers import BALL, BOX, by_autograd, problem, random

SMALL = {"shape": "ball", "center": 0.8, "radius": 0.5}
CORNER = {"shape": "box", "low": 0.2, "high": 2}
CYLINDER = {"shape": "cylinder", "axis": 0, "radius": 0.4, "low": -0.5, "high": 0.5}
SIMPLEX = {"shape": "polytope", "A": [[-1, 0], [0, -1], [1, 1]], "b": [0.5, 0.5, 0.3]}
ARROW = {"shape": "polygon", "vertices": [[-0.6, -0.6], [0, -0.2], [0.6, -0.6], [0, 0.7]]}
EGG = {"shape": "level", "inside": "x[0]^2 + 3*x[1]^4 + x[0]*x[1] < 0.4", "low": -1, "high": 1}
SHAPES = [BALL | {"radius": 0.5}, CYLINDER, SIMPLEX, ARROW, EGG]
DOMAINS = [
    *SHAPES,
    *({"shape": "difference", "of": [BOX, shape]} for shape in [*SHAPES, CORNER]),
    *({"shape": "union", "of": [SMALL, shape]} for shape in SHAPES),
    {"shape": "difference", "of": [BOX | {"periodic": [0]}, EGG]},
    {"shape": "union", "of": [SMALL, {"shape": "intersection", "of": [BOX, BALL]}]},
]


@pytest.mark.parametrize("domain", DOMAINS, ids=range(len(DOMAINS)))
def test_the_gaps_have_the_jet_of_autograd(domain):
    ranged = domain["shape"] == "difference"
    more = {"parameters": {"k": {"low": 1, "high": 2}}, "boundary": "u = k"} if ranged else {}
    made = problem(dim=2, domain=domain, **more)
    exposed = made.region.surface.exposed.nonzero()[:, 0].tolist()
    x, root = made.region.uniform(9, random()), random("root").normal(9, made.dim, made.dim)
    generator = Generator(Diffusion(root @ root.mT, made.dim), random("b").normal(9, made.dim))
    for count in (1, len(exposed)):
        walls = Walls(made.domain, exposed[-count:], exposed[:-count])

        def function(y, walls=walls):
            return walls.product(y, lambda gaps, _: gaps.sin() + 1)

        jet, (value, _, image) = jet_of(function, x, generator), by_autograd(function, x, generator)
        torch.testing.assert_close((jet.value, jet.Lf), (value, image))
