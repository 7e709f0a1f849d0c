"""The rows of metrics.csv for TensorBoard, whose package is an optional extra."""

import math
import weakref
from importlib.util import find_spec
from pathlib import Path

from martnet_cli.base.errors import InputError


def check_installed() -> None:
    if not find_spec("tensorboard"):
        raise InputError(
            "trainer.tensorboard: it needs an extra: pip install 'martnet[tensorboard]'."
        )


class Board:
    """It writes each row at once, so a kill loses nothing."""

    def __init__(self, folder: Path, first_step: int) -> None:
        """Earlier events from `first_step` on are hidden, since those steps are taken again."""
        from torch.utils.tensorboard.writer import SummaryWriter

        self.writer = SummaryWriter(str(folder), purge_step=first_step)
        weakref.finalize(self, self.writer.close)

    def append(self, row: dict[str, float]) -> None:
        for name, value in row.items():
            if name != "step" and math.isfinite(value):
                self.writer.add_scalar(name, value, int(row["step"]))
        self.writer.flush()
