"""Whether a domain's walls can be held by exact functions of its re-entrant corners."""

import math

from torch import Tensor

from martnet_cli.geometry.corners import Vertex
from martnet_cli.geometry.domain import BoundaryPoints
from martnet_cli.networks.features.feature import Entry
from martnet_cli.networks.features.rim import CornerFactor, line_gap, rim_walls, wedge_gap
from martnet_cli.problem.problem import Problem
from martnet_cli.problem.traits import boundary_survey, faces_by_condition

ZERO = 1e-9
AT_VERTICES = 0.005
"""The share of the boundary's points that may be so near to a vertex that two gaps count as 0."""


def find_rim(problem: Problem, corners: list[Vertex]) -> Entry | None:
    """For re-entrant `corners` whose sides are both Dirichlet.

    There is one if the domain lies within each corner's wedge, so that each point with a Dirichlet
    condition is a zero of one gap, and no other point of any.
    """
    if not corners or problem.domain.glued:
        return None
    points, size, faces = boundary_survey(problem), problem.domain.size, faces_by_condition(problem)
    is_fixed, lines, others = problem.boundary.absorbs(points), [], []
    wedges = [_wedge(vertex, size) for vertex in corners]
    is_open = is_fixed.clone()
    for wedge in wedges:
        is_open &= wedge_gap(wedge, points.x).abs() > ZERO
    for face in faces.fixed:
        if not (rows := is_open & (points.face == face)).any():
            continue
        if line := _line_beside(points[rows], points.x, size):
            lines.append(line)
            is_open &= line_gap(line, points.x).abs() > ZERO
        else:
            others.append(face)
    entry = {
        "kind": CornerFactor.kind,
        "wedges": wedges,
        "lines": lines,
        "fixed": others,
        "free": faces.free,
    }
    gaps = rim_walls(problem.domain, entry).gaps(points.x)
    misses = (gaps.abs() < ZERO).sum(1) != is_fixed
    return entry if gaps.min() > -ZERO and misses.double().mean() < AT_VERTICES else None


def _wedge(vertex: Vertex, size: float) -> Entry:
    inward = [-math.cos(vertex.outward), -math.sin(vertex.outward)]
    power = math.pi / vertex.angle
    return {"center": vertex.x.tolist(), "inward": inward, "power": power, "size": size}


def _line_beside(face: BoundaryPoints, boundary: Tensor, size: float) -> list[float] | None:
    """The line that holds the face, if there is one and the whole boundary is on one side."""
    slope = -face.normal[0] / size
    line = [*slope.tolist(), -float(slope @ face.x[0])]
    holds = line_gap(line, face.x).abs().max() < ZERO
    return line if holds and line_gap(line, boundary).min() > -ZERO else None
