"""The arguments of a formula's nonlinear steps, which a shaped model lets its networks move."""

from collections.abc import Callable

from martnet_cli.formulas.levels import ORDERS
from martnet_cli.formulas.syntax import Node
from martnet_cli.structure.shaping.draft import Draft

SMOOTH = ("exp", "expm1", "sin", "cos", "tanh", "atan", "erf", "erfc", "sigmoid", "softplus")
"""Steps that take any argument. That of a logarithm or a root could be moved out of its range."""
SHARP = ("abs", "sign", "min", "max", "clip", *ORDERS)
MAX_MOVED = 48
"""Entries of arguments, from the outermost inwards."""

Move = Callable[[str, Node, Node, int], Node]
"""From a step, its argument as given and with its own arguments moved, and its length (0 for one
number), to the moved argument."""


def with_arguments_moved(tree: Node, steps: tuple[str, ...], draft: Draft, move: Move) -> Node:
    made, room = dict[Node, Node](), MAX_MOVED

    def length_of(argument: Node) -> int | None:
        """None if it stays as it is."""
        nonlocal room
        shape = draft.values(argument).shape[1:]
        if "x" not in argument.names or len(shape) > 1 or shape.numel() > room:
            return None
        room -= shape.numel()
        return sum(shape)

    def visit(node: Node) -> Node:
        if node not in made and "x" in node.names:
            lengths = [length_of(arg) if node.op in steps else None for arg in node.args]
            args = [
                visit(arg) if length is None else move(node.op, arg, visit(arg), length)
                for arg, length in zip(node.args, lengths, strict=True)
            ]
            made[node] = Node(node.op, tuple(args), node.value)
        return made.get(node, node)

    return visit(tree)
