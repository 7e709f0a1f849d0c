"""The shape `level`: an inequality in x, taken apart into smooth ones."""

from collections.abc import Iterator
from typing import Any

import torch

from martnet_cli.base.errors import InputError
from martnet_cli.base.random import Random
from martnet_cli.formulas.formula import Formula, Scope, restored, stored
from martnet_cli.formulas.functions import COMPARISONS
from martnet_cli.formulas.levels import ORDERS, branches, entries, without_root
from martnet_cli.formulas.syntax import PARTIALS, Node
from martnet_cli.geometry.box import Box
from martnet_cli.geometry.composite import Intersection, Union
from martnet_cli.geometry.domain import Domain
from martnet_cli.geometry.level import Level, Profile, climb
from martnet_cli.geometry.shape import Shape

Built = tuple[Shape, dict[str, Any]]
SINGULAR = ("sqrt", "norm", "log", "log10", "atan2", "asin", "acos", "clip")
MAX_PIECES = 64


def build_level(given: Any, box: Box, scope: Scope, key: str) -> Built:
    """`given` is the user's inequality, or the smooth one that a stored spec has in its place."""
    if isinstance(given, dict) and given.keys() == {"formula", "profile"}:
        formula = restored(given["formula"], scope.dim, scope.device)
        return _smooth(formula, box, Profile(**given["profile"]), key)
    formula = scope.formula(given, f"{key}.inside")
    tree = formula.inlined()
    if not tree.names <= {"x", *scope.constants} or not tree.ops.isdisjoint(PARTIALS):
        raise InputError(f"{key}.inside: write it without derivatives and Python callables.")
    formula(box.center[None])
    return _logic(tree, box, scope, key)


def _logic(tree: Node, box: Box, scope: Scope, key: str) -> Built:
    if tree.op in ("and", "or"):
        return _joined([_logic(arg, box, scope, key) for arg in tree.args], tree.op == "and")
    if tree.op not in ORDERS or "x" not in tree.names:
        raise InputError(
            f"{key}.inside: give an inequality in x, such as dot(x, x) < 1, or several that are "
            "joined by `and` or `or`."
        )
    positive = without_root(*(tree.args if tree.op in (">", ">=") else tree.args[::-1]))
    parts = entries(positive, scope, MAX_PIECES) or [positive]
    return _joined([_pieces(Formula(p, scope, f"{key}.inside"), box, key) for p in parts], True)


def _pieces(formula: Formula, box: Box, key: str) -> Built:
    """With abs, min or max it has to hold where all of its branches do, or where any does."""
    scope, x = formula.scope, box.sample(4096, Random(box.low.device, "pieces"))
    found = [Formula(own, scope, formula.key) for own in branches(formula.tree, scope, MAX_PIECES)]
    each, whole = torch.stack([own.scalar(x) for own in found]), formula.scalar(x)
    everywhere = each.amin(0).allclose(whole, equal_nan=True)
    jumps = not formula.ops.isdisjoint(["sign", "floor", *COMPARISONS])
    if jumps or not (everywhere or each.amax(0).allclose(whole, equal_nan=True)):
        raise InputError(
            f"{key}.inside: its sides have jumps or kinks. Join smooth inequalities by `and` or "
            "`or`."
        )
    profiles = [Profile.measure(own.scalar, box, _is_rough(own.tree)) for own in found]
    if min(profile.height for profile in profiles) <= 0:
        raise InputError(
            f"{key}: the level set is empty, as `inside` holds nowhere between `low` and `high`. "
            "Check the inequality's direction and the box."
        )
    built = [_smooth(own, box, profile, key) for own, profile in zip(found, profiles, strict=True)]
    return _joined(built, everywhere)


def _is_rough(tree: Node) -> bool:
    def singular() -> Iterator[bool]:
        for node in (node for node in tree.walk() if "x" in node.names):
            yield node.op in SINGULAR or (node.op == "/" and "x" in node.args[1].names)
            yield node.op == "^" and node.args[1].op == "number" and node.args[1].value % 1 != 0

    return any(singular())


def _smooth(formula: Formula, box: Box, profile: Profile, key: str) -> Built:
    inside = {"formula": stored(formula), "profile": vars(profile)}
    spec = {"shape": "level", "inside": inside, "low": box.low.tolist(), "high": box.high.tolist()}
    return Level(formula.scalar, box, profile, key), spec


def _joined(parts: list[Built], everywhere: bool) -> Built:
    if len(parts) == 1:
        return parts[0]
    shapes, specs = [shape for shape, _ in parts], [spec for _, spec in parts]
    shape = Intersection(shapes) if everywhere else Union(shapes, [])
    return shape, {"shape": "intersection" if everywhere else "union", "of": specs}


def check_levels(domain: Domain) -> None:
    """Refuse a level set that its box cuts off within the domain, where it would have no face."""
    for level in (shape for shape in domain.primitives if isinstance(shape, Level)):
        box, random = level.box, Random(domain.device, "leaves")
        face = torch.arange(max(512, 8 * domain.dim), device=domain.device) % (2 * domain.dim)
        x, normal = box.sample_faces(face, random), box.normal(box.low.expand(len(face), -1), face)
        low, high = (torch.where(normal != 0, x, end) for end in (box.low, box.high))
        x, normal = torch.cat([x, climb(level.function, x, low, high)]), normal.repeat(2, 1)
        within, beyond = (domain.inside(x + side * domain.probe * normal) for side in (-1, 1))
        for point in x[within != beyond][:1]:
            raise InputError(
                f"{level.key}: the level set leaves its box near {domain.coordinates.show(point)}. "
                "Widen `low` and `high`, or take its intersection with a box."
            )
