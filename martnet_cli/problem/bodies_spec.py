"""Shapes that come from files: meshes, and tables of balls with a value for each."""

import re
import unicodedata
from collections.abc import Mapping
from typing import Any

import numpy as np
from torch import Tensor

from martnet_cli.base.coordinates import CoordinateNames
from martnet_cli.base.errors import InputError
from martnet_cli.base.limits import check_limit
from martnet_cli.formulas.callables import Function, UserFunction
from martnet_cli.formulas.formula import Scope
from martnet_cli.geometry.balls import Balls
from martnet_cli.geometry.composite import BallTable
from martnet_cli.geometry.domain import Domain
from martnet_cli.problem.coordinates_spec import new_name
from martnet_cli.reading.meshes import read_mesh
from martnet_cli.reading.tables import read_rows

RADII = ("radius", "r")
"""What a table may call that column."""


def with_files_read(given: Any, key: str, spec: Mapping[str, Any], names: CoordinateNames) -> Any:
    """A shape's keys with the content of its files, so that the problem stands alone."""
    if not isinstance(given, dict):
        return given
    if isinstance(parts := given.get("of"), list):
        read = [with_files_read(own, f"{key}.of[{i}]", spec, names) for i, own in enumerate(parts)]
        return given | {"of": read}
    if "file" not in given or given.get("shape") not in ("mesh", "balls"):
        return given
    rest, file = {name: own for name, own in given.items() if name != "file"}, str(given["file"])
    if given["shape"] == "mesh":
        return rest | {"data": read_mesh(file, f"{key}.file").packed()}
    return _table(file, f"{key}.file", _unknown_words(spec, names), names) | rest


def _unknown_words(spec: Mapping[str, Any], names: CoordinateNames) -> list[str]:
    """Those of the conditions and the parameters that may be columns of a table. Any other column
    may hold text."""
    entries = spec.get("boundary")
    texts = [
        f"{own.get('condition')} {own.get('where', '')}" if isinstance(own, dict) else str(own)
        for own in (entries if isinstance(entries, list) else [entries])
    ]
    texts += [own for own in spec["parameters"].values() if isinstance(own, str)]
    text = unicodedata.normalize("NFKC", " ".join(texts))
    words = set(re.findall(r"(?<![\w.])[^\W\d]\w*+(?!\s*\()", text))
    known = {"x", "pi", "u", "n", "t", *spec["parameters"], *names.sizes, *names.columns()}
    return sorted(words - known - {*RADII, *"yz"[: names.dim - 1]})


def _table(file: str, key: str, words: list[str], names: CoordinateNames) -> dict[str, Any]:
    radii = [own for own in RADII if own not in names.columns()]
    # A formula may spell the radius in its own way, as R.
    radii += [own for own in words if own.lower() in RADII]
    further = list(dict.fromkeys([*radii, *words]))
    pieces = []
    for piece in read_rows(file, names, further, radii[:1], False, False, key, lengths=radii):
        pieces.append(piece)
        count = sum(len(own.points) for own in pieces)
        check_limit("BALLS", count, f"{key}: the number of balls that have been read")
    found = {
        word: np.concatenate([own.columns[word] for own in pieces]) for word in pieces[0].columns
    }
    if "d" in found:
        raise InputError(
            f"{key}: {file} has a column d, and in a formula d is the dimension. Rename the column."
        )
    centers = np.concatenate([own.points for own in pieces])
    is_lacking = ~np.isfinite(np.column_stack([centers, *found.values()])).all(1)
    if is_lacking.any():
        raise InputError(f"{key}: ball {is_lacking.argmax() + 1} of {file} lacks a finite number.")
    table = {"center": centers.tolist()}
    values = {word: own.tolist() for word, own in found.items()}
    for word in (own for own in reversed(radii) if own in values):
        table["radius"] = values[word]
    values.pop("radius", None)
    return table | {"values": values}


class OfBalls(UserFunction):
    """A column of the tables, as a function of x: the value of the nearest ball that has one."""

    def __init__(self, name: str, tables: list[BallTable], dim: int) -> None:
        balls = Balls([ball for table in tables for ball in table.balls])
        values = balls.radii.new_tensor([own for table in tables for own in table.values[name]])
        super().__init__(lambda x: values[balls.nearest(x.detach())] + 0 * x[:, 0], name, dim)

    def probe(self, x: Tensor, half: Tensor, direction: Tensor) -> None:
        """It has no slope."""


def awaited_columns(given: Any, taken: Mapping[str, str]) -> dict[str, Function]:
    """A stand-in for each column of a shape's tables, so that parameters can be made of it. Shapes
    are made of parameters, so the columns themselves have to wait for `define_columns`."""

    def refuse(x: Tensor) -> Tensor:
        raise InputError("domain: a shape cannot depend on a column of a table of balls.")

    if not isinstance(given, dict):
        return {}
    words = []
    if given.get("shape") == "balls" and isinstance(values := given.get("values") or {}, Mapping):
        words = [new_name(own, "domain: values", {}) for own in ["radius", *values]]
    for part in given["of"] if isinstance(given.get("of"), list) else []:
        words += awaited_columns(part, taken)
    return {word: refuse for word in words if word not in taken}


def define_columns(scope: Scope, domain: Domain, taken: Mapping[str, str]) -> None:
    """Let formulas use them. `radius` is one too, unless the name is `taken`."""
    tables = [own for own in domain.member.shape.walk() if isinstance(own, BallTable)]
    for word in sorted({word for table in tables for word in table.values}):
        if word in RADII and word in taken:
            continue
        owners = [table for table in tables if word in table.values]
        scope.fields[new_name(word, "domain: values", taken)] = OfBalls(word, owners, domain.moving)
