"""The lines and the plane along which a solution is drawn."""

from dataclasses import dataclass

import torch
from torch import Tensor

from martnet_cli.networks.members import Members
from martnet_cli.networks.model import Model
from martnet_cli.problem.problem import Problem

FROM_CENTRE = "distance from the centre"


@dataclass(frozen=True)
class Line:
    """`across` says what its `position` is."""

    label: str
    across: str
    position: Tensor
    x: Tensor


def window(model: Model) -> tuple[Tensor, Tensor]:
    """The centre and half-widths of the box to draw."""
    chart = model.chart
    if model.domain.space is not model.domain:
        low, high = chart.center.new_tensor(model.spec["window"])
        return (low + high) / 2, (high - low) / 2
    if model.domain.near:
        return model.domain.center, model.domain.half
    is_framed = "precision" in model.leaves or model.has(Members)
    unscaled = model.domain.kind == "space" and not is_framed
    return chart.center, chart.reach * (2.5 if unscaled else 1)


def lines(model: Model, counts: tuple[int, ...] = (1, 2, 10)) -> list[Line]:
    """Through the centre, along the first axis and the diagonals of the first few and all axes.
    A family's parameters are in the middles of their ranges."""
    domain, (center, half) = model.domain.space, window(model)
    fractions = torch.linspace(-1, 1, 401, dtype=center.dtype, device=center.device)[:, None]
    found, labels = [], domain.coordinates.labels
    for count in sorted({*(c for c in counts if c < domain.moving), domain.moving}):
        direction = half * (torch.arange(domain.dim, device=half.device) < count)
        if domain.kind == "space":
            direction = direction / count**0.5
        else:
            reached = (
                fractions.abs() * domain.contains(center + fractions * direction)[:, None]
            ).max()
            direction = direction * (min(1.0, float(reached) + 0.005) if reached > 0 else 1.0)
        x = center + fractions * direction
        if count > 1:
            label, across = f"diagonal of {labels[0]} to {labels[count - 1]}", FROM_CENTRE
            found.append(Line(label, across, fractions[:, 0] * direction.norm(), x))
        else:
            found.append(Line(f"{labels[0]} axis", labels[0], x[:, 0], x))
    if domain.coordinates.sizes and domain.moving > 1:  # a diagonal would mix their units
        axis = list(domain.coordinates.own.blocks.values())[-1].start or 1
        x = center + fractions * half * (torch.arange(domain.dim, device=half.device) == axis)
        found[1:] = [Line(f"{labels[axis]} axis", labels[axis], x[:, axis], x)]
    return found


def plane(model: Model, side: int = 161) -> Tensor:
    """Through the centre, along the first two axes."""
    center, half = window(model)
    steps = torch.linspace(-1, 1, side, dtype=center.dtype, device=center.device)
    square = torch.cartesian_prod(steps, steps)
    return center + half * torch.nn.functional.pad(square, (0, len(center) - 2))


def values_inside(model: Model, x: Tensor) -> Tensor:
    return torch.where(model.domain.contains(x)[:, None], model.evaluate(x), torch.nan)


def exact_like(problem: Problem | None, model: Model, x: Tensor, floating: bool) -> Tensor | None:
    """`exact` at x, given the model's scale if it is an eigenfunction or its level if it floats."""
    if problem is None or problem.exact is None:
        return None
    exact, values = problem.exact.scalar(x), values_inside(model, x)[:, 0]
    exact = torch.where(values.isnan(), torch.nan, exact)
    if problem.is_eigen and not problem.is_density:
        return exact * (exact * values).nansum() / exact.square().nansum()
    return exact + (values - exact).nanmean() if floating else exact
