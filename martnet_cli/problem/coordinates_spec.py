"""The keys `coordinates` and `dim`."""

import keyword
import unicodedata
from collections import Counter
from collections.abc import Mapping
from typing import Any

from martnet_cli.base.coordinates import CoordinateNames
from martnet_cli.base.errors import InputError
from martnet_cli.base.limits import check_limit
from martnet_cli.formulas.formula import RESERVED


def read_count(given: Any, key: str, limit: str) -> int:
    if str(given).strip().removesuffix(".0").isdecimal():
        given = int(float(given))
    if isinstance(given, bool) or not isinstance(given, int) or given < 1:
        raise InputError(f"{key}: give a whole number of at least 1, not {given!r:.60}.")
    check_limit(limit, given, key)
    return given


def new_name(given: Any, key: str, taken: Mapping[str, str]) -> str:
    """`taken` says what each name in use stands for."""
    word = unicodedata.normalize("NFKC", given) if isinstance(given, str) else ""
    if not word.isidentifier() or keyword.iskeyword(word):
        raise InputError(f"{key}: {given!r:.60} is no name. Use a word of letters, digits and _.")
    if word in taken:
        raise InputError(f"{key}: '{word}' is {taken[word]} already. Choose another name.")
    return word


def names_in_use(spec: Mapping[str, Any]) -> dict[str, str]:
    own = dict.fromkeys([*RESERVED, *["t"] * ("time" in spec)], "a name of martnet's own")
    return own | dict.fromkeys(map(str, spec["parameters"]), "a parameter")


def read_coordinates(spec: Mapping[str, Any]) -> CoordinateNames:
    dim = read_count(spec["dim"], "dim", "DIM") if "dim" in spec else None
    if "coordinates" not in spec:
        if dim is None:
            raise InputError("problem: the key `dim` is missing. Add it, or `coordinates`.")
        return CoordinateNames(dim)
    taken, sizes = names_in_use(spec), dict[str, int]()
    del taken["x"]
    for given, size in _blocks(spec["coordinates"]):
        word = new_name(given, "coordinates", taken)
        taken[word], sizes[word] = "a coordinate", read_count(size, f"coordinates.{word}", "DIM")
    names = CoordinateNames(sum(sizes.values()), sizes)
    check_limit("DIM", names.dim, "coordinates: their number")
    if dim not in (None, names.dim):
        raise InputError(f"dim: it is {dim}, and `coordinates` has {names.dim}. Leave `dim` out.")
    column, count = Counter(names.columns()).most_common(1)[0]
    if count > 1:
        raise InputError(f"coordinates: two would be the column {column} of a table. Rename one.")
    return names


def _blocks(given: Any) -> list[tuple[Any, Any]]:
    items = given if isinstance(given, list) else [given]
    blocks = [own.items() if isinstance(own, Mapping) else [(own, 1)] for own in items]
    if not any(blocks):
        raise InputError("coordinates: give names, as in [S, v], or blocks, as in {q: 3, p: 3}.")
    return [block for own in blocks for block in own]
