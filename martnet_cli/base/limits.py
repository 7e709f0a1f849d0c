"""Bounds on input, far above real use. Each has an environment variable that moves it."""

import os
import shutil
from pathlib import Path

import psutil

from martnet_cli.base.errors import InputError

DEFAULTS = {
    "DIM": 100_000,
    "FORMULA_LENGTH": 20_000,
    "NESTING": 200,
    "ARRAY_SIZE": 100_000_000,
    "YAML_BYTES": 10_000_000,
    "YAML_ALIASES": 200,
    "YAML_NODES": 2_000_000,
    "SHAPES": 500,
    "EIGENPAIRS": 32,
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


def check_memory(needed: float, what: str, remedy: str) -> None:
    total = psutil.virtual_memory().total
    if needed > 0.9 * total:
        raise InputError(
            f"{what} would take about {needed / 1e9:,.1f} GB of memory, and this machine has "
            f"{total / 1e9:.1f} GB. {remedy}"
        )


def check_disk(needed: float, file: Path, remedy: str) -> None:
    folder = next(parent for parent in file.absolute().parents if parent.exists())
    free = shutil.disk_usage(folder).free
    if needed > 0.9 * free:
        raise InputError(
            f"{file} would take about {needed / 1e9:,.2f} GB, and its disk has "
            f"{free / 1e9:.2f} GB free. {remedy}"
        )
