"""`martnet predict`."""

import logging
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch
from numpy.typing import NDArray

from martnet_cli.base.device import choose_device
from martnet_cli.base.errors import InputError
from martnet_cli.cli.usage import parser
from martnet_cli.geometry.domain import Domain
from martnet_cli.reading.tables import read_points
from martnet_cli.reporting.predictions import check_output, column_name, predict, write_columns
from martnet_cli.training.folder import RunFolder


def points_in(file: str, domain: Domain, output: Path | None) -> Iterator[torch.Tensor]:
    """The file's points in pieces, with one warning at the end for those outside the domain."""
    if output and output.resolve() == Path(file).expanduser().resolve():
        raise InputError(f"-o: {output} is the file of points. Choose another name.")
    outside = total = 0
    for piece in read_points(file, domain.dim):
        x = torch.from_numpy(piece).to(domain.device)
        outside, total = outside + int((~domain.contains(x)).sum()), total + len(x)
        yield x
    if outside:
        logging.getLogger(__name__).warning(
            "%d of %d points are outside the domain or not finite, and give nan.", outside, total
        )


def run(words: list[str]) -> int:
    arguments = parser("predict").parse_args(words)
    check_output(arguments.output)
    model, _ = RunFolder.open(arguments.run).model(choose_device(arguments.device))
    names = ["log_" * arguments.log + column_name(index) for index in range(model.spec["outputs"])]
    if arguments.gradient:
        names += [f"d{name}_dx{axis}" for name in names for axis in range(model.domain.dim)]

    def pieces() -> Iterator[NDArray[np.float64]]:
        for x in points_in(arguments.points, model.domain, arguments.output):
            columns = [predict(model, x, "log" if arguments.log else "value")]
            if arguments.gradient:
                columns.append(
                    predict(model, x, "log_gradient" if arguments.log else "gradient").flatten(1)
                )
            yield torch.cat(columns, 1).cpu().numpy()

    write_columns(names, pieces(), arguments.output)
    return 0
