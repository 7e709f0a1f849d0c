"""The names that formulas may use, and their evaluation on batches of points."""

import keyword
import math
import unicodedata
from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor

from martnet_cli.base.errors import InputError, suggest
from martnet_cli.problem.callables import UserFunction
from martnet_cli.problem.functions import OPERATIONS, whole
from martnet_cli.problem.syntax import SECOND_ORDER, Node, parse

RESERVED = ("x", "d", "pi", "u", "lam", "n")
_COORDINATES = {"y": 1, "z": 2}
_PLACES = {
    "u": "the equation and the boundary conditions",
    "n": "boundary conditions",
    "dn(u)": "boundary conditions",
    "lam": "the equation",
    "grad(u)": "the equation (a boundary condition uses dn(u))",
    "laplace(u)": "the equation",
    "hessian(u)": "the equation, as trace(A @ hessian(u))",
}


class Scope:
    """A problem's parameters: constants, formulas in x, and Python callables."""

    def __init__(self, dim: int, device: torch.device, parameters: Mapping[str, Any]) -> None:
        self.dim, self.device = dim, device
        self.constants = {"d": self.tensor(dim), "pi": self.tensor(math.pi)}
        self.fields: dict[str, Formula | UserFunction] = {}
        for name, given in parameters.items():
            self._define(unicodedata.normalize("NFKC", str(name)), given)

    def tensor(self, value: Any) -> Tensor:
        return torch.tensor(value, dtype=torch.float64, device=self.device)[None]

    def formula(self, given: object, key: str, allowed: Iterable[str] = ("x",)) -> "Formula":
        return Formula(self.tree(given, key), self, key, allowed)

    def tree(self, given: object, key: str) -> Node:
        if isinstance(given, list | tuple) and given:
            return Node("list", tuple(self.tree(item, key) for item in given))
        return parse(given, key)

    def constant(self, given: object, key: str) -> Tensor:
        """A number, a constant formula or a list of them, without the axis of points."""
        formula = self.formula(given, key)
        if formula.varies:
            raise InputError(f"{key}: it must be constant, and '{given}' depends on x.")
        return _finite(formula(), key)[0]

    def _define(self, name: str, given: Any) -> None:
        key = f"parameters.{name}"
        if name in RESERVED or not name.isidentifier() or keyword.iskeyword(name):
            raise InputError(
                f"{key}: choose another name. It must be a word of letters, digits and _, and "
                f"none of {', '.join(RESERVED)} or Python's keywords."
            )
        if callable(given):
            self.fields[name] = UserFunction(given, name)
        elif _is_numeric(given):
            try:
                self.constants[name] = _finite(self.tensor(given), key)
            except InputError:
                raise
            except (ValueError, TypeError, OverflowError):
                raise InputError(f"{key}: give every row the same length.") from None
        elif (formula := self.formula(given, key)).varies:
            self.fields[name] = formula
        else:
            self.constants[name] = _finite(formula(), key)


def _is_numeric(given: Any) -> bool:
    if isinstance(given, list):
        return bool(given) and all(_is_numeric(item) for item in given)
    return isinstance(given, int | float) and not isinstance(given, bool)


def _finite(value: Tensor, key: str) -> Tensor:
    if not value.isfinite().all():
        raise InputError(f"{key}: its value is not finite. Look for an overflow, 1/0 or nan.")
    return value


class Formula:
    """A tree bound to a scope. Call it with the points and any other names that it uses."""

    def __init__(self, tree: Node, scope: Scope, key: str, allowed: Iterable[str] = ("x",)) -> None:
        self.tree, self.scope, self.key = tree, scope, key
        known = [*allowed, *scope.constants, *scope.fields]
        for name in sorted(tree.names.difference(known)):
            raise InputError(f"{key}: {_unknown(name, known)}")
        for name in tree.ops.intersection(SECOND_ORDER):
            raise InputError(
                f"{key}: {name} may stand only in the equation, as div(k*grad(u)) or "
                "trace(A @ hessian(u))."
            )
        used = [scope.fields[name] for name in tree.names if name in scope.fields]
        inner = [field for field in used if isinstance(field, Formula)]
        needed = tree.names.union(*(field.needs for field in inner))
        self.needs: list[str] = [name for name in scope.fields if name in needed]
        self.ops: frozenset[str] = tree.ops.union(*(field.ops for field in inner))
        self.varies = not tree.names.issubset(scope.constants)
        self._folded: dict[Node, Tensor] = {}
        self._indices: dict[Node, int] = {}

    def __call__(self, x: Tensor | None = None, values: Mapping[str, Tensor] = {}) -> Tensor:
        known = dict(values)
        if x is not None:
            known["x"] = x
            for name in self.needs:
                field = self.scope.fields[name]
                known[name] = field._guarded(known) if isinstance(field, Formula) else field(x)
        return self._guarded(known)

    def scalar(self, x: Tensor, values: Mapping[str, Tensor] = {}) -> Tensor:
        """One number for each point."""
        result = self(x, values)
        if result.shape[1:].numel() != 1:
            raise InputError(
                f"{self.key}: it gives an array of shape {tuple(result.shape[1:])} at each point, "
                "where one number is needed. x is a vector: use x[0], sum(...) or dot(...)."
            )
        return result.reshape(result.shape[0]).expand(x.shape[0])

    def inlined(self) -> Node:
        """The tree with each parameter that is a formula in x written out."""
        written: dict[str, Node] = {}

        def write_out(tree: Node) -> Node:
            made: dict[Node, Node] = {}
            for node in tree.walk():
                same = Node(node.op, tuple(made[arg] for arg in node.args), node.value)
                made[node] = written.get(node.value, same) if node.op == "name" else same
            return made[tree]

        for name in self.needs:
            if isinstance(field := self.scope.fields[name], Formula):
                written[name] = write_out(field.tree)
        return write_out(self.tree)

    def _guarded(self, known: dict[str, Tensor]) -> Tensor:
        try:
            return self._value(self.tree, known)
        except (ValueError, IndexError, RuntimeError) as error:
            reason = str(error).splitlines()[0].rstrip(".")
            if "must match the size" in reason:
                sizes = [word.strip("()") for word in reason.split() if word.startswith("(")]
                reason = f"arrays of lengths {' and '.join(sizes)} do not fit together"
            raise InputError(f"{self.key}: {reason} (dim is {self.scope.dim}).") from None

    def _value(self, node: Node, known: dict[str, Tensor]) -> Tensor:
        if node in self._folded:
            return self._folded[node]
        if node.op == "name":
            return known[node.value] if node.value in known else self.scope.constants[node.value]
        if node.op == "number":
            result = self.scope.tensor(node.value)
        elif node.op == "index":
            result = self._index(node, known)
        elif node.op == "^" and node.args[1].op == "number":
            result = self._value(node.args[0], known) ** node.args[1].value
        else:
            result = OPERATIONS[node.op](*[self._value(arg, known) for arg in node.args])
        if node.names.isdisjoint(known):
            self._folded[node] = result
        return result

    def _whole(self, node: Node) -> int:
        """Kept from the first call, since an export cannot read numbers out of tensors."""
        if node not in self._indices:
            self._indices[node] = whole(self._value(node, {}))
        return self._indices[node]

    def _index(self, node: Node, known: dict[str, Tensor]) -> Tensor:
        result, axis = self._value(node.args[0], known), 1
        for part in node.args[1:]:
            if axis >= result.ndim:
                raise IndexError("there are more indices than the array has axes")
            if not part.names.isdisjoint(known):
                raise IndexError("an index may not depend on x")
            size = result.shape[axis]
            if part.op == "slice":
                ends = [None if a.op == "none" else self._whole(a) for a in part.args]
                rows = torch.arange(0, device=result.device).new_tensor(range(size)[slice(*ends)])
                result, axis = result.index_select(axis, rows), axis + 1
            elif -size <= (position := self._whole(part)) < size:
                result = result.select(axis, position)
            else:
                raise IndexError(f"index {position} is out of range: they run from 0 to {size - 1}")
        return result


def stored(formula: Formula) -> dict[str, Any]:
    """A formula in x and constants as plain data. A node names its arguments by their places."""
    nodes = formula.inlined().walk()
    places, constants = {node: index for index, node in enumerate(nodes)}, formula.scope.constants
    names = sorted(nodes[-1].names.intersection(constants).difference(RESERVED))
    return {
        "nodes": [[node.op, [places[arg] for arg in node.args], node.value] for node in nodes],
        "constants": {name: constants[name][0].tolist() for name in names},
    }


def restored(data: dict[str, Any], dim: int, device: torch.device) -> Formula:
    nodes: list[Node] = []
    for op, places, value in data["nodes"]:
        nodes.append(Node(op, tuple(nodes[place] for place in places), value))
    return Formula(nodes[-1], Scope(dim, device, data["constants"]), "a stored formula")


def _unknown(name: str, known: list[str]) -> str:
    if name in _PLACES:
        return f"{name} may stand only in {_PLACES[name]}."
    if name in _COORDINATES or (name[0] == "x" and name[1:].lstrip("_").isdigit()):
        index = _COORDINATES.get(name) or name[1:].lstrip("_")
        return f"unknown name '{name}'. x is the vector of coordinates, from x[0]: use x[{index}]."
    hint = "Write exp(1)." if name == "e" else suggest(name, known)
    return f"unknown name '{name}' (a parameter must be defined before its use). {hint}"
