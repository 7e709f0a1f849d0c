"""The few lines that end a run."""

from pathlib import Path
from typing import Any

_REASONS = {
    "tolerance": "the tolerance was met",
    "steps": "all steps were taken",
    "max_seconds": "the time was up",
    "sources": "no more sources could be added",
    "diverged": "further steps diverged, so the best model before them was kept",
    "stalled": "further steps were not improving the answer",
}


def closing_text(summary: dict[str, Any], folder: Path) -> str:
    lines = [
        f"{summary['problem']}: finished in {summary['seconds']:.1f} s after {summary['steps']:,} "
        f"steps ({_REASONS[summary['stopped_by']]})"
    ]
    rows = _eigenvalue_rows(summary)
    if states := summary.get("state_error_estimates"):
        listed = "  ".join("-" if own is None else f"{own:.1e}" for own in states)
        rows.append(("states", f"{listed} (relative L2 errors, at most about)"))
    for name in ("energy", "value"):
        if summary.get(name) is not None:
            bound = summary[f"{name}_uncertainty"]
            rows.append(
                (name, f"{summary[name]:.10g}" + (f" +- {bound:.1e}" if bound else " (unverified)"))
            )
    if bounds := summary.get("bounds"):
        for side in ("lower", "upper"):
            error = bounds[f"{side}_error"]
            rows.append((f"{side} bound", f"{bounds[side]:.10g} +- {error:.1e} (standard error)"))
    for name, value in summary.get("errors", {}).items():
        values = value if isinstance(value, list) else [value]
        rows.append((name, "  ".join("-" if v is None else f"{v:.2e}" for v in values)))
    if summary["error_estimate"] is not None:
        rows.append(
            ("error estimate", f"{summary['error_estimate']:.1e} (relative L2, without exact)")
        )
    if (over_time := summary.get("error_estimate_all_times")) is not None:
        t = summary.get("worst_time")
        rows.append(("at all times", f"{over_time:.1e}" + ("" if t is None else worst_time(t))))
    if corner := summary.get("worst_corner"):
        place = ", ".join(f"{column} = {value:g}" for column, value in corner.items())
        rows.append(("worst corner", f"{summary['worst_corner_error']:.1e} at {place}"))
    rows.append(("run", str(folder)))
    rows.append(("", "summary.json, metrics.csv, figures/ and checkpoints/ are there"))
    lines += [f"  {name:<16}{text}" for name, text in rows]
    return "\n".join([*lines, *summary["notes"], *(f"Warning: {w}" for w in summary["warnings"])])


def worst_time(t: float) -> str:
    return f" at the worst, near t = {t:.6g}"


def _eigenvalue_rows(summary: dict[str, Any]) -> list[tuple[str, str]]:
    rows = []
    for index, value in enumerate(summary.get("eigenvalues", [])):
        text = f"{value:.3g} (NOT CONVERGED)" if value is not None else "none found"
        if summary["converged"] is None:
            text = f"{value:.6g} (unverified)"
        elif summary["converged"]:
            error = summary["eigenvalue_standard_errors"][index]
            bound = summary["eigenvalue_uncertainties"][index]
            text = f"{value:.10g} +- {error:.1e} (standard error; {bound:.1e} with possible bias)"
        rows.append((f"lam{index + 1}" if index else "lam", text))
    return rows


def score(summary: dict[str, Any]) -> float:
    """The one number that a sweeper minimises: the error if it is known, else its estimate."""
    errors = summary.get("errors", {})
    options: list[Any] = [
        errors.get("eigenvalue_abs"), [errors.get("rel_l2")],
        summary.get("eigenvalue_uncertainties"), [summary.get("error_estimate")],
    ]  # fmt: skip
    return next((max(values) for values in options if values and None not in values), float("inf"))
