"""The measurements against the fit, with the residuals."""

from pathlib import Path

import torch

from martnet_cli.fitting.fit import Fit
from martnet_cli.fitting.misfit import Misfit
from martnet_cli.reporting.canvas import array, panels, save

MAX_CURVES, SIDE = 12, 101
"""With more groups of rows, or groups of single rows, the fit is shown by markers."""


def draw_fit(misfit: Misfit, found: Fit, file: Path) -> None:
    """Along the column with the most values. Rows that agree in all others share a curve."""
    domain = misfit.model.domain
    values = misfit.y.new_tensor(list(found.parameters.values()))
    y = misfit.points((values - domain.low[misfit.free]) / misfit.widths)
    labels = [*domain.coordinates.labels, "t"]
    counts = [len(column.unique()) for column in y.T]
    axis = counts.index(max(counts))
    others = [own for own, count in enumerate(counts) if count > 1 and own != axis]
    groups, group = y[:, others or misfit.free].unique(dim=0, return_inverse=True)
    has_curves = len(groups) <= min(MAX_CURVES, len(y) / 2)
    title = ", ".join(f"{key} = {own:.4g}" for key, own in list(found.parameters.items())[:6])
    figure, ((top,), (bottom,)) = panels(2, 1, title)
    figure.set_size_inches(8, 6.4)
    fitted = misfit.model.evaluate(y)[:, 0]
    for index in range(len(groups)) if has_curves else [None]:
        rows = slice(None) if index is None else group == index
        own, colour = y[rows], f"C{index or 0}"
        across, measured = array(own[:, axis]), misfit.measured[rows]
        name = ", ".join(f"{labels[i]} = {own[0, i]:.3g}" for i in others) if has_curves else ""
        top.plot(across, array(measured), "o", color=colour, markersize=4, label=name or "measured")
        if has_curves:
            line = own[:1].repeat(SIDE, 1)
            line[:, axis] = torch.linspace(across.min(), across.max(), SIDE).to(line)
            top.plot(array(line[:, axis]), array(misfit.model.evaluate(line)), color=colour)
        else:
            top.plot(across, array(fitted), "x", color="C1", markersize=4, label="fit")
        bars = array(misfit.sigma[rows]) if misfit.known else None
        style = {"fmt": "o", "color": colour, "markersize": 4, "elinewidth": 0.7}
        bottom.errorbar(across, array(measured - fitted[rows]), bars, **style)
    top.set(ylabel="u")
    top.legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    bottom.axhline(0, color="0.6", linewidth=1)
    bottom.set(xlabel=labels[axis], ylabel="measured - fit")
    save(figure, file)
