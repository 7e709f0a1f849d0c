"""Parameters with ranges, which make a problem a family.

They become its last coordinates, with no diffusion and no drift. So one model, one estimate and one
set of paths serve the whole family, and most code need not know of it.
"""

import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor

from martnet_cli.base.coordinates import CoordinateNames, Range
from martnet_cli.base.errors import InputError, check_keys, suggest
from martnet_cli.base.limits import check_limit
from martnet_cli.formulas.formula import Scope
from martnet_cli.problem.coordinates_spec import names_in_use, new_name, read_count


def is_range(given: Any) -> bool:
    return isinstance(given, Mapping) and not {"low", "high", "size"}.isdisjoint(given)


def scope_of(
    spec: Mapping[str, Any],
    names: CoordinateNames,
    controls: Iterable[str],
    device: torch.device,
) -> Scope:
    """That of the problem's formulas. `names` are its own coordinates."""
    timed, parameters = "time" in spec, spec["parameters"]
    taken = names_in_use({**spec, "parameters": {}})
    ranged = {
        new_name(word, "parameters", taken): own
        for word, own in parameters.items()
        if is_range(own)
    }
    fixed = {word: own for word, own in parameters.items() if not is_range(own)}
    plain = Scope(names.dim, device, fixed, timed, names, controls, withheld=ranged)
    if not ranged:
        return plain
    names = names.with_ranges({word: _read(own, word, plain) for word, own in ranged.items()})
    check_limit("RANGES", names.dim - names.moving, "parameters: the number of those with ranges")
    column, count = Counter(names.columns()).most_common(1)[0]
    if count > 1:
        raise InputError(f"parameters: two would be the column {column} of a table. Rename one.")
    family = Scope(names.dim, device, fixed, timed, names, controls)
    family.of_shapes = plain
    return family


def _read(given: Mapping[str, Any], word: str, scope: Scope) -> list[Range]:
    key = f"parameters.{word}"
    if not {"low", "high"} <= check_keys(given, ["low", "high", "size"], key).keys():
        raise InputError(f"{key}: a range needs both `low` and `high`.")
    low, high = (scope.constant(given[end], f"{key}.{end}") for end in ("low", "high"))
    size = read_count(given.get("size", max(low.numel(), high.numel())), f"{key}.size", "RANGES")
    if not {low.shape, high.shape} <= {(), (size,)}:
        raise InputError(f"{key}: give `low` and `high` as one number each, or as {size} numbers.")
    if (high <= low).any():
        raise InputError(f"{key}: make `high` exceed `low`, or give one value in place of a range.")
    ends: list[Range] = torch.stack([low.expand(size), high.expand(size)], 1).tolist()
    return ends


def by_column(given: Mapping[str, Tensor], names: CoordinateNames, key: str) -> dict[str, Tensor]:
    """Values are `given` by a column's name or a vector's. A vector's last axis has its entries,
    or it is one number for all."""
    found: dict[str, Tensor] = {}
    for typed, value in given.items():
        word = unicodedata.normalize("NFKC", typed)
        if not names.ranges:
            raise InputError(f"{key}: {word} has no range in this run's problem. Leave it out.")
        if word in names.ranged:
            own = {word: value}
        elif word in names.ranges:
            axes = names.blocks[word]
            if value.shape[-1:] not in ((), (len(axes),)):
                raise InputError(f"{key}: give {word} one number, or {len(axes)}.")
            entries = value.expand(*value.shape[:-1], len(axes)).unbind(-1)
            own = dict(zip(names.columns()[axes.start : axes.stop], entries, strict=True))
        else:
            hint = suggest(word, [*dict.fromkeys([*names.ranges, *names.ranged])])
            raise InputError(f"{key}: '{word}' is no parameter with a range. {hint}")
        for column in own.keys() & found.keys():
            raise InputError(f"{key}: {column} is given twice.")
        found |= own
    return found


def with_parameters(
    x: Tensor, values: Mapping[str, Tensor], names: CoordinateNames, remedy: str
) -> Tensor:
    """Points (..., the problem's own coordinates and any time), with each column's values put in
    after the coordinates. The shapes are broadcast."""
    if missing := [column for column in names.ranged if column not in values]:
        listed = ", ".join(missing[:6] + ["..."] * (len(missing) > 6))
        raise InputError(f"{listed}: each parameter with a range needs a value. {remedy}")
    if not names.ranges:
        return x
    columns = [values[column].to(x.device, torch.float64) for column in names.ranged]
    try:
        *columns, first = torch.broadcast_tensors(*columns, x[..., 0])
    except RuntimeError:
        raise InputError(
            f"parameters: their shapes do not fit points of shape {tuple(x.shape)}."
        ) from None
    x = x.double().expand(*first.shape, -1)
    return torch.cat([x[..., : names.moving], torch.stack(columns, -1), x[..., names.moving :]], -1)
