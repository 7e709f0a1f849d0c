"""Path files. docs/formats.md describes the layout."""

import json
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import torch
from tqdm import tqdm

from martnet_cli.base.atomic import replacing
from martnet_cli.base.errors import InputError, check_version
from martnet_cli.base.hdf5 import created
from martnet_cli.base.limits import check_disk
from martnet_cli.base.random import Random
from martnet_cli.geometry.domain import BoundaryPoints
from martnet_cli.paths.paths import FIELDS, Paths
from martnet_cli.paths.plan import PathPlan
from martnet_cli.problem.problem import Problem

FORMAT_VERSION = 2
_REMEDY = "Choose another sampler.file, or delete this one to have it made again."


def probe_points(problem: Problem) -> dict[str, Any]:
    """Points at which a file records the process, so that another process can be told from it."""
    random = Random(problem.device, "probe")
    points = {"x": problem.region.uniform(32, random)}
    if problem.domain.bounded:
        edge = problem.region.surface.sample(max(16, min(512, 20_000 // problem.dim)), random, 0.5)
        points |= {"edge_x": edge.x, "edge_normal": edge.normal, "edge_face": edge.face}
    return points


def probe_values(problem: Problem, plan: PathPlan, points: dict[str, Any]) -> dict[str, Any]:
    x = points["x"]
    generator = plan.generator(problem, x)
    values = {
        "diffusion": generator.diffusion.times((x - problem.domain.center) / problem.domain.half),
        "drift": torch.zeros_like(x) if generator.drift is None else generator.drift.expand_as(x),
    }
    if problem.domain.bounded:
        edge = BoundaryPoints(points["edge_x"], points["edge_normal"], points["edge_face"])
        values["absorbing boundary"] = problem.boundary.absorbs(edge).double()
    return values


def region_of(problem: Problem) -> dict[str, Any] | None:
    """Where paths start, if the problem says so."""
    return problem.horizon.region.domain.outline if "region" in problem.spec else None


def check_room(file: Path, plan: PathPlan) -> None:
    remedy = "Lower sampler.paths or use sampler.mode=stream."
    check_disk(plan.paths * plan.path_bytes, file, remedy)


def write_paths(file: Path, problem: Problem, plan: PathPlan) -> None:
    """Pieces are written as they are made, and the file gets its name only once it is whole."""
    check_room(file, plan)
    with replacing(file) as scratch, created(scratch) as handle:
        handle.attrs["format_version"] = FORMAT_VERSION
        handle.attrs["plan"] = json.dumps(asdict(plan))
        handle.attrs["domain"] = json.dumps(problem.domain.outline)
        handle.attrs["region"] = json.dumps(region_of(problem))
        handle["center"] = problem.domain.center.cpu().numpy()
        points = probe_points(problem)
        for group, arrays in (("probe", points), ("process", probe_values(problem, plan, points))):
            for name, values in arrays.items():
                handle[f"{group}/{name}"] = values.cpu().numpy()
        pieces = plan.generate_pieces(problem)
        bar = tqdm(pieces, "paths", plan.pieces, unit="piece", disable=None, leave=False)
        for index, paths in enumerate(bar):
            for name in FIELDS:
                array = getattr(paths, name).cpu().numpy()
                dataset = handle.create_dataset(f"pieces/{index}/{name}", data=array)
                dataset.attrs["crc32"] = zlib.crc32(array)


class PathFile:
    """A path file that has been checked against a problem."""

    def __init__(self, file: Path, problem: Problem) -> None:
        self.file, self.problem = file, problem
        if file.is_dir():
            raise InputError(f"sampler.file: {file} is a folder. Name a file, as in paths.h5.")
        with self._opened() as handle:
            version = handle.attrs.get("format_version")
            check_version(
                version.item() if isinstance(version, np.integer) else None, FORMAT_VERSION, file
            )
            self.plan = PathPlan(**json.loads(handle.attrs["plan"]))
            if len(handle["pieces"]) != self.plan.pieces:
                raise ValueError("pieces are missing")
            same = handle["center"].shape == (problem.dim,)
            if not same or json.loads(handle.attrs["domain"]) != problem.domain.outline:
                raise InputError(f"sampler.file: {file} was made for another domain. {_REMEDY}")
            if isinstance(self.plan.start, str) and not self._starts_in_region(handle):
                raise InputError(f"sampler.file: {file} was made for another region. {_REMEDY}")
            points = {name: self._tensor(data[()]) for name, data in handle["probe"].items()}
            for name, values in probe_values(problem, self.plan, points).items():
                stored = self._tensor(handle["process"][name][()])
                if (stored - values).abs().max() > 1e-9 * values.abs().max():
                    raise InputError(f"sampler.file: {file} was made for another {name}. {_REMEDY}")

    def _starts_in_region(self, handle: h5py.File) -> bool:
        """A file that does not name its region has to start its paths within this one's bounds."""
        if "region" in handle.attrs:
            return bool(json.loads(handle.attrs["region"]) == region_of(self.problem))
        if region_of(self.problem) is None:
            return True
        lengths, wanted = handle["pieces/0/length"][()], self.problem.horizon.region.domain
        x = self._tensor(handle["pieces/0/offsets"][()][lengths.cumsum() - lengths])
        apart = (x + self.problem.domain.center - wanted.center).abs() - wanted.half
        return bool((apart <= 1e-5 * (x.abs() + wanted.half)).all())

    def read(self, indices: list[int]) -> Paths:
        """The pieces, read straight into one set of arrays."""
        arrays = []
        with self._opened() as handle:
            for name in FIELDS:
                parts = [handle[f"pieces/{index}/{name}"] for index in indices]
                whole = np.empty((sum(map(len, parts)), *parts[0].shape[1:]), parts[0].dtype)
                row = 0
                for part in parts:
                    part.read_direct(whole, dest_sel=np.s_[row : row + len(part)])
                    if zlib.crc32(whole[row : row + len(part)].data) != part.attrs["crc32"]:
                        raise ValueError(f"the checksum of {part.name} is wrong")
                    row += len(part)
                arrays.append(self._tensor(whole))
        return Paths(self.problem.domain, self.plan.dt, *arrays)

    def _tensor(self, array: Any) -> torch.Tensor:
        return torch.from_numpy(array).to(self.problem.device)

    @contextmanager
    def _opened(self) -> Iterator[h5py.File]:
        try:
            with h5py.File(self.file, "r", locking=False) as handle:
                yield handle
        except InputError:
            raise
        except (OSError, KeyError, ValueError, TypeError, RuntimeError) as error:
            if "memory" in str(error).replace(str(self.file), "").lower():
                raise MemoryError from error
            if isinstance(error, OSError) and error.errno is not None:
                raise  # the system could not read it, which says nothing of the file
            raise InputError(
                f"sampler.file: {self.file} is damaged or is no path file ({error}). Choose "
                "another name. A damaged one can be deleted, and is then made again."
            ) from None
