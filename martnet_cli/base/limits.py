"""Bounds on input, far above real use. Each has an environment variable that moves it."""

import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import psutil

from martnet_cli.base.errors import InputError

if TYPE_CHECKING:
    import torch

OWN_GROUPS, GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
DEFAULTS = {
    "DIM": 100_000,
    "FORMULA_LENGTH": 20_000,
    "NESTING": 200,
    "ARRAY_SIZE": 100_000_000,
    "YAML_BYTES": 10_000_000,
    "YAML_ALIASES": 200,
    "YAML_NODES": 2_000_000,
    "SHAPES": 500,
    "FACES": 500,
    "BALLS": 2000,
    "TRIANGLES": 1_000_000,
    "MESH_BYTES": 300_000_000,
    "EIGENPAIRS": 32,
    "CONTROLS": 1000,
    "RANGES": 200,
    "DATES": 2000,
}


def check_limit(name: str, amount: float, what: str) -> None:
    variable = f"MARTNET_MAX_{name}"
    try:
        limit = float(os.environ.get(variable, DEFAULTS[name]))
    except ValueError:
        raise InputError(f"The environment variable {variable} must be a number.") from None
    if amount > limit:
        raise InputError(
            f"{what} is {amount:,}, past the limit of {limit:,.0f}. "
            f"Reduce it, or raise the environment variable {variable}."
        )


def check_memory(needed: float, what: str, remedy: str, device: "torch.device") -> None:
    if device.type == "cuda":
        import torch

        total, holder = torch.cuda.get_device_properties(device).total_memory, f"{device} has"
    else:
        limits = [(limit, "this job may use") for limit in _group_limits()]
        total, holder = min([(psutil.virtual_memory().total, "this machine has"), *limits])
    if needed > 0.9 * total:
        raise InputError(
            f"{what} would take about {needed / 1e9:,.1f} GB of memory, and {holder} "
            f"{total / 1e9:.1f} GB. {remedy}"
        )


def _group_limits() -> Iterator[int]:
    """The memory limits of this process's cgroups and those above, as Slurm and containers set."""
    for line in _text(OWN_GROUPS).splitlines():
        _, controllers, path = line.split(":", 2)
        if controllers and "memory" not in controllers.split(","):
            continue
        name, own = "memory.limit_in_bytes" if controllers else "memory.max", Path(path.lstrip("/"))
        for group in (own, *own.parents):
            if (limit := _text(GROUPS / controllers / group / name).strip()).isdigit():
                yield int(limit)


def _text(file: Path) -> str:
    try:
        return file.read_text()
    except OSError:
        return ""


def check_disk(needed: float, file: Path, remedy: str) -> None:
    folder = next(parent for parent in file.absolute().parents if parent.exists())
    free = shutil.disk_usage(folder).free
    if needed > 0.9 * free:
        raise InputError(
            f"{file} would take about {needed / 1e9:,.2f} GB, and its disk has "
            f"{free / 1e9:.2f} GB free. {remedy}"
        )
