"""metrics.csv: a row is appended whole as the run goes."""

import math
import os
from pathlib import Path

from martnet_cli.base.atomic import write_text
from martnet_cli.training.board import Board


def _whole_lines(file: Path) -> list[str]:
    """A last line without its end was cut off by a kill, and is left out."""
    return file.read_text("utf-8", "replace").split("\n")[:-1] if file.exists() else []


def read_metrics(file: Path) -> dict[str, list[float]]:
    header, *rows = [line.split(",") for line in _whole_lines(file)] or [[]]
    return {name: [float(row[i]) for row in rows] for i, name in enumerate(header)}


class Metrics:
    def __init__(self, file: Path, through_step: int, tensorboard: bool = False) -> None:
        """Rows past `through_step` are dropped, since those steps are about to be taken again."""
        self.file = file
        self.board = Board(file.with_name("tensorboard"), through_step + 1) if tensorboard else None
        header, *rows = _whole_lines(file) or [""]
        kept = [row for row in rows if int(row.split(",")[0]) <= through_step]
        self.columns = header.split(",") if kept else []
        write_text(file, "".join(f"{line}\n" for line in [header, *kept]) if kept else "")

    def append(self, row: dict[str, float]) -> None:
        """The first row decides the columns."""
        header = "" if self.columns else ",".join(row) + "\n"
        self.columns = self.columns or list(row)
        line = ",".join(repr(row.get(name, math.nan)) for name in self.columns)
        size = self.file.stat().st_size
        try:
            with self.file.open("a", encoding="utf-8") as stream:
                stream.write(f"{header}{line}\n")
        except OSError:
            os.truncate(self.file, size)
            raise
        if self.board:
            self.board.append(row)

    def sync(self) -> None:
        with self.file.open("rb+") as stream:
            os.fsync(stream.fileno())
