"""The names that formulas may use, and their evaluation on batches of points."""

import keyword
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor

from martnet_cli.base.coordinates import CoordinateNames
from martnet_cli.base.errors import InputError, suggest
from martnet_cli.formulas.callables import UserFunction
from martnet_cli.formulas.chain_rule import RANKS, expand
from martnet_cli.formulas.functions import ELEMENTWISE, OPERATIONS, REDUCTIONS, aligned, whole
from martnet_cli.formulas.interpolation import fault_of
from martnet_cli.formulas.monomials import factor_table, monomials
from martnet_cli.formulas.notation import Notation
from martnet_cli.formulas.syntax import EXTREMA, PARTIALS, Node, parse, parse_equality
from martnet_cli.jets.autograd import divergence, jacobian, opaque
from martnet_cli.jets.jet import Jet

RESERVED = ("x", "d", "pi", "u", "lam", "n")
_RESTRICTED = ("sqrt", "log", "log10", "log1p", "asin", "acos", "atanh", "exp", "^", "/", "norm")
"""Operations whose value or slope is not finite everywhere."""
_ENTRYWISE = {*ELEMENTWISE, "name", "number", "+", "neg", "*", "/", "^"}
_COORDINATES = {"y": 1, "z": 2}
_PLACES = {
    "u": "the equation and the boundary conditions",
    "n": "boundary conditions",
    "dn(u)": "boundary conditions",
    "lam": "the equation",
    "grad(u)": "the equation (a boundary condition uses dn(u))",
    "laplace(u)": "the equation",
    "dt(u)": "the equation of a problem with `time`",
    "hessian(u)": "the equation",
}


class Scope:
    """A problem's parameters: constants, formulas in x, and Python callables."""

    def __init__(
        self,
        dim: int,
        device: torch.device,
        parameters: Mapping[str, Any],
        timed: bool = False,
        coordinates: CoordinateNames | None = None,
        controls: Iterable[str] = (),
        dtype: torch.dtype = torch.float64,
        withheld: Iterable[str] = (),
    ) -> None:
        """If it is `timed`, formulas may use t, and points may have it as a last column. They may
        not use the parameters that are `withheld`, nor any that are made of those."""
        self.dim, self.device, self.dtype = dim, device, dtype
        self.time: float | None = 0.0 if timed else None
        """The t of points that have none."""
        self.coordinates = coordinates or CoordinateNames(dim)
        self.withheld, self.of_shapes = set(withheld), self
        """The second is that of the domain's shape, which knows nothing of a family's ranges."""
        self.constants = {"d": self.tensor(self.coordinates.moving), "pi": self.tensor(math.pi)}
        self.fields: dict[str, Formula | UserFunction] = {}
        self.controls: dict[str, Formula] = {}
        """The value that each has in a call that gives it none."""
        self._steered = {word: Node("name", value=word) for word in controls}
        """The trees of the controls, and of the parameters that use them."""
        self.typed: list[tuple[str, Node]] = []
        """The key and the tree of each formula so far, with its derivatives as typed."""
        self._notation = Notation(self.coordinates, timed)
        for word, given in parameters.items():
            self._define(unicodedata.normalize("NFKC", str(word)), given)

    def tensor(self, value: Any) -> Tensor:
        return torch.tensor(value, dtype=self.dtype, device=self.device)[None]

    def formula(self, given: object, key: str, allowed: Iterable[str] = ("x",)) -> "Formula":
        return Formula(self.tree(given, key), self, key, allowed)

    def tree(self, given: object, key: str) -> Node:
        return self.without_controls(self._parsed(given, key), key)

    def equality(self, text: object, key: str) -> Node:
        """`left = right` as left - right."""
        return self._understood(parse_equality(text, key), key)

    def without_controls(self, tree: Node, key: str) -> Node:
        for word in sorted(tree.names.intersection(self._steered)):
            raise InputError(f"{key}: the control {word} may stand only in the equation.")
        for word in sorted(tree.ops.intersection(EXTREMA)):
            raise InputError(
                f"{key}: {word}(...) may stand only in the equation of a problem with `controls`. "
                "For the extreme of an array, use max or min."
            )
        return tree

    def _parsed(self, given: object, key: str) -> Node:
        if isinstance(given, list | tuple) and given:
            return Node("list", tuple(self._parsed(item, key) for item in given))
        return self._understood(parse(given, key), key)

    def _understood(self, tree: Node, key: str) -> Node:
        tree = self._notation.in_x(tree, {*self.constants, *self.fields, *self._steered}, key)
        if not tree.names.isdisjoint(self._steered):
            tree = tree.with_names(self._steered)
        for node in (own for own in tree.walk() if own.op == "interp"):
            knots, values = (Formula(own, self, key) for own in node.args[1:])
            if knots.varies or values.varies:
                raise InputError(f"{key}: the knots and the values of interp must be constant.")
            if fault := fault_of(_finite(knots(), key)[0], _finite(values(), key)[0]):
                raise InputError(f"{key}: interp {fault}.")
        self.typed.append((key, tree))
        return expand(tree, key)

    def constant(self, given: object, key: str) -> Tensor:
        """A number, a constant formula or a list of them, without the axis of points."""
        formula = self.formula(given, key)
        if formula.varies:
            ranged = " or on a parameter with a range" * bool(self.coordinates.ranges)
            raise InputError(f"{key}: it must be constant, and '{given}' depends on x{ranged}.")
        return _finite(formula(), key)[0]

    def _define(self, name: str, given: Any) -> None:
        key = f"parameters.{name}"
        if name == "t" and self.time is not None:
            raise InputError(
                f"{key}: in a problem with `time`, t is the time. Choose another name."
            )
        if name in RESERVED or not name.isidentifier() or keyword.iskeyword(name):
            raise InputError(
                f"{key}: choose another name. It must be a word of letters, digits and _, and "
                f"none of {', '.join(RESERVED)} or Python's keywords."
            )
        if callable(given):
            self.fields[name] = UserFunction(given, name, self.coordinates.moving)
        elif _is_numeric(given):
            try:
                self.constants[name] = _finite(self.tensor(given), key)
            except InputError:
                raise
            except (ValueError, TypeError, OverflowError):
                raise InputError(f"{key}: give every row the same length.") from None
        elif not (tree := self._parsed(given, key)).names.isdisjoint(self.withheld):
            self.withheld.add(name)
        elif not tree.names.isdisjoint(self._steered):
            self._steered[name] = tree
        elif (formula := Formula(self.without_controls(tree, key), self, key)).varies:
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
        known = [*allowed, *["t"] * (scope.time is not None), *scope.constants, *scope.fields]
        for name in sorted(tree.names.intersection(scope.withheld)):
            raise InputError(f"{key}: {name} has a range, and this has to be one for all of it.")
        for name in sorted(tree.names.difference(known, scope.controls)):
            raise InputError(f"{key}: {_unknown(name, known, scope.coordinates)}")
        self._controls = sorted(tree.names.intersection(scope.controls))
        used = [scope.fields[name] for name in tree.names if name in scope.fields]
        inner = [field for field in used if isinstance(field, Formula)]
        needed = tree.names.union(*(field.needs for field in inner))
        self.needs: list[str] = [name for name in scope.fields if name in needed]
        direct = _outside_partials(tree)
        direct = direct.union(
            *(own._eager for n in direct if isinstance(own := scope.fields.get(n), Formula))
        )
        self._eager: list[str] = [name for name in self.needs if name in direct]
        self.ops: frozenset[str] = tree.ops.union(*(field.ops for field in inner))
        is_plain = all(isinstance(scope.fields[name], Formula) for name in self.needs)
        self.takes_jets: bool = is_plain and self.ops.isdisjoint(PARTIALS) and not self._controls
        """Whether a jet can pass through its operations. If not, autograd stands in for them."""
        self.varies = not tree.names.issubset(scope.constants)
        self._folded: dict[Node, Tensor] = {}
        self._factors: dict[Node, Tensor | None] = {}
        self._indices: dict[Node, int] = {}
        self._parts: dict[Node, Tensor] | None = None
        uses = Counter(arg for node in tree.walk() for arg in node.args)
        self._reused = {node for node, count in uses.items() if count > 1}
        self._kept: dict[Node, Tensor] = {}
        """Their values, during one call."""
        self._inner: dict[Node, Formula] = {}
        self._branches: dict[Node, Formula] = {}

    def __call__(self, x: Tensor | None = None, values: Mapping[str, Tensor] = {}) -> Tensor:
        if isinstance(x, Jet) and not self.takes_jets:
            return opaque(lambda points: self(points, values), x)
        known = dict(values)
        if x is not None:
            if self.scope.time is not None and x.shape[1] > self.scope.dim:
                x, known["t"] = x[:, :-1], x[:, -1]
            elif self.scope.time is not None and "t" not in known:
                known["t"] = x.new_full([1], self.scope.time)
            known["x"] = x
            for name in (own for own in self._controls if own not in known):
                known[name] = self.scope.controls[name](x, known)
            for name in self._eager:
                field = self.scope.fields[name]
                known[name] = field._guarded(known) if isinstance(field, Formula) else field(x)
        return self._guarded(known)

    def sharing(self, x: Tensor | None, parts: dict[Node, Tensor]) -> Tensor:
        """Its value, where `parts` keeps that of each node for other formulas at the same
        points."""
        self._parts = parts
        try:
            return self(x)
        finally:
            self._parts = None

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
        """The tree with each parameter that is a formula in x written out, and usual controls."""
        written = {name: self.scope.controls[name].tree for name in self._controls}
        for name in self.needs:
            if isinstance(field := self.scope.fields[name], Formula):
                written[name] = field.tree.with_names(written)
        return self.tree.with_names(written)

    def _guarded(self, known: dict[str, Tensor]) -> Tensor:
        try:
            return self._value(self.tree, known)
        except InputError:
            raise
        except (ValueError, IndexError, RuntimeError) as error:
            reason, dim = str(error).splitlines()[0].rstrip("."), self.scope.coordinates.moving
            if "must match the size" in reason:
                sizes = [word.strip("()") for word in reason.split() if word.startswith("(")]
                reason = f"arrays of lengths {' and '.join(sizes)} do not fit together"
            raise InputError(f"{self.key}: {reason} (dim is {dim}).") from None
        finally:
            self._kept = {}

    def _value(self, node: Node, known: dict[str, Tensor]) -> Tensor:
        if node in self._folded:
            return self._folded[node]
        if self._parts is not None and node in self._parts:
            return self._parts[node]
        if node in self._kept:
            return self._kept[node]
        if node.op == "name":
            return known[node.value] if node.value in known else self.scope.constants[node.value]
        if node.op == "number":
            result = self.scope.tensor(node.value)
        elif node.op == "index":
            result = self._index(node, known)
        elif node.op in PARTIALS:
            result = self._partial(node, known)
        elif node.op == "where":
            test = self._value(node.args[0], known)
            yes = self._branch(node.args[1], test != 0, known)
            result = OPERATIONS["where"](test, yes, self._branch(node.args[2], test == 0, known))
        elif (products := self._monomials(node, known)) is not None:
            result = products
        elif node.op in REDUCTIONS and len(node.args) == 2:
            result = OPERATIONS[node.op](
                self._value(node.args[0], known), self._whole(node.args[1])
            )
        elif node.op == "^" and node.args[1].op == "number":
            result = self._value(node.args[0], known) ** node.args[1].value
        else:
            result = OPERATIONS[node.op](*[self._value(arg, known) for arg in node.args])
        if self._is_constant(node):
            self._folded[node] = result
        elif self._parts is not None:
            self._parts[node] = result
        elif node in self._reused:
            self._kept[node] = result
        return result

    def _branch(self, node: Node, taken: Tensor, known: dict[str, Tensor]) -> Tensor:
        """Where it is not taken, a branch may have no value, or no slope as a root has none at 0,
        and autograd would give 0*nan. Then it is evaluated again, on variables that pass no
        gradient there."""
        plain = self._value(node, known)
        if isinstance(plain, Jet) or not plain.requires_grad:
            return plain
        is_used, is_regular = aligned(taken, plain.isfinite() & (plain != 0))
        if (is_used | is_regular).all():
            return plain
        if node not in self._branches:
            self._branches[node] = Formula(node, self.scope, self.key, known)
        branch = self._branches[node]
        if branch.ops.isdisjoint(_RESTRICTED) or (taken.ndim > 1 and branch.ops - _ENTRYWISE):
            return plain
        used = {name: value for name, value in known.items() if name not in self.scope.fields}
        for name, value in used.items():
            if value.requires_grad and (taken.ndim == 1 or taken.shape == value.shape):
                mask = taken.reshape(*taken.shape, *[1] * (value.ndim - taken.ndim))
                used[name] = torch.where(mask, value, value.detach())
        return branch(used.get("x"), used)

    def _monomials(self, node: Node, known: dict[str, Tensor]) -> Tensor | None:
        if node.op != "prod" or len(node.args) != 2 or node.args[0].op != "^":
            return None
        base, powers = node.args[0].args
        if node not in self._factors:
            fits = self._is_constant(powers) and self._whole(node.args[1]) in (1, -1)
            self._factors[node] = factor_table(self._value(powers, {})[0]) if fits else None
        if (factors := self._factors[node]) is None:
            return None
        x = self._value(base, known)
        return monomials(x, factors) if x.shape[1:] == self._value(powers, {}).shape[2:] else None

    def _is_constant(self, node: Node) -> bool:
        return self.scope.constants.keys() >= node.names

    def _partial(self, node: Node, known: dict[str, Tensor]) -> Tensor:
        """The argument is evaluated again, on a copy of the variable that nothing else uses."""
        scope, tree = self.scope, node.args[0]
        if node not in self._inner:
            self._inner[node] = Formula(tree, scope, self.key, [*known, node.value])
        values = {name: value for name, value in known.items() if name not in scope.fields}
        keep_graph = torch.is_grad_enabled() and any(v.requires_grad for v in values.values())
        variable = node.value or node.args[1].value
        if node.value:
            count = 1 if self._is_constant(node) else len(known["x"])
            sizes = [scope.dim] * RANKS[variable.partition("#")[0]]
            values[variable] = scope.constants["d"].new_zeros(count, *sizes)
        with torch.enable_grad():
            tracked = values[variable] = values[variable].clone().requires_grad_()
            value = self._inner[node](values.get("x"), values)
            found = (jacobian if node.op == "partial" else divergence)(value, tracked, keep_graph)
        return found if keep_graph and not self._is_constant(node) else found.detach()

    def _whole(self, node: Node) -> int:
        """Kept from the first call, since an export cannot read numbers out of tensors."""
        if not self._is_constant(node):
            raise IndexError("an index or an axis may not depend on x")
        if node not in self._indices:
            self._indices[node] = whole(self._value(node, {}))
        return self._indices[node]

    def _index(self, node: Node, known: dict[str, Tensor]) -> Tensor:
        result, axis = self._value(node.args[0], known), 1
        for part in node.args[1:]:
            if axis >= result.ndim:
                raise IndexError("there are more indices than the array has axes")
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


def _outside_partials(tree: Node) -> frozenset[str]:
    """The names that are used other than within a derivative, which evaluates its own."""
    if tree.ops.isdisjoint(PARTIALS):
        return tree.names
    return tree.rewritten(lambda node: Node("none") if node.op in PARTIALS else node).names


def stored(formula: Formula) -> dict[str, Any]:
    """A formula in x and constants as plain data."""
    tree = formula.inlined()
    return {"nodes": stored_nodes(tree), "constants": stored_constants(formula.scope, [tree])}


def stored_nodes(tree: Node) -> list[Any]:
    """Each node names its arguments by their places in the list, and the root comes last."""
    places = {node: index for index, node in enumerate(tree.walk())}
    return [[node.op, [places[arg] for arg in node.args], node.value] for node in places]


def stored_constants(scope: Scope, trees: Iterable[Node]) -> dict[str, Any]:
    """Those that the trees use, as plain data."""
    used = frozenset().union(*(tree.names for tree in trees)).intersection(scope.constants)
    return {name: scope.constants[name][0].tolist() for name in sorted(used.difference(RESERVED))}


def restored_tree(data: list[Any]) -> Node:
    nodes: list[Node] = []
    for op, places, value in data:
        nodes.append(Node(op, tuple(nodes[place] for place in places), value))
    return nodes[-1]


def restored(data: dict[str, Any], dim: int, device: torch.device) -> Formula:
    scope = Scope(dim, device, data["constants"])
    return Formula(restored_tree(data["nodes"]), scope, "a stored formula")


def _unknown(name: str, known: list[str], coordinates: CoordinateNames) -> str:
    dim, known = coordinates.moving, [*coordinates.named, *known]
    if name in _PLACES:
        return f"{name} may stand only in {_PLACES[name]}."
    if name.startswith("u_"):
        return (
            f"unknown name '{name}'. Letters after u_ are t and the `coordinates` of size 1. Along "
            "a block q, write grad(u, q) or diff(u, q[0])."
        )
    if coordinates.sizes:
        for label in (own for own in coordinates.labels if re.sub(r"\W", "", own) == name):
            return f"unknown name '{name}'. In a formula, write {label}."
        return f"unknown name '{name}'. {suggest(name, known)}"
    if name in _COORDINATES or (name[0] == "x" and name[1:].lstrip("_").isdecimal()):
        index = _COORDINATES.get(name) or int(name[1:].lstrip("_"))
        advice = f"use x[{index}]." if index < dim else f"the last is x[{dim - 1}]."
        return f"unknown name '{name}'. x is the vector of coordinates, from x[0]: {advice}"
    hint = "Write exp(1)." if name == "e" else suggest(name, known)
    return f"unknown name '{name}' (a parameter must be defined before its use). {hint}"
