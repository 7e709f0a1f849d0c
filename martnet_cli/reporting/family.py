"""How a family's solution changes with each parameter."""

from typing import TYPE_CHECKING

import torch

from martnet_cli.geometry.space_time import SpaceTime, with_time
from martnet_cli.networks.model import Model
from martnet_cli.reporting.canvas import array, panels
from martnet_cli.reporting.lines import lines, values_inside

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_PANELS, ACROSS, CURVES = 16, 4, 5


def over_parameters(name: str, model: Model) -> "Figure":
    """Along the first axis, at the far end of any time. The others are in their ranges' middles."""
    domain, names, line = model.domain, model.domain.coordinates, lines(model)[0]
    shown = list(names.ranged.items())[:MOST_PANELS]
    title = f"{name}: u as each parameter runs over its range"
    figure, axes = panels(-(-len(shown) // ACROSS), min(len(shown), ACROSS), title)
    for index, (axis, (column, (low, high))) in enumerate(zip(axes.flat, shown, strict=False)):
        for share in torch.linspace(0, 1, CURVES, device="cpu").tolist():
            x = line.x.clone()
            x[:, names.moving + index] = value = low + share * (high - low)
            y = with_time(x, domain.far) if isinstance(domain, SpaceTime) else x
            style = {"color": (share, 0.35, 1 - share), "label": f"{column} = {value:.3g}"}
            axis.plot(array(line.position), array(values_inside(model, y)[:, 0]), **style)
        axis.set(xlabel=line.across)
        axis.legend(fontsize="small")
    for axis in axes.flat[len(shown) :]:
        axis.remove()
    return figure
