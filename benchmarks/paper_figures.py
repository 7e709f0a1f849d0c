"""The paper's numerical figures, as experiments/figures/*.yaml lays them out."""

import argparse
import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from benchmarks.harness import RESULTS, publish
from benchmarks.pages import ROOT, Rows, commit, stamp, table, write_into
from martnet_cli.reading.yaml_file import read_yaml
from martnet_cli.reporting.canvas import array, panels, save
from martnet_cli.reporting.figures import EXACT_STYLE, plot_history
from martnet_cli.reporting.lines import Line, lines, values_inside
from martnet_cli.training.folder import RunFolder
from martnet_cli.training.metrics import read_metrics

LAYOUTS, OUTPUT, CPU = Path("experiments/figures"), Path("outputs/figures"), torch.device("cpu")
DEFAULT = "default method"
MANUAL_COLUMNS = (
    ("run", "rel_l2", "centered_l2"),
    ("run", "lam", "eigenvalue_rel", "eigenfunction", "diagonal"),
)
MANUAL_TESTS = {
    "pbe20d": "1", "start-points": "2", "pbe100d": "3", "nonlinear": "4",
    "laplace-eigen": "Laplace", "fokker-planck5d": "Fokker-Planck, d = 5",
    "fokker-planck200d": "Fokker-Planck, d = 200",
}  # fmt: skip
"""The figures whose runs are in the manual's tables, in the paper's order and by its names."""


@dataclass
class Shown:
    """A finished run, and how it is drawn."""

    label: str
    folder: RunFolder
    style: dict[str, Any]

    def __post_init__(self) -> None:
        self.model, self.problem = self.folder.model(CPU)[0], self.folder.problem(CPU)
        self.metrics, self.summary = (
            read_metrics(self.folder.metrics_file),
            self.folder.summary() or {},
        )

    def along(self, line: Line) -> tuple[Tensor, Tensor]:
        """The run's values and the exact ones. An eigenfunction is given the exact one's scale."""
        assert self.problem.exact is not None
        values = values_inside(self.model, line.x)[:, 0]
        exact = torch.where(values.isnan(), torch.nan, self.problem.exact.scalar(line.x))
        if self.problem.is_eigen:
            values = values * (values * exact).nansum() / values.square().nansum()
        return values, exact


def finished(output: Path, name: str, words: list[str]) -> RunFolder:
    """Train, or go on with a run that was stopped, or do nothing if it has finished."""
    folder = RunFolder(output / "runs" / name)
    if (folder.summary() or {}).get("status") != "finished":
        fresh = ["train", *words, f"hydra.run.dir={folder.path}"]
        command = ["resume", str(folder.path)] if folder.run_file.exists() else fresh
        subprocess.run([sys.executable, "-m", "martnet_cli", *command], check=True)
    return folder


def draw_line(axis: Any, runs: list[Shown], count: int, as_error: bool) -> None:
    line = lines(runs[0].model, (count,))[0]
    for run in runs:
        values, exact = run.along(line)
        if as_error:
            values = (values - exact).abs() / exact.nan_to_num(0).abs().max()
        axis.plot(array(line.position), array(values), label=run.label, **run.style)
    if as_error:
        axis.set(yscale="log", ylabel="|u - exact| / max |exact|")
    else:
        axis.plot(array(line.position), array(exact), **EXACT_STYLE)
    axis.set(title=line.label, xlabel="distance from the centre")


def draw_history(axis: Any, runs: list[Shown], column: str) -> None:
    """The default method's steps are not epochs, so its final value is drawn as a level."""
    for run in runs:
        if run.label != DEFAULT:
            plot_history(
                axis,
                run.metrics["step"],
                run.metrics[column],
                label=run.label,
                linewidth=1,
                **run.style,
            )
        elif column in run.metrics:
            level = max(run.metrics[column][-1], 1e-16)
            axis.plot([0, runs[0].metrics["step"][-1]], [level] * 2, label=run.label, **run.style)
    if column == "lam":
        axis.axhline(runs[0].problem.exact_eigenvalues[0], **EXACT_STYLE)
    axis.set(title=column, xlabel="epoch", yscale="linear" if column == "lam" else "log")


def make_figure(name: str, scale: str, output: Path) -> list[dict[str, Any]]:
    layout = read_yaml(LAYOUTS / f"{name}.yaml")
    if "sweep" in layout:
        return make_sweep(name, layout, output)
    scaled = layout.get("scaled", []) if scale == "cpu" else []
    runs = {}
    for index, (experiment, label) in enumerate(layout["experiments"].items()):
        own = scaled if experiment.startswith("paper_") else []
        words = [f"experiment={experiment}", *own]
        folder = finished(output, experiment + "_scaled" * bool(own), words)
        label += " (scaled)" * bool(own)
        runs[experiment] = Shown(label, folder, {"color": f"C{index + 1}"})
    default = Shown(
        DEFAULT,
        finished(output, layout["problem"], [f"problem={layout['problem']}"]),
        {"color": "C0", "linestyle": "--"},
    )
    note = f"\nScaled: {layout['scaled_note']}." if scaled else ""
    figure, axes = panels(len(layout["panels"]), 2, layout["title"] + note)
    figure.set_figwidth(9)
    for row, texts in zip(axes, layout["panels"], strict=True):
        for axis, text in zip(row, texts, strict=True):
            only, _, panel = text.rpartition("/")
            shown, (kind, *count) = (
                [*([runs[only]] if only else runs.values()), default],
                panel.split(),
            )
            if count:
                draw_line(axis, shown, int(count[0]), kind == "error")
            else:
                draw_history(axis, shown, kind)
        if only or texts is layout["panels"][0]:
            row[0].legend(fontsize="small")
    save(figure, output / f"{name}.png")
    return [_row(name, run) for run in (*runs.values(), default)]


def make_sweep(name: str, layout: dict[str, Any], output: Path) -> list[dict[str, Any]]:
    experiment, key, values = layout["experiment"], *map(layout["sweep"].get, ("key", "values"))
    runs = []
    for value in values:
        words = [f"experiment={experiment}", f"{key}={value}"]
        folder = finished(output, f"{experiment}_{value}", words)
        runs.append(Shown(f"{key}={value}", folder, {}))
    figure, axes = panels(1, 2, layout["title"])
    final, history = axes[0]
    final.plot(values, [run.summary["eigenvalues"][0] for run in runs], "o-")
    final.axhline(runs[0].problem.exact_eigenvalues[0], **EXACT_STYLE)
    final.set(xlabel=key, ylabel="lam at the end")
    draw_history(history, runs, "lam")
    history.legend(fontsize="small")
    save(figure, output / f"{name}.png")
    return [_row(name, run) for run in runs]


def _row(name: str, run: Shown) -> dict[str, Any]:
    errors, summary = run.summary["errors"], run.summary
    row = {"figure": name, "run": run.label}
    row |= {"steps": summary["steps"], "seconds": f"{summary['seconds']:.0f}"}
    values, exact = run.along(lines(run.model)[-1])
    found = {
        key: errors[key] for key in ("rel_l2", "centered_l2", "eigenfunction") if key in errors
    }
    if run.problem.is_eigen:
        row["lam"] = f"{summary['eigenvalues'][0]:.6g}"
        found |= {key: errors[key][0] for key in ("eigenvalue_abs", "eigenvalue_rel")}
    found["diagonal"] = float(((values - exact).square().nansum() / exact.square().nansum()).sqrt())
    return row | {key: f"{value:.1e}" for key, value in found.items()}


def _into_manual(output: Path, sections: dict[str, Rows]) -> None:
    for picture in output.glob("*.png"):
        shutil.copyfile(picture, ROOT / "docs/figures" / picture.name)
    tables = []
    for rows, columns in zip(sections.values(), MANUAL_COLUMNS, strict=True):
        kept = [
            {"test": test} | {key: row[key] for key in columns}
            for figure, test in MANUAL_TESTS.items()
            for row in rows
            if row["figure"] == figure
        ]
        tables.append(table(kept))
    write_into(ROOT / "docs/reproduction.md", "paper", *tables, stamp([0]))


def main() -> None:
    known = sorted(file.stem for file in LAYOUTS.glob("*.yaml"))
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--figures", nargs="+", choices=known, default=known)
    parser.add_argument("--scale", choices=["cpu", "paper"], default="cpu")
    parser.add_argument("--manual", action="store_true", help="rewrite it, from this commit's runs")
    options = parser.parse_args()
    if options.manual and options.figures != known:
        parser.error("--manual needs all the figures")
    output = RESULTS / "paper" / commit() if options.manual else OUTPUT
    rows = [row for name in options.figures for row in make_figure(name, options.scale, output)]
    sections = {
        "Boundary value problems": [row for row in rows if "lam" not in row],
        "Eigenproblems": [row for row in rows if "lam" in row],
    }
    publish(
        output / f"{options.figures[0] if len(options.figures) == 1 else 'all'}.md", sections, [0]
    )
    if options.manual:
        _into_manual(output, sections)


if __name__ == "__main__":
    main()
