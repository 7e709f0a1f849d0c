"""The `domain` key of a problem file."""

from typing import Any, Literal

from torch import Tensor

from martnet_cli.base.errors import InputError, check_keys, suggest
from martnet_cli.base.limits import check_limit
from martnet_cli.geometry.ball import Ball
from martnet_cli.geometry.box import Box, bridges
from martnet_cli.geometry.composite import Difference, Intersection, Union
from martnet_cli.geometry.domain import Domain
from martnet_cli.geometry.shape import Shape
from martnet_cli.problem.formula import Scope

KEYS = {
    "box": ["low", "high"],
    "ball": ["center", "radius"],
    "torus": ["low", "high"],
    "space": [],
    "union": ["of"],
    "intersection": ["of"],
    "difference": ["of"],
}


def build_domain(given: Any, scope: Scope) -> Domain:
    """The domain, whose `spec` holds numbers only and builds it again without the parameters."""
    shape, spec = _build(given, scope, "domain")
    kind: Literal["bounded", "torus", "space"] = "bounded"
    if spec["shape"] in ("torus", "space"):
        kind = spec["shape"]
    return Domain(kind, shape, spec)


def _build(given: Any, scope: Scope, key: str) -> tuple[Shape, dict[str, Any]]:
    if not isinstance(given, dict) or "shape" not in given:
        raise InputError(f"{key}: give it a `shape`, as in {{shape: box, low: -1, high: 1}}.")
    kind = given["shape"]
    if not isinstance(kind, str) or kind not in KEYS:
        raise InputError(f"{key}.shape: unknown shape '{kind}'. {suggest(kind, KEYS)}")
    if kind in ("torus", "space") and key != "domain":
        raise InputError(f"{key}: a {kind} cannot be part of another shape. Use a box or a ball.")
    check_keys(given, ["shape", "name", *KEYS[kind]], key)
    for needed in KEYS[kind]:
        if needed not in given and needed != "center":
            raise InputError(f"{key}: a {kind} needs `{needed}`. Add it.")
    spec: dict[str, Any] = {"shape": kind}
    shape: Shape
    if kind == "ball":
        center = _vector(given.get("center", 0), scope, f"{key}.center")
        radius = scope.constant(given["radius"], f"{key}.radius")
        if radius.ndim or radius <= 0:
            raise InputError(f"{key}.radius: give one positive number, or the ball is empty.")
        shape = Ball(center, float(radius))
        spec |= {"center": center.tolist(), "radius": float(radius)}
    elif "of" in given:
        shape, spec["of"] = _combine(kind, given["of"], scope, f"{key}.of")
    else:
        low = _vector(given.get("low", -1), scope, f"{key}.low")
        high = _vector(given.get("high", 1), scope, f"{key}.high")
        if (high <= low).any():
            raise InputError(f"{key}: it is empty. Make `high` exceed `low` in every coordinate.")
        shape = Box(low, high)
        spec |= {name: v.tolist() for name, v in zip(KEYS[kind], (low, high), strict=False)}
    shape.name = None if given.get("name") is None else str(given["name"])
    return shape, spec


def _combine(kind: str, given: Any, scope: Scope, key: str) -> tuple[Shape, list[Any]]:
    if not isinstance(given, list) or not given:
        raise InputError(f"{key}: give a list of shapes.")
    built = [_build(part, scope, f"{key}[{i}]") for i, part in enumerate(given)]
    parts, specs = [shape for shape, _ in built], [spec for _, spec in built]
    check_limit("SHAPES", sum(len(part.walk()) for part in parts), f"{key}: the number of shapes")
    if kind != "union":
        return (Difference if kind == "difference" else Intersection)(parts), specs
    members = [s for part in parts for s in (part.cover if isinstance(part, Union) else [part])]
    seams = bridges([member for member in members if isinstance(member, Box)])
    return Union(parts, [*seams, *bridges(seams)]), specs


def _vector(given: Any, scope: Scope, key: str) -> Tensor:
    value = scope.constant(given, key)
    if value.shape not in ((), (scope.dim,)):
        raise InputError(
            f"{key}: it has {value.numel()} numbers and dim is {scope.dim}. Give one number for "
            "all coordinates, or one for each."
        )
    return value.expand(scope.dim).clone()
