"""A picture of a 2-d problem's domain, with its parts and conditions, as `martnet check` draws
it."""

from pathlib import Path
from typing import Any

import torch

from martnet_cli.base.random import Random
from martnet_cli.geometry.domain import BoundaryPoints
from martnet_cli.problem.boundary import face_name
from martnet_cli.problem.interfaces import draw_crossings
from martnet_cli.problem.problem import Problem
from martnet_cli.reporting.canvas import array, panels, save

SIDE, POINTS, MAX_LABELS = 400, 6000, 40


def draw_domain(problem: Problem, name: str, file: Path) -> None:
    domain, random = problem.domain, Random(problem.device, "sketch")
    labels = domain.coordinates.labels
    figure, axes = panels(1, 1, name)
    figure.set_size_inches(6.5, 6 + 0.25 * len(problem.boundary.entries))
    axis, steps = axes[0, 0], torch.linspace(-1.01, 1.01, SIDE, device="cpu").to(domain.center)
    square = torch.nn.functional.pad(torch.cartesian_prod(steps, steps), (0, domain.dim - 2))
    x = (domain.center + domain.half * square).view(SIDE, SIDE, -1)
    inside = domain.inside(x.flatten(0, 1)).view(SIDE, SIDE).double()
    axis.contourf(array(x[..., 0]), array(x[..., 1]), array(inside), [0.5, 1.5], colors="0.92")
    points = problem.region.surface.sample(POINTS, random, balance=0.5)
    chosen = problem.boundary.select(points, otherwise=-1)
    for index, entry in enumerate(problem.boundary.entries):
        label = f"{entry.text}   ({entry.label})" if entry.label else entry.text
        axis.scatter(*array(points.x[chosen == index, :2]).T, s=5, label=label)
    if problem.boundary.silent_points:
        chosen[problem.boundary.silent_points(points)] = len(problem.boundary.entries)
    if (chosen < 0).any():
        axis.scatter(
            *array(points.x[chosen < 0, :2]).T, s=12, color="r", marker="x", label="no condition"
        )
    for glued in domain.glued:
        ends = x[[2, -3]] if glued == 0 else x[:, [2, -3]].transpose(0, 1)
        ends = ends[:, ::8].flatten(0, 1)
        label = f"periodic in {labels[glued]}"
        axis.scatter(*array(ends[domain.inside(ends)]).T, s=4, color="0.5", marker="s", label=label)
    if crossings := draw_crossings(problem, POINTS // 3, random):
        axis.scatter(*array(crossings.x[0, :, :2]).T, s=1, color="k", label="interface")
    _label_parts(axis, problem, points)
    slender = not 0.1 < domain.half[0] / domain.half[1] < 10
    axis.set(aspect="auto" if slender else "equal", xlabel=labels[0], ylabel=labels[1])
    axis.use_sticky_edges = False
    axis.margins(0.12)
    axis.legend(loc="upper center", bbox_to_anchor=(0.5, -0.12), markerscale=3, frameon=False)
    save(figure, file)


def _label_parts(axis: Any, problem: Problem, points: BoundaryPoints) -> None:
    """Each face gets the name that selects the fewest others, beside its middle point."""
    places: dict[str, BoundaryPoints] = {}
    for face in points.face.unique().tolist():
        if name := face_name(problem.domain, face):
            places.setdefault(name, points[points.face == face])
    for name, own in list(places.items())[:MAX_LABELS]:
        row = (own.x - own.x.mean(0))[:, :2].norm(dim=1).argmin()
        offset = array(own.normal[row, :2]) * (5 + 2.5 * len(name), 10)
        style = {"textcoords": "offset points", "ha": "center", "va": "center", "fontsize": 9}
        axis.annotate(name, array(own.x[row, :2]), offset, **style)
