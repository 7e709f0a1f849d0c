"""What all figures are drawn on and saved by."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from torch import Tensor

from martnet_cli.base.atomic import replacing
from martnet_cli.base.memory import lasting_objects

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def panels(rows: int, columns: int, title: str) -> tuple["Figure", Any]:
    with lasting_objects():  # only now, so that a run without figures never waits for it
        from matplotlib.figure import Figure

    figure = Figure(figsize=(max(3.9 * columns, 5), 3.0 * rows + 0.4), layout="tight")
    figure.suptitle(title)
    axes = figure.subplots(rows, columns, squeeze=False)
    for axis in axes.flat:
        axis.locator_params(axis="x", nbins=5)
    return figure, axes


def save(figure: "Figure", file: Path) -> None:
    with replacing(file) as scratch:
        figure.savefig(scratch, format="png", dpi=100, metadata={"Software": "martnet"})


def is_own_figure(file: Path) -> bool:
    """Whether `save` wrote it. A PNG has that note right after its header."""
    if not file.is_file():
        return False
    with file.open("rb") as stream:
        return b"tEXtSoftware\0martnet" in stream.read(128)


def array(values: Tensor) -> Any:
    return values.detach().cpu().numpy()
