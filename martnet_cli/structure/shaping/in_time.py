"""The shaped model of a problem with time: the given end's formula G, corrected from within.

With the clock s and outputs n, each argument a of a nonlinear step of G becomes a + s n. Kinks and
jumps are then smoothed, over a width that is learned too, and

    u = G (1 + s n) + s n',    or    u = G exp(s n) where u is a density.

So the given end is exact, and what is sharp in u stays in the formula.
"""

from typing import Any

import torch
from torch import Tensor

from martnet_cli.formulas import ito
from martnet_cli.formulas.softening import softened
from martnet_cli.formulas.syntax import Node, name, number, total, written
from martnet_cli.networks.shaped.leaves import GAPS
from martnet_cli.paths.scales import exit_time
from martnet_cli.problem.traits import faces_by_condition
from martnet_cli.structure.events import Events
from martnet_cli.structure.shaping.arguments import SHARP, SMOOTH, with_arguments_moved
from martnet_cli.structure.shaping.draft import Draft, stretch
from martnet_cli.structure.site import Site
from martnet_cli.structure.walls import WallFormula

GAIN = 1.5
"""The deviation of the clock as an input, and the length of the coordinates."""
LEAST_SPREAD = 1e-3
"""The share of its usual diffusion that a kink keeps where there is none, so as to have a width."""
BESIDE_KINK = 0.25
"""The share of the states, nearest to a kink, at which its diffusion is fitted."""
LAYER = 2.0
"""The input of a kink or a wall levels off at this many widths from it."""
STATE_VALUES, FEWEST_STATES = 600_000, 768
"""Over (d + 2)^2: the states at which a draft is tried. It keeps the stack of every part."""
DENSITY_RANGE = 1e4
"""Positive data that span more than this ratio are followed by their relative error."""


class TimedWriter:
    def __init__(self, site: Site) -> None:
        self.site, self.problem, self.timing = site, site.problem, site.timing
        faces, self.held = faces_by_condition(self.problem), self.timing.disagreeing
        others = sorted({*faces.fixed, *faces.free}.difference(self.held))
        count = max(FEWEST_STATES, STATE_VALUES // (self.problem.dim + 2) ** 2)
        self.draft = Draft(
            self.problem, self.timing.y[:count], [own for own in (self.held, others) if own]
        )

    def spec(self) -> dict[str, Any]:
        draft, timing = self.draft, self.timing
        draft.feed(name("x"), gain=GAIN / self.problem.dim**0.5)
        draft.feed(timing.clock, gain=GAIN)
        draft.feed(*Events(self.site).trees, gain=None)
        moved = with_arguments_moved(timing.data, SMOOTH + SHARP, draft, self._moved)
        start = softened(moved, self._width, [])
        size, parts = self._size(start), {"g": start, "s": timing.clock, "n": draft.output()}
        if relative := self._is_density(start):
            u = written("g*exp(s*n)", **parts)
        else:
            draft.feed(draft.untrained(start))
            u = written("g + s*(g*m + c*n)", c=size, m=draft.output(), **parts)
        if draft.walls:
            u = self._with_walls(u)
        holds = set(self.held) >= set(faces_by_condition(self.problem).fixed)
        return draft.spec(u, timing.share, size, relative) | {"holds_walls": holds}

    def _moved(self, op: str, given: Node, inner: Node, length: int) -> Node:
        """The networks see the argument and its spread. An array's entries also go one by one
        through a network of their own, which sees the spread of that spread too."""
        draft, clock = self.draft, self.timing.clock
        known = self.timing.softened(given, 1.0, [])
        spread, shift = self._spread(known), draft.output(length)
        draft.feed(known, spread)
        if length:
            net = draft.entrywise(length, known, spread, self._spread(spread), clock)
            shift = total([shift, draft.output(net=net)])
        if op in SMOOTH:
            size = float(draft.values(known).std())
            return written("a + c*s*n", a=inner, c=size, s=clock, n=shift)
        speed = float((draft.variance(known).mean() / exit_time(self.problem)).sqrt())
        return written("a + c*T*n", a=inner, c=speed, T=self.timing.levelled, n=shift)

    def _spread(self, tree: Node, rows: Tensor | slice = slice(None)) -> Node:
        """The variance that each entry gains per unit time, as the square of the affine function of
        x that fits its noise best at these states. So the model holds no part of the equation."""
        draft, stack = self.draft, self.draft.stack(tree)[:, rows]
        x, dim = draft.y[rows, :-1], self.problem.dim
        noise = 2**0.5 * stack[ito.NOISE].reshape(dim, len(x), -1).permute(1, 2, 0)
        middle, deviation = x.mean(0), draft.y[:, :-1].std(0) + 1e-300
        design = torch.cat([(x - middle) / deviation, x.new_ones(len(x), 1)], 1)
        fit = design.pinverse(1e-6) @ noise.flatten(1)
        slopes = fit[:-1].T / deviation
        parts = {"B": draft.constant(slopes), "c": draft.constant(fit[-1] - slopes @ middle)}
        squares = written("(B @ x + c)^2", **parts)
        if stack.ndim == 2:
            return written("sum(q)", q=squares)
        sums = x.new_ones(noise.shape[1]).diag().repeat_interleave(dim, 1)
        return written("S @ q", S=draft.constant(sums), q=squares)

    def _width(self, argument: Node) -> Node | None:
        """w^2 = (the time left) (the argument's spread beside its zero) exp(2n)."""
        draft, known = self.draft, self.draft.untrained(argument)
        distance, variance = draft.values(argument).abs(), draft.variance(argument)
        if distance.ndim > 1:
            spread = number(usual := float(variance.median()))
        else:
            near = distance <= distance.quantile(BESIDE_KINK)
            usual = float(variance[near].mean())
            spread = written("v + c", v=self._spread(known, near), c=LEAST_SPREAD * usual)
        if not usual > 0:
            return None
        width = written("sqrt(v*T)", v=spread, T=self.timing.levelled)
        if distance.ndim <= 2:
            draft.feed(_levelled(written("a/w", a=known, w=width)), gain=None)
        return written("w*n", w=width, n=stretch(draft.output()))

    def _size(self, start: Node) -> float:
        """Of the change of u: the start's own variation, and what its residual adds up to."""
        draft = self.draft
        stack = draft.stack(start).flatten(1)
        u = stack[ito.VALUE]
        integrand = self.problem.equation.integrand(
            draft.at, u, draft.noise.gradient(stack[..., None])[:, 0]
        )
        added = exit_time(self.problem) * (stack[ito.IMAGE] - integrand).abs().nanmean()
        return float(u.std().hypot(added)) or 1.0

    def _is_density(self, start: Node) -> bool:
        """Whether u stays positive, and spans many orders of magnitude."""
        problem, u = self.problem, self.draft.values(start)
        if problem.domain.bounded or not problem.equation.is_linear or self.timing.kinks:
            return False
        spans = u.max() > DENSITY_RANGE * u.quantile(0.25) and u.min() >= 0
        return bool(spans) and "exp" in start.ops and not self.draft.at.source.any()

    def _with_walls(self, u: Node) -> Node:
        """The network sees each depth z: a gap, over how far the diffusion gets across it in the
        time left. Where the given end misses the Dirichlet data b, u becomes
        b + (u - b) prod erf(exp(n) z/sqrt(2))."""
        draft, site = self.draft, self.site
        speeds = [walls.speeds(site.x, site.generator) for walls in draft.walls]
        least = 1e-6 / self.timing.time.length**0.5
        speed = draft.constant(torch.cat(speeds).clamp_min(least))
        depth = written("g/(v*sqrt(T))", g=name(GAPS), v=speed, T=self.timing.levelled)
        draft.feed(_levelled(depth), gain=None)
        if not self.held:
            return u
        data, count = WallFormula(site).formula, len(speeds[0])
        assert data is not None
        parts = {"b": data, "u": u, "z": depth, "n": stretch(draft.output(count))}
        return written("b + (u - b)*prod(erf(n*z[:k]/sqrt(2)))", k=float(count), **parts)


def _levelled(ratio: Node) -> Node:
    return written("c*z/sqrt(c^2 + z^2)", z=ratio, c=LAYER)
