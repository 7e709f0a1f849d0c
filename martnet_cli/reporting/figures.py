"""A run's figures."""

from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from martnet_cli.base.progress import stage
from martnet_cli.geometry.space_time import SpaceTime, with_time
from martnet_cli.networks.coverage import uncovered
from martnet_cli.networks.members import Members
from martnet_cli.networks.model import Model
from martnet_cli.problem.problem import Problem
from martnet_cli.problem.traits import is_floating
from martnet_cli.reporting.canvas import array, panels, save
from martnet_cli.reporting.family import levels_over_parameters, over_parameters
from martnet_cli.reporting.lines import exact_like, lines, plane, values_inside, window
from martnet_cli.reporting.predictions import column_name
from martnet_cli.training.folder import RunFolder
from martnet_cli.training.metrics import read_metrics

if TYPE_CHECKING:
    from matplotlib.figure import Figure

EXACT_STYLE: dict[str, Any] = {"color": "0.8", "linewidth": 5, "label": "exact", "zorder": 1}
LOSSES = (
    "loss",
    "martingale",
    "between",
    "residual",
    "boundary",
    "flux",
    "interface",
    "feynman_kac",
    "normal",
    "held_out",
    "fresh_defect",
)
ERRORS = ("rel_l2", "rel_l2_radial", "centered_l2", "eigenvalue_abs", "eigenfunction")


@stage("drawing the figures")
def draw_run(folder: RunFolder, model: Model, problem: Problem | None) -> None:
    """Without the problem there is no exact solution to show."""
    name, floating = folder.record()["name"], problem is not None and is_floating(problem)
    if isinstance(model.domain, SpaceTime):
        save(_over_time(name, model, model.domain, problem), folder.figures / "solution.png")
    else:
        save(_solution(name, model, problem, floating), folder.figures / "solution.png")
    if model.domain.coordinates.ranges:
        save(over_parameters(name, model), folder.figures / "parameters.png")
    if model.domain.space.moving in (2, 3):
        save(_map(name, model, problem, floating), folder.figures / "map.png")
    metrics = read_metrics(folder.metrics_file)
    if groups := _groups(metrics):
        save(_history(name, metrics, groups), folder.figures / "history.png")
    if model.has(Members):
        save(levels_over_parameters(name, model), folder.figures / "eigenvalue.png")
    elif "lam" in metrics:
        exact = problem.exact_eigenvalues if problem else []
        save(_eigenvalues(name, metrics, exact), folder.figures / "eigenvalue.png")


def _solution(name: str, model: Model, problem: Problem | None, floating: bool) -> "Figure":
    chosen = lines(model)
    exact = exact_like(problem, model, torch.cat([line.x for line in chosen]), floating)
    figure, axes = panels(
        1 if exact is None else 2, len(chosen), f"{name}: the solution along lines"
    )
    for index, line in enumerate(chosen):
        position, values, top = array(line.position), values_inside(model, line.x), axes[0, index]
        values = torch.where(uncovered(model, line.x)[:, None], torch.nan, values)
        for mode, column in enumerate(values.T):
            top.plot(position, array(column), label=column_name(mode))
        top.set_title(line.label)
        axes[-1, index].set_xlabel(line.across)
        if exact is not None:
            own = exact.chunk(len(chosen))[index]
            top.plot(position, array(own), **EXACT_STYLE)
            axes[1, index].plot(position, array(values[:, 0] - own), color="C3")
    axes[0, 0].legend()
    if exact is not None:
        axes[1, 0].set_ylabel("u - exact")
    return figure


def _over_time(name: str, model: Model, domain: SpaceTime, problem: Problem | None) -> "Figure":
    """Along lines at a few times, and at the centre over time. What paths did not cover is left
    out."""

    def shown(y: Tensor) -> Any:
        return array(torch.where(uncovered(model, y), torch.nan, values_inside(model, y)[:, 0]))

    chosen, exact = lines(model, (1,)), problem.exact if problem else None
    figure, axes = panels(1, len(chosen) + 1, f"{name}: the solution over time")
    times = torch.linspace(domain.given, domain.far, 129, device="cpu").to(domain.center)
    for axis, line in zip(axes[0], chosen, strict=False):
        for t in times[[0, 16, 64, 128]].tolist()[3 * domain.only_far :]:
            axis.plot(array(line.position), shown(with_time(line.x, t)), label=f"t = {t:.3g}")
        if exact:
            axis.plot(
                array(line.position),
                array(exact.scalar(with_time(line.x, domain.far))),
                **EXACT_STYLE,
            )
        axis.set(title=line.label, xlabel=line.across)
    y = with_time(window(model)[0].expand(len(times), -1), times)
    axes[0, -1].plot(array(times), shown(y), marker="o" * domain.only_far)
    if exact:
        axes[0, -1].plot(array(times), array(exact.scalar(y)), **EXACT_STYLE)
    axes[0, -1].set(title="at the centre", xlabel="t")
    axes[0, 0].legend(fontsize="small")
    return figure


def _map(name: str, model: Model, problem: Problem | None, floating: bool) -> "Figure":
    x, labels = plane(model), model.domain.coordinates.labels
    name += "".join(
        f", {labels[2]} = {z:.3g}" for z in x[0, 2 : model.domain.space.moving].tolist()
    )
    if isinstance(model.domain, SpaceTime):
        x, name = with_time(x, model.domain.far), f"{name}, t = {model.domain.far:g}"
    side, values = round(len(x) ** 0.5), values_inside(model, x)
    maps = {column_name(mode): column for mode, column in enumerate(values.T)}
    if (exact := exact_like(problem, model, x, floating)) is not None:
        maps["u - exact"] = values[:, 0] - exact
    figure, axes = panels(-(-len(maps) // 4), min(len(maps), 4), name)
    figure.set_layout_engine("compressed")  # the tight one cuts off the labels of square maps
    extent = array(torch.stack([x[0, :2], x[-1, :2]], 1).flatten())
    aspect = "equal" if 1 / 3 < (extent[1] - extent[0]) / (extent[3] - extent[2]) < 3 else "auto"
    for axis, (title, column) in zip(axes.flat, maps.items(), strict=False):
        image, colours = array(column.view(side, side).T), dict[str, Any]()
        if title != "u":
            size = float(np.nanmax(np.abs(image)))
            colours = {"cmap": "RdBu_r", "vmin": -size, "vmax": size}
        figure.colorbar(axis.imshow(image, origin="lower", extent=extent, aspect=aspect, **colours))
        axis.set(title=title, xlabel=labels[0], ylabel=labels[1])
    for axis in axes.flat[len(maps) :]:
        axis.remove()
    return figure


def plot_history(axis: Any, steps: list[float], values: list[float], **style: Any) -> None:
    """Blank cells are skipped, and a short history gets markers so that one point shows."""
    kept = np.isfinite(values)
    marker = "o" if kept.sum() < 15 else None
    axis.plot(np.array(steps)[kept], np.array(values)[kept], marker=marker, markersize=4, **style)


def _groups(metrics: dict[str, list[float]]) -> dict[str, list[str]]:
    """The columns that have anything to show, by the title of their panel."""
    return {
        title: shown
        for title, names in (("loss terms", LOSSES), ("errors", ERRORS))
        if (shown := [n for n in names if any(value > 0 for value in metrics.get(n, []))])
    }


def _history(name: str, metrics: dict[str, list[float]], groups: dict[str, list[str]]) -> "Figure":
    note = " (solved before any gradient step)" if len(metrics["step"]) == 1 else ""
    figure, axes = panels(1, len(groups), f"{name}{note}")
    for axis, (title, shown) in zip(axes.flat, groups.items(), strict=False):
        for column in shown:
            plot_history(axis, metrics["step"], metrics[column], label=column, linewidth=1)
        axis.set(title=title, xlabel="step", yscale="log")
        axis.legend(fontsize="small")
        if note:
            axis.set_xticks([0])
    return figure


def _eigenvalues(name: str, metrics: dict[str, list[float]], exact: list[float]) -> "Figure":
    figure, axes = panels(1, 1, f"{name}: eigenvalues")
    columns = [column for column in metrics if column.startswith("lam")]
    for column in columns:
        plot_history(axes[0, 0], metrics["step"], metrics[column], label=column)
    for index, value in enumerate(exact[: len(columns)]):
        axes[0, 0].axhline(value, **EXACT_STYLE | {"label": None if index else "exact"})
    if len(metrics["step"]) == 1:
        axes[0, 0].set_xticks([0])
        axes[0, 0].set_ymargin(0.2)
        low, high = axes[0, 0].get_ylim()
        axes[0, 0].set_ylim(low - 0.01 * abs(low), high + 0.01 * abs(high))
    axes[0, 0].set_xlabel("step")
    axes[0, 0].ticklabel_format(axis="y", useOffset=False)
    axes[0, 0].legend(fontsize="small")
    return figure
