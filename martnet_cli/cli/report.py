"""`martnet report`."""

import torch

from martnet_cli.cli.usage import parser
from martnet_cli.reporting.closing import closing_text
from martnet_cli.reporting.figures import draw_run
from martnet_cli.reporting.sweep import report_sweep
from martnet_cli.training.folder import RunFolder


def run(words: list[str]) -> int:
    path = parser("report").parse_args(words).run
    if not RunFolder(path).run_file.exists():
        print(report_sweep(path))
        print(f"The table is in {path / 'report.csv'}, and the plot in {path / 'report.png'}.")
        return 0
    folder, device = RunFolder.open(path), torch.device("cpu")
    problem = None if folder.record()["callables"] else folder.problem(device)
    draw_run(folder, folder.model(device, warn=False)[0], problem)
    if (summary := folder.summary()) and summary.get("status") == "finished":
        print(closing_text(summary, folder.path))
    print(f"The figures are in {folder.figures}.")
    return 0
