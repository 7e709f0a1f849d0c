"""A regular grid over a domain, or over a slice of it, and VTK's file of values on one."""

import base64
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from martnet_cli.base.atomic import replacing
from martnet_cli.base.errors import InputError
from martnet_cli.base.limits import check_memory
from martnet_cli.geometry.region import Region
from martnet_cli.networks.model import Model
from martnet_cli.problem.ranges import with_parameters
from martnet_cli.reporting.lines import window

_CELLS = {1: (3, [0, 1]), 2: (9, [0, 2, 3, 1]), 3: (12, [0, 4, 6, 2, 1, 5, 7, 3])}
"""VTK's numbers for a line, a quadrilateral and a hexahedron, and its order of their corners."""


@dataclass(frozen=True)
class Grid:
    """`side` points along each of the `axes`, the last of which runs fastest in `x`."""

    x: Tensor
    axes: list[int]
    side: int

    @staticmethod
    def over(
        model: Model,
        side: int,
        given: list[str] | None,
        at: list[float] | None,
        parameters: Mapping[str, Tensor] = {},
    ) -> "Grid":
        """The other coordinates are those of `at`, or of the middle of the domain. A family's
        parameters are axes, or have values."""
        domain, (center, half) = model.domain.space, window(model)
        names, own = domain.coordinates, domain.moving
        known = {name: axis for axis, name in enumerate(names.columns())}
        known |= {str(axis): axis for axis in range(domain.dim)}
        axes = [known.get(word, -1) for word in given] if given else list(range(min(own, 3)))
        if side < 2:
            raise InputError("--grid: give at least 2 points along each axis.")
        if not 0 < len(set(axes) & set(range(domain.dim))) == len(axes) <= 3:
            raise InputError(
                f"--axes: give one to three different ones, by name or from 0 to {domain.dim - 1}."
            )
        if at is not None and len(at) not in (1, own):
            raise InputError(f"--at: give one number for all coordinates, or {own} numbers.")
        along = {names.columns()[axis]: center[axis] for axis in axes if axis >= own}
        for column in along.keys() & parameters.keys():
            raise InputError(f"--set: {column} is an axis of the grid. Leave out one of the two.")
        check_memory(
            side ** len(axes) * (400 + 24 * domain.dim), "The grid", "Lower --grid.", domain.device
        )
        base = center if at is None else center.new_tensor(at).expand(own)
        if at is None and len(axes) - len(along) < own and not domain.inside(center[None]):
            base = Region(domain).deepest
        remedy = "Use --set, or make it one of the --axes."
        base = with_parameters(base[:own], along | dict(parameters), names, remedy)
        steps = torch.linspace(-1, 1, side, dtype=center.dtype, device=center.device)
        x = base.repeat(side ** len(axes), 1)
        x[:, axes] = center[axes] + half[axes] * torch.cartesian_prod(*[steps] * len(axes)).view(
            len(x), -1
        )
        return Grid(x, axes, side)


def write_vtu(grid: Grid, names: list[str], values: NDArray[np.float64], file: Path) -> None:
    """It has the cells whose corners all have a value, and no other points.

    meshio is not used, as it writes in the locale's encoding, which may lack a name such as θ.
    """
    count, known = len(grid.axes), ~np.isnan(values[:, 0])
    kind, order = _CELLS[count]
    numbers = np.arange(len(values)).reshape([grid.side] * count)
    corners = [numbers[ends].ravel() for ends in product([slice(-1), slice(1, None)], repeat=count)]
    cells = np.stack(corners, 1)[:, order]
    used, cells = np.unique(cells[known[cells].all(1)], return_inverse=True)
    if not len(used):
        raise InputError("--grid: no cell lies inside the domain. Raise it, or move --at inside.")
    points = np.pad(grid.x[:, grid.axes].cpu().numpy()[used], [(0, 0), (0, 3 - count)])
    ends = np.arange(len(order), cells.size + 1, len(order))
    data = "".join(_array(name, column[used]) for name, column in zip(names, values.T, strict=True))
    topology = {
        "connectivity": cells.ravel(),
        "offsets": ends,
        "types": np.full(len(ends), kind, "u1"),
    }
    text = (
        '<?xml version="1.0"?>\n'
        '<VTKFile type="UnstructuredGrid" version="1.0" byte_order="LittleEndian" '
        'header_type="UInt64">\n'
        f'<UnstructuredGrid><Piece NumberOfPoints="{len(used)}" NumberOfCells="{len(ends)}">\n'
        f"<Points>{_array('Points', points)}</Points>\n"
        f"<Cells>{''.join(_array(*item) for item in topology.items())}</Cells>\n"
        f'<PointData Scalars="{names[0]}">{data}</PointData>\n'
        "</Piece></UnstructuredGrid></VTKFile>\n"
    )
    with replacing(file) as scratch:
        scratch.write_text(text, "utf-8")


def _array(name: str, values: NDArray[Any]) -> str:
    kind, code = {"f": ("Float64", "<f8"), "i": ("Int64", "<i8"), "u": ("UInt8", "u1")}[
        values.dtype.kind
    ]
    raw, shape = values.astype(code).tobytes(), ' NumberOfComponents="3"' * (values.ndim > 1)
    encoded = base64.b64encode(len(raw).to_bytes(8, "little") + raw).decode()
    return f'<DataArray type="{kind}" Name="{name}"{shape} format="binary">{encoded}</DataArray>\n'
