"""The vertices and polygons of STL, OBJ and PLY files. A file that is cut short raises ValueError.

trimesh is not used for this. It counts an OBJ's relative indices from the end of the file, cuts
concave polygons into fans, and takes what there is of a file that is cut short.
"""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from martnet_cli.base.limits import check_limit
from martnet_cli.reading.text import open_text

Array = NDArray[np.float64]
Indices = NDArray[np.int64]
STL_HEADER = 84
STL_FACET = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attribute", "<u2")])
PLY_TYPES = {
    "char": "int8", "uchar": "uint8", "short": "int16", "ushort": "uint16", "int": "int32",
    "uint": "uint32", "float": "float32", "double": "float64",
}  # fmt: skip
"""The older names. The newer ones are NumPy's."""


@dataclass(frozen=True)
class Polygons:
    """`corners` has the vertex numbers of one polygon after another, and `sizes` their counts."""

    vertices: Array
    corners: Indices
    sizes: Indices

    @staticmethod
    def of(vertices: Any, faces: Any) -> "Polygons":
        """`faces` are lists of vertex numbers, or an array of them."""
        points = np.array(vertices, np.float64).reshape(-1, 3)
        if isinstance(faces, np.ndarray):
            return Polygons(points, faces.astype(np.int64).ravel(), np.full(*faces.shape))
        corners = np.fromiter(chain.from_iterable(faces), np.int64)
        return Polygons(points, corners, np.fromiter(map(len, faces), np.int64))


def format_of(file: Path) -> str:
    """The extension names it. A PLY is also known by its first line, which a binary STL's free
    header may imitate."""
    with file.open("rb") as raw:
        is_ply = re.match(rb"ply\s+(format|comment) ", raw.read(STL_HEADER))
    suffix = file.suffix.lower()[1:]
    return "ply" if is_ply and not (suffix == "stl" and _binary_facets(file)) else suffix


def _binary_facets(file: Path) -> int:
    """The count in a binary STL's header, or 0 if the file is too short to hold so many. Some
    programs pad one. No text is long enough for what its letters would promise."""
    with file.open("rb") as raw:
        promised = int.from_bytes(raw.read(STL_HEADER)[STL_HEADER - 4 :], "little")
    return promised * (STL_HEADER + STL_FACET.itemsize * promised <= file.stat().st_size)


def read_stl(file: Path) -> Polygons:
    if count := _binary_facets(file):
        check_limit("TRIANGLES", count, f"the number of triangles in {file}")
        points = np.fromfile(file, STL_FACET, count, offset=STL_HEADER)["corners"]
    else:
        with open_text(file) as stream:
            text = stream.read().lower()
        if text and text.rfind("endsolid") <= text.rfind("facet"):
            raise ValueError("it has neither all its triangles nor a last line `endsolid`")
        rows = re.findall(r"(?m)^\s*vertex\s+(\S+)\s+(\S+)\s+(\S+)", text)
        points = np.array(rows, np.float64).reshape(-1, 3, 3)
    return Polygons.of(points, np.arange(3 * len(points)).reshape(-1, 3))


def read_obj(file: Path) -> Polygons:
    """Vertices count from 1, or backwards from the last one so far."""
    vertices, faces = list[list[str]](), []
    with open_text(file) as stream:
        lines = stream.read().replace("\\\n", " ").split("\n")
    for line in lines:
        match line.partition("#")[0].split():
            case ["v", x, y, z, *_]:
                vertices.append([x, y, z])
            case ["f", *corners] if len(corners) >= 3:
                numbers = [int(corner.partition("/")[0]) for corner in corners]
                faces.append([n + len(vertices) if n < 0 else n - 1 for n in numbers])
            case ["v" | "f", *_]:
                raise ValueError(f"the line '{line}' is incomplete")
    return Polygons.of(vertices, faces)


@dataclass(frozen=True)
class _Property:
    """A number of this `type`, or with a `length` type a list of them."""

    name: str
    type: str
    length: str | None


def read_ply(file: Path) -> Polygons:
    data = file.read_bytes()
    if order := re.search(rb"format\s+binary_(little|big)_endian", data[:1024]):
        header, body = re.split(rb"end_header\r?\n", data, maxsplit=1)
        elements = _ply_elements(header.decode("latin-1"))
        found = dict(_binary_elements(elements, body, "<" if order[1] == b"little" else ">"))
    else:
        with open_text(file) as stream:
            head, numbers = stream.read().split("end_header", 1)
        found = dict(_text_elements(_ply_elements(head), numbers))
    faces = found["face"].get("vertex_indices", found["face"].get("vertex_index"))
    if faces is None:
        raise ValueError("its faces have no property vertex_indices")
    return Polygons.of(np.column_stack([found["vertex"][axis] for axis in "xyz"]), faces)


_Elements = list[tuple[str, int, list[_Property]]]
_Columns = Iterator[tuple[str, dict[str, Any]]]


def _ply_elements(header: str) -> _Elements:
    """The name, the number of rows and the properties of each element."""
    elements: _Elements = []
    for line in header.splitlines():
        match [PLY_TYPES.get(word, word) for word in line.split()]:
            case ["element", name, count]:
                elements.append((name, int(count), []))
            case ["property", "list", length, kind, name]:
                elements[-1][2].append(_Property(name, kind, length))
            case ["property", kind, name]:
                elements[-1][2].append(_Property(name, kind, None))
    return elements


def _rows(
    properties: list[_Property], count: int, take: Callable[[str, int], Any]
) -> dict[str, Any]:
    """So many rows, as a list for each property. `take` reads so many numbers of a type."""
    columns: dict[str, Any] = {own.name: [] for own in properties}
    for _ in range(count):
        for own in properties:
            length = int(take(own.length, 1)[0]) if own.length else 1
            values = take(own.type, length)
            columns[own.name].append(values if own.length else values[0])
    return columns


def _text_elements(elements: _Elements, body: str) -> _Columns:
    words = map(float, body.split())

    def take(_: str, count: int) -> list[float]:
        if len(values := list(islice(words, count))) < count:
            raise ValueError("it has fewer rows than its header says")
        return values

    for name, count, properties in elements:
        yield name, _rows(properties, count, take)


def _binary_elements(elements: _Elements, body: bytes, order: str) -> _Columns:
    """An element is read at once if all its lists are as long as those of its first row."""
    offset = 0

    def take(kind: Any, count: int) -> NDArray[Any]:
        nonlocal offset
        values = np.frombuffer(body, np.dtype(kind).newbyteorder(order), count, offset)
        offset += values.nbytes
        return values

    for name, count, properties in (element for element in elements if element[1]):
        start, first = offset, _rows(properties, 1, take)
        offset, fields, lengths = start, list[Any](), {}
        for own in properties:
            if own.length:
                lengths[f"length of {own.name}"] = len(first[own.name][0])
                fields.append((f"length of {own.name}", own.length))
            fields.append((own.name, own.type, np.shape(first[own.name][0])))
        if start + count * np.dtype(fields).itemsize <= len(body):
            table = take(fields, count)
            if all((table[key] == length).all() for key, length in lengths.items()):
                yield name, {own.name: table[own.name] for own in properties}
                continue
        offset = start
        yield name, _rows(properties, count, take)


READERS = {"stl": read_stl, "obj": read_obj, "ply": read_ply}
