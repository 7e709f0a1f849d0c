"""What is written as on paper, such as S, u_Sv and diff(f, S), rewritten in x and its derivatives.

Nothing after this knows of named coordinates. In a family, a parameter with a range becomes entries
of x too, and the user's x, n and derivatives are cut down to the coordinates before those.
"""

from collections.abc import Container

from martnet_cli.base.coordinates import CoordinateNames
from martnet_cli.base.errors import InputError, suggest
from martnet_cli.formulas.chain_rule import GRADIENT, HESSIAN, X, expand, time_derivative
from martnet_cli.formulas.syntax import Node, name, number, product

_OF_A_BLOCK = ("grad", "div", "laplace", "hessian")
_NONE = Node("none")
_RANKS = {"x": 1, "n": 1, "grad(u)": 1, "hessian(u)": 2}
"""The axes of each name that has one entry for each coordinate."""
TIME = -1
"""It stands for t among the axes of a derivative."""


def entry(array: Node, *axes: int) -> Node:
    return Node("index", (array, *(number(float(axis)) for axis in axes)))


def _span(axes: range) -> Node:
    return Node("slice", (number(float(axes.start)), number(float(axes.stop)), _NONE))


class Notation:
    def __init__(self, coordinates: CoordinateNames, timed: bool) -> None:
        self.coordinates = coordinates
        self.scalars = {
            word: coordinates.blocks[word].start
            for word, size in coordinates.sizes.items()
            if size == 1
        }
        """The axis of each name that u has a derivative for."""
        self.moving = range(coordinates.moving)
        if timed or "t" not in self.scalars:
            self.scalars["t"] = TIME

    def in_x(self, tree: Node, taken: Container[str], key: str) -> Node:
        """Names that are `taken` by parameters keep their meaning."""
        made: dict[Node, Node] = {}
        for node in tree.walk():
            args = tuple(made[arg] for arg in node.args)
            if node.op == "name" and node.value not in taken:
                made[node] = self._named(node, key)
            elif node.op == "diff":
                made[node] = self._along(args[0], [self._axis(a, key) for a in node.args[1:]], key)
            elif node.op in _OF_A_BLOCK and len(args) == 2:
                made[node] = self._of_block(node.op, args[0], self._block(node, key))
            elif self.coordinates.ranges and node.op in _OF_A_BLOCK:
                made[node] = self._of_span(node.op, args[0], self.moving)
            elif self.coordinates.ranges and self._is_plain_entry(node):
                made[node] = node
            else:
                made[node] = Node(node.op, args, node.value)
        return made[tree]

    def _is_plain_entry(self, node: Node) -> bool:
        """Such as x[0] or hessian(u)[0, 1], which are the same in a family."""
        if node.op != "index" or node.args[0].op != "name":
            return False
        word, places = node.args[0].value, node.args[1:]
        is_whole = word not in self.coordinates.named and len(places) == _RANKS.get(word)
        return is_whole and all(own.op == "number" and own.value in self.moving for own in places)

    def _named(self, node: Node, key: str) -> Node:
        word = node.value
        if word in self.coordinates.named:
            axes = self.coordinates.blocks[word]
            return entry(X, axes.start) if len(axes) == 1 else Node("index", (X, _span(axes)))
        if self.coordinates.ranges and word in _RANKS:
            return Node("index", (node, *[_span(self.moving)] * _RANKS[word]))
        if self.coordinates.ranges and word == "laplace(u)":
            return self._of_span("laplace", name("u"), self.moving)
        if not word.startswith("u_"):
            return node
        readings = self._readings(word[2:])
        if len(readings) > 1:
            options = " or ".join(f"diff(u, {', '.join(own)})" for own in readings[:2])
            raise InputError(f"{key}: {word} can be read in two ways. Write {options}.")
        if not readings:
            return node
        return self._along(name("u"), [self.scalars[own] for own in readings[0]], key)

    def _readings(self, letters: str, most: int = 4) -> list[list[str]]:
        """The ways to spell them with so many names at `most`."""
        if not letters:
            return [[]] * (most < 4)
        firsts = [word for word in self.scalars if most and letters.startswith(word)]
        return [
            [word, *rest]
            for word in firsts
            for rest in self._readings(letters[len(word) :], most - 1)
        ]

    def _axis(self, node: Node, key: str) -> int:
        """That of S, of q[1] or of t."""
        if node.op == "name" and node.value in self.scalars:
            return self.scalars[node.value]
        if node.op == "index" and [arg.op for arg in node.args] == ["name", "number"]:
            axes, index = self._blocks().get(node.args[0].value, ()), node.args[1].value
            if index in range(len(axes)):
                return axes[int(index)]
        choices = ", ".join(self.coordinates.own.labels[:6])
        raise InputError(f"{key}: diff is taken along single coordinates, such as {choices}.")

    def _blocks(self) -> dict[str, range]:
        return {"x": self.moving} | self.coordinates.own.blocks

    def _block(self, call: Node, key: str) -> range:
        word, blocks = call.args[1].value, self._blocks()
        if word not in blocks:
            raise InputError(
                f"{key}: the second argument of {call.op} is a name from `coordinates`. "
                f"{suggest(word, blocks)}"
            )
        return blocks[word]

    def _units(self, chosen: Node) -> Node:
        """Those columns of the identity, which is not built whole."""
        last = number(self.coordinates.dim - 1.0)
        counted = Node("linspace", (number(0.0), last, number(float(self.coordinates.dim))))
        counted = Node("floor", (Node("+", (counted, number(0.5))),))
        picked = Node("index", (counted, chosen))
        if chosen.op == "slice":
            counted = Node("outer", (counted, Node("==", (picked, picked))))
        return Node("==", (counted, picked))

    def _along(self, tree: Node, axes: list[int], key: str) -> Node:
        """The derivative along each of the axes in turn. That of a flux is kept as a `div`."""
        if tree.value == "u" and TIME not in axes and len(axes) <= 2:
            return entry((GRADIENT, HESSIAN)[len(axes) - 1], *axes)
        for axis in axes:
            tree, unit = expand(tree, key), self._units(number(float(axis)))
            if axis == TIME:
                tree = time_derivative(tree, key)
            elif "grad(u)" in tree.names:
                tree = Node("div", (product(tree, unit),))
            else:
                tree = Node("dot", (Node("grad", (tree,)), unit))
        return tree

    def _of_block(self, op: str, tree: Node, axes: range) -> Node:
        """A block of size 1 is a number, and so is each derivative along it."""
        if len(axes) == 1:
            return self._along(tree, [axes.start] * (1 + (op in ("laplace", "hessian"))), op)
        return self._of_span(op, tree, axes)

    def _of_span(self, op: str, tree: Node, axes: range) -> Node:
        span, is_u = _span(axes), tree.value == "u"
        if op == "div":
            return Node("div", (Node("@", (self._units(span), tree)),))
        if op == "grad":
            if is_u:
                return Node("index", (GRADIENT, span))
            return Node("@", (Node("grad", (tree,)), self._units(span)))
        block = Node("index", (HESSIAN if is_u else Node("hessian", (tree,)), span, span))
        return block if op == "hessian" else Node("trace", (block,))
