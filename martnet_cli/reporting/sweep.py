"""A sweep's table and comparison plot. Runs that differ only in their seeds share a row."""

import csv
import hashlib
import io
import json
import logging
import math
import statistics
import textwrap
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from martnet_cli.base.atomic import write_text
from martnet_cli.base.errors import InputError
from martnet_cli.reporting.canvas import panels, save
from martnet_cli.reporting.closing import score
from martnet_cli.training.folder import RunFolder

_IGNORED = ("seed", "sampler.seed", "threads", "trainer.log_every")
LONGEST = 48
"""Characters of a problem's entry that the table shows."""


@dataclass
class Group:
    settings: dict[str, str]
    summaries: list[dict[str, Any]] = field(default_factory=list)

    def finished(self) -> list[dict[str, Any]]:
        return [summary for summary in self.summaries if summary.get("status") == "finished"]

    def scores(self) -> list[float]:
        return [value for value in map(score, self.finished()) if math.isfinite(value)]


class _Job(NamedTuple):
    """Its overrides and the entries of its problem, as plain text."""

    chosen: dict[str, str]
    problem: dict[str, str]
    summary: dict[str, Any]


def _read(path: Path) -> _Job:
    folder, problem = RunFolder(path), dict[str, str]()
    pairs = (word.lstrip("+").partition("=") for word in folder.overrides())
    chosen = {key: value.strip("'\"") for key, _, value in pairs if key not in _IGNORED}
    if folder.run_file.exists():
        record = folder.record()
        entries = dict(record["problem"])
        entries |= {f"parameters.{key}": own for key, own in entries.pop("parameters", {}).items()}
        problem = {f"problem.{key}": _brief(own) for key, own in entries.items()}
        # Nothing tells whether two runs had the same callable.
        problem |= {f"problem.parameters.{key}": f"of {path.name}" for key in record["callables"]}
    return _Job(chosen, problem, folder.summary() or {})


def _brief(value: Any) -> str:
    text = value if isinstance(value, str) else json.dumps(value, sort_keys=True)
    mark = hashlib.sha256(text.encode()).hexdigest()[:6]
    return text if len(text) <= LONGEST else f"{text[: LONGEST - 10]}...#{mark}"


def _varied(entries: list[dict[str, str]]) -> list[str]:
    keys = dict.fromkeys(key for own in entries for key in own)
    return [key for key in keys if len({own.get(key) for own in entries}) > 1]


def find_groups(sweep: Path) -> list[Group]:
    paths = {file.parent for name in ("run.json", "summary.json") for file in sweep.rglob(name)}
    if not paths:
        raise InputError(f"{sweep} holds no run. Give the folder of a run or of a sweep.")
    jobs = []
    for path in sorted(paths, key=lambda p: (len(str(p)), p)):
        try:
            jobs.append(_read(path))
        except InputError as error:
            logging.getLogger(__name__).warning("%s It is left out.", error)
    varied, groups = _varied([job.chosen for job in jobs]), dict[str, Group]()
    for job in jobs:
        settings = {key: job.chosen.get(key, "default") for key in varied}
        alike = [own.problem for own in jobs if own.chosen == job.chosen and own.problem]
        settings |= {key: job.problem.get(key, "-") for key in _varied(alike)}
        groups.setdefault(json.dumps(settings), Group(settings)).summaries.append(job.summary)
    return list(groups.values())


def _row(group: Group) -> dict[str, Any]:
    """Medians over the finished runs, with the range of the score that a sweeper gets."""
    finished, scores = group.finished(), group.scores()
    row: dict[str, Any] = group.settings | {"runs": len(group.summaries)}
    row["failed"] = len(group.summaries) - len(finished)
    if scores:
        row |= {
            "error": statistics.median(scores),
            "error_min": min(scores),
            "error_max": max(scores),
        }
    numbers: dict[str, list[float]] = {}
    for summary in finished:
        found = {key: summary.get(key) for key in ("value", "error_estimate", "steps", "seconds")}
        found |= {
            f"lam{i + 1 if i else ''}": v for i, v in enumerate(summary.get("eigenvalues", []))
        }
        for name, value in (summary.get("errors", {}) | found).items():
            if isinstance(value, int | float):
                numbers.setdefault(name, []).append(value)
    return row | {name: statistics.median(values) for name, values in numbers.items()}


def report_sweep(sweep: Path) -> str:
    """Write report.csv and report.png into the sweep's folder, and return the table as text."""
    groups = find_groups(sweep)
    rows = [_row(group) for group in groups]
    columns = list(dict.fromkeys(name for row in rows for name in row))
    text = io.StringIO()
    writer = csv.DictWriter(text, columns, lineterminator="\n")
    writer.writeheader()
    writer.writerows(rows)
    write_text(sweep / "report.csv", text.getvalue())
    _plot(groups, sweep / "report.png")
    cells = [columns, *([_cell(name, row.get(name, "-")) for name in columns] for row in rows)]
    widths = [max(len(line[i]) for line in cells) for i in range(len(columns))]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in cells)


def _cell(name: str, value: Any) -> str:
    digits = 8 if name.startswith(("lam", "steps", "value")) else 3
    return f"{value:.{digits}g}" if isinstance(value, float) else str(value)


def _plot(groups: list[Group], file: Path) -> None:
    figure, axes = panels(1, 2, "Each run (dots) and the median over seeds (bars)")
    chosen = ([f"{k}={v}" for k, v in g.settings.items() if v != "default"] for g in groups)
    labels = [textwrap.fill(" ".join(words).replace("$", ""), 44) or "defaults" for words in chosen]
    lines = max(label.count("\n") for label in labels) + 1
    figure.set_size_inches(10, 2 + (0.2 + 0.18 * lines) * len(groups))
    for index, group in enumerate(groups):
        seconds = [summary["seconds"] for summary in group.finished()]
        for axis, values in zip(axes.flat, (group.scores(), seconds), strict=True):
            if values:
                axis.plot(values, [index] * len(values), "o", color="C0", alpha=0.6)
                axis.plot([statistics.median(values)], [index], "|", color="C3", markersize=18)
    for axis, title in zip(axes.flat, ("error, or its estimate", "seconds"), strict=True):
        axis.set(xlabel=title, ylim=(len(groups) - 0.5, -0.5), yticks=[])
    axes[0, 0].set_yticks(range(len(groups)), labels)
    if any(value > 0 for group in groups for value in group.scores()):
        axes[0, 0].set_xscale("log")
    save(figure, file)
