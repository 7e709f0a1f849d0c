"""Boundary conditions: which entry governs a point, and what it asks for there."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import torch
from torch import Tensor

from martnet_cli.base.errors import InputError, check_keys, suggest
from martnet_cli.formulas.algebra import NotLinearError, factor_of, split
from martnet_cli.formulas.formula import Formula, Scope
from martnet_cli.formulas.syntax import Node, product, total
from martnet_cli.geometry.box import Box, Outdoors
from martnet_cli.geometry.domain import BoundaryPoints, Domain
from martnet_cli.geometry.shape import Primitive, Shape
from martnet_cli.jets.autograd import differentiate

NORMAL, SLOPE = (Node("name", value=word) for word in ("n", "dn(u)"))


@dataclass(frozen=True)
class BoundaryData:
    """u = value where `fixed`, and dn(u) + rate*u = value elsewhere."""

    fixed: Tensor
    rate: Tensor
    value: Tensor

    def __getitem__(self, rows: Tensor | slice) -> "BoundaryData":
        return BoundaryData(self.fixed[rows], self.rate[rows], self.value[rows])

    def on_contact(self, local_time: Tensor) -> tuple[Tensor, Tensor]:
        """What a step that touched is paid, and the share of its discount that it keeps."""
        paid = self.value * torch.where(self.fixed, local_time == 0, local_time)
        return paid, torch.where(self.fixed, 1, (-self.rate * local_time).exp())

    def misfit(self, u: Tensor, slope: Tensor) -> Tensor:
        return torch.where(self.fixed, u, slope + self.rate * u) - self.value


class Entry:
    def __init__(self, given: Any, key: str, scope: Scope, domain: Domain) -> None:
        if not isinstance(given, dict):
            given = {"condition": given}
        check_keys(given, ["condition", "part", "where"], key)
        self.key, self.text, self.dim = key, given.get("condition"), scope.dim
        self.label = ", ".join(f"{k} {given[k]}" for k in ("part", "where") if k in given)
        self.axes: set[int] = set()
        """Those along which it has derivatives. Its faces must lie across them."""
        try:
            tree = scope.without_controls(scope.equality(self.text, key), key)
            tree = tree.rewritten(self._as_normal_slope)
            pairs, rest = split(tree, {"u", "dn(u)"}, lambda node: node.op == "name")
        except NotLinearError:
            pairs, rest = [], []
        if not pairs:
            raise InputError(
                f"{key}: '{self.text}' must be linear in u and dn(u). Write it as u = g, "
                "dn(u) = g or dn(u) + c*u = g."
            )
        self.has_slope = any(atom.value == "dn(u)" for _, atom in pairs)
        self.of_u, self.of_slope, self.rest = (
            Formula(node, scope, key, ["x", "n"])
            for node in (factor_of(pairs, "u"), factor_of(pairs, "dn(u)"), total(rest))
        )
        self.where = None
        if "where" in given:
            self.where = scope.formula(given["where"], f"{key}.where", ["x", "n"])
        if scope.time is not None and any(
            "t" in f.inlined().names for f in (self.where, self.of_slope) if f
        ):
            raise InputError(
                f"{key}: a condition's data may depend on t, but not its kind or place."
            )
        self.faces = torch.full([domain.face_count], "part" not in given, device=domain.device)
        if "part" in given:
            parts = part_faces(domain)
            for part in given["part"] if isinstance(given["part"], list) else [given["part"]]:
                if str(part) not in parts:
                    raise InputError(f"{key}.part: there is no '{part}'. {suggest(part, parts)}")
                self.faces[parts[str(part)]] = True

    def _as_normal_slope(self, node: Node) -> Node:
        """u_S as n_S dn(u)."""
        if node.op != "index" or [arg.op for arg in node.args] != ["name", "number"]:
            return node
        if node.args[0].value != "grad(u)":
            return node
        self.axes.add(int(node.args[1].value))
        return product(Node("index", (NORMAL, node.args[1])), SLOPE)

    @property
    def formulas(self) -> list[Formula]:
        return [own for own in (self.where, self.rest, self.of_u, self.of_slope) if own]

    def selects(self, points: BoundaryPoints) -> Tensor:
        chosen = self.faces[points.face]
        if self.where is None:
            return chosen
        return chosen & (self.where.scalar(points.x, {"n": points.normal[:, : self.dim]}) != 0)


@lru_cache(maxsize=2)
def part_faces(domain: Domain) -> dict[str, list[int]]:
    """The faces that each name selects.

    `x0_low` is that face of every box that is not cut out, or of every box if all are, and so
    for the other shapes' faces. `hole.x0_low` is that face of the boxes in the shape named `hole`.
    """

    boxes = [f"{own}_{end}" for end in ("low", "high") for own in domain.coordinates.columns()]

    def named(prefix: str, shapes: list[Shape]) -> dict[str, list[int]]:
        """A name of the problem's own wins over a numbered one that is spelled the same."""
        found: dict[str, list[int]] = {}
        for own in (s for s in shapes if isinstance(s, Primitive) and len(s.face_names) > 1):
            faces = dict(zip(own.face_names, domain.faces_of(own), strict=True))
            if isinstance(own, Box):
                faces |= zip(boxes, domain.faces_of(own), strict=True)
            for name, face in faces.items():
                found.setdefault(prefix + name, []).append(face)
        return found

    everything = [shape for shape in domain.shape.walk() if not isinstance(shape, Outdoors)]
    cuts = [cut for shape in everything for cut, sign in shape.clauses() if sign < 0]
    holes = {inner for cut in cuts for inner in cut.walk()}
    parts = named("", everything) | named("", [shape for shape in everything if shape not in holes])
    for shape in (shape for shape in everything if shape.name):
        own = {f"{shape.name}": domain.faces_of(shape)} | named(f"{shape.name}.", shape.walk())
        for name, faces in own.items():
            parts.setdefault(name, []).extend(faces)
    return parts


def face_name(domain: Domain, face: int) -> str | None:
    """The name that selects the fewest others."""
    parts = part_faces(domain)
    names = [word for word, faces in parts.items() if face in faces]
    is_numbered = re.compile(r"(.*\.)?x\d+_(low|high)").fullmatch
    return min(names, key=lambda n: (len(parts[n]), bool(is_numbered(n)), len(n)), default=None)


def faces_named(domain: Domain, faces: list[int]) -> str:
    names = list(dict.fromkeys(filter(None, (face_name(domain, own) for own in faces[:64]))))
    return ", ".join(names[:8] + ["..."] * (len(names) > 8)) or "the boundary"


class Boundary:
    def __init__(self, given: Any, scope: Scope, domain: Domain) -> None:
        if not domain.has_faces and given is not None:
            raise InputError(f"boundary: a {domain.kind} domain has none. Remove this key.")
        if isinstance(given, list):
            keyed = [(entry, f"boundary[{i}]") for i, entry in enumerate(given)]
        else:
            keyed = [(given, "boundary")] if given else []
        self.entries = [Entry(entry, key, scope, domain) for entry, key in keyed]
        self.reflects = any(entry.has_slope for entry in self.entries)
        self.may_absorb = torch.zeros(domain.face_count, dtype=torch.bool, device=domain.device)
        """The faces on which some entry might fix u."""
        for entry in self.entries:
            if entry.of_slope.varies or not entry.of_slope().any():
                self.may_absorb |= entry.faces
        self.may_absorb &= ~domain.silent
        self.manufactured: Formula | None = None
        self.silent_points: Callable[[BoundaryPoints], Tensor] | None = None
        """Of faces that take a condition on a part only. They count as insulated, at no weight."""

    def select(self, points: BoundaryPoints, otherwise: int = 0) -> Tensor:
        """The first entry that matches each point.

        Once a problem is validated, only the lines between parts can be left to `otherwise`.
        """
        chosen = torch.full_like(points.face, otherwise)
        for index, entry in reversed(list(enumerate(self.entries))):
            chosen = torch.where(entry.selects(points), index, chosen)
        return chosen

    def absorbs(self, points: BoundaryPoints) -> Tensor:
        if not self.reflects:
            return torch.ones_like(points.face, dtype=torch.bool)
        return self._evaluate(points, ["of_slope"])[0] == 0

    def at(self, points: BoundaryPoints) -> BoundaryData:
        of_u, of_slope, rest = self._evaluate(points, ["of_u", "of_slope", "rest"])
        fixed = of_slope == 0
        leading = torch.where(fixed, of_u, of_slope)
        conditions = BoundaryData(fixed, of_u / leading, -rest / leading)
        if self.manufactured is None:
            return conditions
        u = self.manufactured.scalar(points.x)
        slope = (differentiate(self.manufactured.scalar, points.x)[1] * points.normal).sum(1)
        return BoundaryData(
            fixed, conditions.rate, torch.where(fixed, u, slope + conditions.rate * u)
        )

    def _evaluate(self, points: BoundaryPoints, formulas: list[str]) -> Tensor:
        chosen = self.select(points)
        values = points.x.new_zeros(len(formulas), len(chosen))
        for index in chosen.unique().tolist() if self.entries else []:
            entry, rows = self.entries[index], (chosen == index).nonzero()[:, 0]
            own = points if len(rows) == len(chosen) else points[rows]
            given = {"n": own.normal[:, : entry.dim]}
            for slot, name in enumerate(formulas):
                values[slot, rows] = getattr(entry, name).scalar(own.x, given)
        if self.silent_points:
            insulated = values.new_tensor([[own == "of_slope"] for own in formulas])
            values = torch.where(self.silent_points(points), insulated, values)
        return values
