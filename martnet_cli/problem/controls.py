"""The key `controls`, the `sup` or `inf` over them, and the controls that attain it.

With the best controls for a function in place, the equation is an ordinary one, and its residual is
that of the fully nonlinear equation. By the envelope theorem it is also the linearised equation. So
each solve or update under them is a step of Howard's policy iteration.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from martnet_cli.base.coordinates import CoordinateNames
from martnet_cli.base.errors import InputError, check_keys
from martnet_cli.base.random import Random
from martnet_cli.formulas.algebra import NotLinearError, degree, power_in, split, terms
from martnet_cli.formulas.formula import Formula, Scope
from martnet_cli.formulas.softening import SHARP
from martnet_cli.formulas.syntax import EXTREMA, Node, number, product, total, written
from martnet_cli.geometry.space_time import with_time
from martnet_cli.jets.autograd import gradient_of
from martnet_cli.jets.generator import rows_of
from martnet_cli.problem.coordinates_spec import new_name, read_count
from martnet_cli.problem.maximum import (
    ENDLESS,
    ControlBounds,
    maximise,
    maximise_globally,
    top_of_linear,
    top_of_quadratic,
)
from martnet_cli.reading.text import infinity_of

SECOND = frozenset(["hessian(u)", "laplace(u)"])
UNKNOWNS = SECOND | {"u", "grad(u)"}
SCANS = (0, 64, 512, 4096)
"""The points of the scan of the controls' box, for each effort. The first climbs one hill."""
MAX_CHEAP_ROWS, ROWS_AT_ONCE = 16, 2048
"""Each row of a Hessian takes a backward pass, which costs little more for so many points."""
MAX_SCANNED = 16
"""With more controls than this, a scan of their box would be too sparse to find anything."""
Function = Callable[[Tensor], Tensor]
"""From points to the values of u, such that autograd passes through twice."""


def control_sizes(given: Any, taken: Mapping[str, str]) -> dict[str, int]:
    if not isinstance(given, Mapping) or not given:
        raise InputError("controls: give each its bounds, as in {vol: {low: 0.1, high: 0.2}}.")
    sizes = {}
    for word, own in given.items():
        key = f"controls.{word}"
        size = check_keys({} if own is None else own, ["low", "high", "size"], key).get("size", 1)
        sizes[new_name(word, "controls", taken)] = read_count(size, f"{key}.size", "CONTROLS")
    return sizes


@dataclass(frozen=True)
class Choice:
    """The best controls (N, m), and those of them that have no best value, and got the usual."""

    values: Tensor
    unbounded: Tensor


class Controls:
    """`tree` is the equation with its bracket in place of the sup. `sign` is -1 for an inf."""

    def __init__(
        self, given: Mapping[str, Any], sizes: dict[str, int], tree: Node, scope: Scope
    ) -> None:
        self.scope, self.names = scope, CoordinateNames(sum(sizes.values()), sizes)
        factor, extremum, rest = _taken_apart(tree, set(sizes))
        self.word, self.sign = extremum.op, 1 if extremum.op == "sup" else -1
        parts = terms(list(extremum.args))
        self.tree = total([*rest, *(product(factor, part) for part in parts)])
        self.factor = Formula(factor, scope, "equation")
        steered = [part for part in parts if not part.names.isdisjoint(sizes)]
        _check_bracket(total(steered), list(sizes), self.word)
        self.in_diffusion = {n for part in steered if part.names & SECOND for n in part.names}
        self._power = power_in(total(steered), sizes.keys())
        self.scan = 0
        """The points of the scan that picks the hills to climb, which `choose_scan` sets."""
        self.in_rate = any("u" in part.names for part in steered)
        self._ends = {
            word: [self._end(own or {}, word, side) for side in ("low", "high")]
            for word, own in zip(sizes, given.values(), strict=True)
        }
        for word, size in sizes.items():
            scope.controls[word] = Formula(self._usual(word, size), scope, f"controls.{word}")
        self.bracket = Formula(total(steered), scope, "equation", ["x", *sorted(UNKNOWNS)])

    def _end(self, given: Mapping[str, Any], word: str, side: str) -> Formula | None:
        if given.get(side) is None or infinity_of(given[side]) == (1 if side == "high" else -1):
            return None
        return self.scope.formula(given[side], f"controls.{word}.{side}")

    def _usual(self, word: str, size: int) -> Node:
        """Where nothing says better. One that enters the diffusion stays away from 0."""
        low, high = (own and own.inlined() for own in self._ends[word])
        diffuses = word in self.in_diffusion
        if low and high:
            tree = written("a + s*(b - a)", a=low, b=high, s=0.75 if diffuses else 0.5)
        elif end := low or high:
            tree = total([end, number(1.0 if low else -1.0)])
        else:
            tree = number(float(diffuses))
        return tree if size == 1 else written("a + linspace(0, 0, m)", a=tree, m=float(size))

    def bounds(self, x: Tensor) -> ControlBounds:
        def column(formula: Formula | None, size: int, otherwise: float) -> Tensor:
            value = x.new_full([1], otherwise) if formula is None else formula(x)
            if formula and value.shape[1:] not in ((), (size,)):
                raise InputError(f"{formula.key}: give one number, or {size} for its `size`.")
            return value.reshape(len(value), -1).expand(len(x), size)

        columns = [
            (
                column(self._ends[word][0], size, -torch.inf),
                column(self._ends[word][1], size, torch.inf),
                column(self.scope.controls[word], size, 0.0),
            )
            for word, size in self.names.sizes.items()
        ]
        return ControlBounds(*(torch.cat(own, 1) for own in zip(*columns, strict=True)))

    def by_name(self, values: Tensor) -> dict[str, Tensor]:
        return {
            word: values[:, own.start] if len(own) == 1 else values[:, own.start : own.stop]
            for word, own in self.names.blocks.items()
        }

    @torch.inference_mode(False)
    def best(self, function: Function, x: Tensor) -> Choice:
        if self.scope.time is not None and x.shape[1] == self.scope.dim:
            x = with_time(x, self.scope.time)
        x = x.detach().clone()
        return self.given(x, self._derivatives(function, x))

    @property
    def is_dear(self) -> bool:
        """Whether they act on so much of the Hessian that paths cannot afford the model's at each
        step. Training then follows the controls that are best for the given end."""
        return len(self._bent_axes) > MAX_CHEAP_ROWS

    @property
    def may_have_hills(self) -> bool:
        """Whether the bracket may have several local maxima, which a scan could tell apart."""
        return self._power > 2 and self.names.dim <= MAX_SCANNED

    def choose_scan(self, x: Tensor, random: Random) -> None:
        """Take the least scan that does as well as the largest, for random derivatives at x."""
        if self.may_have_hills:
            derivatives = self.random_derivatives(x, random)
            enough = (own for own in SCANS if not self._misses(x, derivatives, own).any())
            self.scan = next(enough)

    def misses_a_hill(self, function: Function, x: Tensor) -> Tensor:
        """The points at which the largest scan finds better controls for this function."""
        return self._misses(x, self._derivatives(function, x), self.scan)

    def _misses(self, x: Tensor, derivatives: Mapping[str, Tensor], scan: int) -> Tensor:
        choices = [self.given(x, derivatives, own) for own in (scan, SCANS[-1])]
        found, best = (
            self.sign * self.bracket.scalar(x, {**derivatives, **self.by_name(own.values)})
            for own in choices
        )
        is_bounded = ~(choices[0].unbounded | choices[1].unbounded).any(1)
        return is_bounded & (best - found > 1e-6 * (best.abs() + found.abs()))

    @torch.no_grad()
    def given(
        self, x: Tensor, derivatives: Mapping[str, Tensor], scan: int | None = None
    ) -> Choice:
        def gain(values: Tensor, rows: Tensor) -> Tensor:
            known = {word: rows_of(own, rows) for word, own in derivatives.items()}
            return self.sign * self.bracket.scalar(x[rows], known | self.by_name(values))

        bounds = self.bounds(x)
        alone = [own.start for own in self.names.blocks.values() if len(own) == 1]
        if self._power <= 1:
            values = top_of_linear(gain, bounds)
        elif self._power <= 2:
            values = top_of_quadratic(gain, bounds)
        elif points := self.scan if scan is None else scan:
            values = maximise_globally(gain, bounds, alone, points)
        else:
            values = maximise(gain, bounds, alone)
        unbounded = values.abs() >= ENDLESS
        return Choice(torch.where(unbounded.any(1, keepdim=True), bounds.usual, values), unbounded)

    def regret(self, function: Function, x: Tensor, changes: Mapping[str, Tensor]) -> Tensor:
        """What the controls that are best for a function lose within the sup, if its derivatives
        are off by these `changes`: the mean over both signs."""
        own = self._derivatives(function, x)
        kept, total = self.by_name(self.given(x, own).values), x.new_zeros(len(x))
        for sign in (-1, 1):
            moved = {word: value + sign * changes[word] for word, value in own.items()}
            best = self.by_name(self.given(x, moved).values)
            total += self.bracket.scalar(x, moved | best) - self.bracket.scalar(x, moved | kept)
        return self.sign * total / 2

    def random_derivatives(self, x: Tensor, random: Random) -> dict[str, Tensor]:
        """Of all sizes and signs, as some function might have them."""
        count, dim = len(x), self.scope.dim
        sizes = random.signs(3, count) * 10 ** (4 * random.uniform(3, count) - 2)
        found = {"u": sizes[0], "grad(u)": sizes[1, :, None] * random.uniform(count, dim)}
        if self.bracket.tree.names & SECOND:
            root = random.normal(count, dim, dim)
            found["hessian(u)"] = sizes[2, :, None, None] * root @ root.mT
            found["laplace(u)"] = found["hessian(u)"].diagonal(dim1=1, dim2=2).sum(1)
        return found

    @cached_property
    def _bent_axes(self) -> list[int]:
        """The rows of the Hessian that the controls act on."""
        scope, random = self.scope, Random(self.scope.device, "controls")
        if "laplace(u)" in self.bracket.tree.names:
            return list(range(scope.dim))
        if "hessian(u)" not in self.bracket.tree.names:
            return []
        x = torch.cat([random.uniform(4, scope.dim), 30 * random.normal(12, scope.dim)])
        known = self.random_derivatives(x, random) | self.by_name(
            random.uniform(16, self.names.dim)
        )
        with torch.enable_grad():
            hessian = known["hessian(u)"].requires_grad_()
            slopes = gradient_of(self.bracket.scalar(x, known), hessian)
        everywhere = not self.bracket.ops.isdisjoint([*SHARP, "where"])  # probes may miss a part
        return ((slopes != 0).any(2).any(0) | everywhere).nonzero()[:, 0].tolist()

    def _derivatives(self, function: Function, x: Tensor) -> dict[str, Tensor]:
        """A backward pass gives one row of each Hessian. Where there are many rows and few points,
        the points are copied, so that one pass gives a row for each copy."""
        dim, axes, count = self.scope.dim, self._bent_axes, len(x)
        copies = max(1, min(len(axes), ROWS_AT_ONCE // (count + 1))) if self.is_dear else 1
        with torch.enable_grad():
            y = x.detach().repeat(copies, 1).requires_grad_()
            u = function(y)
            gradient = gradient_of(u, y, keep_graph=bool(axes)).view(copies, *x.shape)
            rows = []
            for first in range(0, len(axes), copies):
                some = axes[first : first + copies]
                slopes = gradient[range(len(some)), :, some]
                rows.append(gradient_of(slopes, y).view_as(gradient)[: len(some), :, :dim])
        found = {"u": u.detach()[:count], "grad(u)": gradient.detach()[0, :, :dim]}
        if axes:
            hessian = found["hessian(u)"] = x.new_zeros(count, dim, dim)
            hessian[:, axes] = torch.cat(rows).transpose(0, 1)
            found["laplace(u)"] = hessian.diagonal(dim1=1, dim2=2).sum(1)
        return found


def _taken_apart(tree: Node, controls: set[str]) -> tuple[Node, Node, list[Node]]:
    """The equation as factor*sup(...) and its other terms."""
    found = [node for node in tree.walk() if node.op in EXTREMA]
    if len(found) != 1:
        raise InputError(
            "equation: with `controls` it needs exactly one sup(...) or inf(...), which is taken "
            "over all of them."
        )
    mark = Node("name", value="the extremum")
    marked = tree.rewritten(lambda node: mark if node.op in EXTREMA else node)
    for word in sorted(controls & marked.names):
        raise InputError(f"equation: the control {word} stands outside {found[0].op}(...).")
    try:
        ((factor, _),), rest = split(marked, {mark.value}, lambda node: node.op == "name")
        if any(word == "u" or word.endswith("(u)") for word in factor.names):
            raise NotLinearError
    except (NotLinearError, ValueError):
        raise InputError(
            f"equation: {found[0].op}(...) must be a term of its own, with a factor that is free "
            "of u."
        ) from None
    return factor, found[0], rest


def _check_bracket(steered: Node, controls: list[str], word: str) -> None:
    for control in (own for own in controls if own not in steered.names):
        raise InputError(f"controls.{control}: {word}(...) does not use it. Remove it.")
    if "div" in steered.ops or "dt(u)" in steered.names or degree(steered, UNKNOWNS) > 1:
        raise InputError(
            f"equation: within {word}(...), a term with a control must be linear in u, grad(u) and "
            "hessian(u), and have neither div(...) nor dt(u)."
        )
