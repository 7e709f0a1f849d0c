"""How a family's solution changes with each parameter, while the others are in their middles."""

from typing import TYPE_CHECKING, Any

import torch

from martnet_cli.geometry.space_time import SpaceTime, with_time
from martnet_cli.networks.members import Members
from martnet_cli.networks.model import Model
from martnet_cli.reporting.canvas import array, panels
from martnet_cli.reporting.lines import lines, values_inside
from martnet_cli.reporting.predictions import column_name

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_PANELS, ACROSS, CURVES, SIDE = 16, 4, 5, 201


def _one_for_each(model: Model, title: str) -> tuple["Figure", dict[int, Any]]:
    """The panels, by their parameters' axes."""
    shown = range(model.domain.space.moving, model.domain.space.dim)[:MAX_PANELS]
    figure, axes = panels(-(-len(shown) // ACROSS), min(len(shown), ACROSS), title)
    for panel in axes.flat[len(shown) :]:
        panel.remove()
    return figure, dict(zip(shown, axes.flat, strict=False))


def over_parameters(name: str, model: Model) -> "Figure":
    """Along the first axis, at the far end of any time."""
    domain, columns, line = model.domain, model.domain.coordinates.columns(), lines(model)[0]
    figure, shown = _one_for_each(model, f"{name}: u over each range")
    for axis, panel in shown.items():
        for share in torch.linspace(0, 1, CURVES, device="cpu").tolist():
            x = line.x.clone()
            x[:, axis] = value = float(domain.low[axis].lerp(domain.high[axis], share))
            y = with_time(x, domain.far) if isinstance(domain, SpaceTime) else x
            style = {"color": (share, 0.35, 1 - share), "label": f"{columns[axis]} = {value:.3g}"}
            panel.plot(array(line.position), array(values_inside(model, y)[:, 0]), **style)
        panel.set(xlabel=line.across)
        panel.legend(fontsize="small")
    return figure


def levels_over_parameters(name: str, model: Model) -> "Figure":
    domain, members = model.domain, model.the(Members)
    figure, shown = _one_for_each(model, f"{name}: eigenvalues")
    for axis, panel in shown.items():
        y = domain.center.repeat(SIDE, 1)
        y[:, axis] += domain.half[axis] * torch.linspace(-1, 1, SIDE, device="cpu").to(y)
        for index, level in enumerate(members.eigenvalues(y[:, domain.moving :]).T):
            panel.plot(array(y[:, axis]), array(level), label=column_name(index, "lam"))
        panel.set(xlabel=domain.coordinates.columns()[axis])
        panel.legend(fontsize="small")
    return figure
