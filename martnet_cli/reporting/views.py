"""A 3-d problem's boundary, coloured by its conditions, as `martnet check` draws it."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.geometry.domain import BoundaryPoints
from martnet_cli.problem.problem import Problem
from martnet_cli.reporting.canvas import array, panels, save

POINTS, PIXELS, MAX_LABELS = 160_000, 220, 10
EYE, LIGHT = (0.55, -0.65, 0.52), (0.3, -0.5, 0.81)
"""Directions from the domain. The second view is from the opposite side."""
_DAB = np.array([(i, j) for i in range(-2, 3) for j in range(-2, 3) if i * i + j * j <= 5])
"""The pixels that a point paints."""
UNSET = (1.0, 0.0, 0.0)


def draw_views(problem: Problem, name: str, file: Path) -> None:
    """From two sides. A domain with holes is also shown without the walls that hide them."""
    domain, entries = problem.domain, problem.boundary.entries
    points = problem.region.surface.sample(POINTS, Random(problem.device, "sketch"), balance=0.2)
    views = [("from above", 1, not domain.near), ("from below", -1, not domain.near)]
    if not domain.near and sum(own.bodies for own in domain.pieces) > 1:
        views.append(("cut open", 1, False))
    figure, axes = panels(1, len(views), name)
    figure.set_size_inches(4 * len(views), 4.6 + 0.22 * min(len(entries), MAX_LABELS))
    colours = _colours(len(entries))
    chosen = array(problem.boundary.select(points, otherwise=-1))
    for axis, (title, side, from_outside) in zip(axes[0], views, strict=True):
        eye = side * points.x.new_tensor(EYE)
        _paint(axis, points, colours[chosen], eye, from_outside, domain.coordinates.labels)
        axis.set_title(title)
    labels = {
        index: f"{own.text}   ({own.label})" if own.label else own.text
        for index, own in enumerate(entries[:MAX_LABELS])
    }
    labels |= {-1: "no condition"} if (chosen < 0).any() else {}
    for index, label in labels.items():
        axes[0, 0].scatter([], [], color=colours[index], marker="s", label=f"{label:.90}")
    figure.legend(loc="lower center", frameon=False)
    figure.get_layout_engine().set(rect=(0, 0.05 * len(labels), 1, 1))  # type: ignore[union-attr, call-arg]
    save(figure, file)


def _colours(count: int) -> Any:
    """For each entry, and last for where there is none."""
    from matplotlib import colormaps

    usual = np.delete(colormaps["tab10"](range(10))[:, :3], 3, 0)  # without red
    return np.vstack([usual[np.arange(count) % len(usual)], UNSET])


def _paint(
    axis: Any, points: BoundaryPoints, colours: Any, eye: Tensor, from_outside: bool, labels: Any
) -> None:
    """Each pixel shows the nearest point that faces the eye, shaded by its slant."""
    right = torch.linalg.cross(eye.new_tensor([0, 0, 1]), eye)
    frame = torch.nn.functional.normalize(torch.stack([right, torch.linalg.cross(eye, right), eye]))
    normal, seen = points.normal[:, :3] * (1 if from_outside else -1), points.x[:, :3] @ frame.T
    low, high = seen.amin(0), seen.amax(0)
    size = float((high - low)[:2].max())
    pixels = ((seen - (low + high) / 2)[:, :2] / (1.04 * size) + 0.5).mul(PIXELS - 1).round().long()
    order = seen[:, 2].argsort()
    order = array(order[(normal @ eye)[order] > 0])
    light = 0.6 + 0.4 * array(normal @ (eye[2].sign() * eye.new_tensor(LIGHT)))
    image = np.ones((PIXELS, PIXELS, 3))
    column, row = (array(pixels)[order, None] + _DAB).clip(0, PIXELS - 1).transpose(2, 0, 1)
    image[row, column] = (colours * light[:, None])[order, None].clip(0, 1)
    axis.imshow(image, origin="lower", interpolation="bilinear")
    for label, way in zip(labels, array(0.1 * PIXELS * frame[:2].T), strict=False):
        arrow = {"arrowstyle": "<-", "color": "0.3"}
        axis.annotate(label, (8, 8), 8 + 1.4 * way, arrowprops=arrow, ha="center", fontsize=8)
    axis.set_axis_off()
