"""Boundary conditions: which entry governs a point, and what it asks for there."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from martnet_cli.base.errors import InputError, check_keys, suggest
from martnet_cli.formulas.algebra import NotLinearError, factor_of, split
from martnet_cli.formulas.chain_rule import expand
from martnet_cli.formulas.formula import Formula, Scope
from martnet_cli.formulas.operator import differentiate
from martnet_cli.formulas.syntax import parse_equality, total
from martnet_cli.geometry.domain import BoundaryPoints, Domain
from martnet_cli.geometry.shape import Primitive, Shape


@dataclass(frozen=True)
class Conditions:
    """u = value where `fixed`, and dn(u) + rate*u = value elsewhere."""

    fixed: Tensor
    rate: Tensor
    value: Tensor

    def __getitem__(self, rows: Tensor | slice) -> "Conditions":
        return Conditions(self.fixed[rows], self.rate[rows], self.value[rows])

    def misfit(self, u: Tensor, slope: Tensor) -> Tensor:
        return torch.where(self.fixed, u, slope + self.rate * u) - self.value


class Entry:
    def __init__(self, given: Any, key: str, scope: Scope, domain: Domain) -> None:
        if not isinstance(given, dict):
            given = {"condition": given}
        check_keys(given, ["condition", "part", "where"], key)
        self.key, self.text, self.dim = key, given.get("condition"), scope.dim
        self.label = ", ".join(f"{k} {given[k]}" for k in ("part", "where") if k in given)
        try:
            tree = expand(parse_equality(self.text, key), key)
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
            for name in given["part"] if isinstance(given["part"], list) else [given["part"]]:
                if str(name) not in parts:
                    raise InputError(f"{key}.part: there is no '{name}'. {suggest(name, parts)}")
                self.faces[parts[str(name)]] = True

    @property
    def formulas(self) -> list[Formula]:
        return [own for own in (self.where, self.rest, self.of_u, self.of_slope) if own]

    def selects(self, points: BoundaryPoints) -> Tensor:
        chosen = self.faces[points.face]
        if self.where is None:
            return chosen
        return chosen & (self.where.scalar(points.x, {"n": points.normal[:, : self.dim]}) != 0)


def part_faces(domain: Domain) -> dict[str, list[int]]:
    """The faces that each name selects.

    `x0_low` is that face of every box that is not cut out, or of every box if all are, and so
    for the other shapes' faces. `hole.x0_low` is that face of the boxes in the shape named `hole`.
    """

    def named(prefix: str, shapes: list[Shape]) -> dict[str, list[int]]:
        found: dict[str, list[int]] = {}
        for own in (s for s in shapes if isinstance(s, Primitive) and len(s.face_names) > 1):
            for name, face in zip(own.face_names, domain.faces_of(own), strict=True):
                found.setdefault(prefix + name, []).append(face)
        return found

    everything = domain.shape.walk()
    cuts = [cut for shape in everything for cut, sign in shape.clauses() if sign < 0]
    holes = [inner for cut in cuts for inner in cut.walk()]
    parts = named("", everything) | named("", [shape for shape in everything if shape not in holes])
    for shape in (shape for shape in everything if shape.name):
        own = {f"{shape.name}": domain.faces_of(shape)} | named(f"{shape.name}.", shape.walk())
        for name, faces in own.items():
            parts.setdefault(name, []).extend(faces)
    return parts


class Boundary:
    def __init__(self, given: Any, scope: Scope, domain: Domain) -> None:
        if not domain.bounded and given is not None:
            raise InputError(f"boundary: a {domain.kind} domain has none. Remove this key.")
        if domain.bounded and not given:
            raise InputError("boundary: it has no condition. Add one, such as `boundary: u = 0`.")
        if isinstance(given, list):
            keyed = [(entry, f"boundary[{i}]") for i, entry in enumerate(given)]
        else:
            keyed = [(given, "boundary")] if domain.bounded else []
        self.entries = [Entry(entry, key, scope, domain) for entry, key in keyed]
        self.reflects = any(entry.has_slope for entry in self.entries)
        self.may_absorb = torch.zeros(domain.face_count, dtype=torch.bool, device=domain.device)
        """The faces on which some entry might fix u."""
        for entry in self.entries:
            if entry.of_slope.varies or not entry.of_slope().any():
                self.may_absorb |= entry.faces
        self.manufactured: Formula | None = None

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

    def at(self, points: BoundaryPoints) -> Conditions:
        of_u, of_slope, rest = self._evaluate(points, ["of_u", "of_slope", "rest"])
        fixed = of_slope == 0
        leading = torch.where(fixed, of_u, of_slope)
        conditions = Conditions(fixed, of_u / leading, -rest / leading)
        if self.manufactured is None:
            return conditions
        u = self.manufactured.scalar(points.x)
        slope = (differentiate(self.manufactured.scalar, points.x)[1] * points.normal).sum(1)
        return Conditions(
            fixed, conditions.rate, torch.where(fixed, u, slope + conditions.rate * u)
        )

    def _evaluate(self, points: BoundaryPoints, formulas: list[str]) -> Tensor:
        chosen = self.select(points)
        values = points.x.new_zeros(len(formulas), len(chosen))
        for index, entry in enumerate(self.entries):
            rows = (chosen == index).nonzero()[:, 0]
            if len(rows):
                own = points if len(rows) == len(chosen) else points[rows]
                for slot, name in enumerate(formulas):
                    values[slot, rows] = getattr(entry, name).scalar(
                        own.x, {"n": own.normal[:, : entry.dim]}
                    )
        return values
