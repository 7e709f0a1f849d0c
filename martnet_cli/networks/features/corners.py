"""Coordinates that unfold the singular corners of a 2-d domain.

A solution grows as r^(pi/angle) from a corner, and with half that power where a Dirichlet condition
meets another. No smooth network can follow that, and the misfit there, however small in the mean,
spoils the solution everywhere.
"""

import math

import torch
from torch import Tensor

from martnet_cli.geometry.corners import Vertex, vertices
from martnet_cli.geometry.domain import Domain
from martnet_cli.networks.features.feature import Entry, Feature
from martnet_cli.problem.problem import Problem

MOST_CORNERS = 8
SMOOTH = 0.05
"""A corner needs nothing if its power is within this of 1, or is as near to 2 or above."""
LARGEST = 1.3
"""About the most that |w|^(2/3) reaches in the domain."""


class Corner(Feature):
    """A component of w^power for the complex w = (x - center)/(x - pole), which is harmonic.

    Its branch cut joins the corner to the pole, so it lies outside the domain.
    """

    kind, role = "corner", "coordinate"

    @classmethod
    def find(cls, problem: Problem) -> list[Entry]:
        """Two for each corner, the sharpest first."""
        found: list[Entry] = []
        for vertex in vertices(problem.region):
            first, second = problem.boundary.absorbs(vertex.sides).tolist()
            power = round(math.pi / vertex.angle / (1 + (first != second)), 12)
            if abs(power - 1) > SMOOTH and power < 2 - SMOOTH:
                place = {
                    "center": vertex.x.tolist(),
                    "pole": _pole(problem.domain, vertex).tolist(),
                }
                entry = {"kind": cls.kind, "power": power} | place
                found += [entry | {"turn": turn} for turn in (-math.pi / 4, math.pi / 4)]
        return sorted(found, key=lambda entry: entry["power"])[: 2 * MOST_CORNERS]

    def forward(self, x: Tensor) -> Tensor:
        a, b = (x[:, axis] - self.entry["center"][axis] for axis in (0, 1))
        c, d = (x[:, axis] - self.entry["pole"][axis] for axis in (0, 1))
        real, imaginary = (a * c + b * d) / (c * c + d * d), (b * c - a * d) / (c * c + d * d)
        size = (real * real + imaginary * imaginary + 1e-36).sqrt()
        angle, power = 2 * (imaginary / (size + real)).atan(), self.entry.get("power", 2 / 3)
        value = size**power * (power * angle + self.entry["turn"]).cos()
        return value[:, None] / LARGEST ** (1.5 * power)


def _pole(domain: Domain, vertex: Vertex) -> Tensor:
    """The middle of a rhombus at the corner, which shrinks until it is clear of the domain."""
    opening = min(math.pi / 4, math.pi - vertex.angle / 2)
    angles = vertex.x.new_tensor([vertex.outward - opening, vertex.outward + opening])
    sides = float(domain.half.max()) * torch.stack([angles.cos(), angles.sin()], 1)
    shares = vertex.x.new_tensor([0.01, 0.5, 1, 1.5, 1.99])
    while domain.inside(vertex.x + torch.cartesian_prod(shares, shares) @ sides).any():
        sides = 0.8 * sides
    return vertex.x + sides.sum(0)
