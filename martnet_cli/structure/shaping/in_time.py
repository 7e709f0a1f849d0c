"""The shaped model of a problem with time: the given end's formula G, corrected from within.

With the clock s and outputs n, each argument a of a nonlinear step of G becomes a + s n. Kinks and
jumps are then smoothed, over a width that is learned too, and

    u = G (1 + s n) + s n',    or    u = G exp(s n) where u is a density.

So the given end is exact, and what is sharp in u stays in the formula.
"""

import math
from itertools import accumulate, pairwise

import torch

from martnet_cli.formulas.softening import softened
from martnet_cli.formulas.syntax import Node, difference, name, number, total, written
from martnet_cli.jets.jet import as_jet
from martnet_cli.networks.description import Description
from martnet_cli.networks.gaps import GAPS
from martnet_cli.paths.scales import exit_time
from martnet_cli.paths.splitting import may_go_far
from martnet_cli.problem.traits import faces_by_condition
from martnet_cli.structure.events import Events
from martnet_cli.structure.samples import ProblemSamples
from martnet_cli.structure.shaping import fits
from martnet_cli.structure.shaping.ahead import halfway, mean_place
from martnet_cli.structure.shaping.arguments import SHARP, SMOOTH, with_arguments_moved
from martnet_cli.structure.shaping.draft import RANGE_GAIN, STILL, Draft, stretch
from martnet_cli.structure.shaping.logs import LoggedWall, integrals
from martnet_cli.structure.shaping.switches import without_steps
from martnet_cli.structure.walls import WallFormula

GAIN = 1.5
"""The deviation of the clock as an input, and the length of the coordinates."""
MIN_SPREAD = 1e-3
"""The share of its usual diffusion that a kink keeps where there is none, so as to have a width."""
REGAINED, BESIDE_DRIFT = 0.25, 0.01
"""The share that it has regained over the whole time, from a face on which it vanishes. The second
is added where the drift's own effect is known."""
QUIET = 1e-4
"""An argument is carried by its drift if its noise gives under this share of the square of that."""
BESIDE_KINK = 0.25
"""The share of the states, nearest to a kink, at which its diffusion is fitted."""
LAYER = 2.0
"""The input of a kink or a wall levels off at this many widths from it."""
STATE_VALUES, MIN_STATES = 600_000, 768
"""A draft is tried at so many states over (d + 2)^2, as it keeps the jet of every part."""
RARE = 1e-3
"""The share of the states that lie beyond where a family's inputs level off."""
DENSITY_RANGE = 1e4
"""Positive data that span more than this ratio are followed by their relative error."""


class TimedWriter:
    def __init__(self, samples: ProblemSamples) -> None:
        self.samples, self.problem, self.timing = samples, samples.problem, samples.timing
        faces, self.held = faces_by_condition(self.problem), self.timing.disagreeing
        others = sorted({*faces.fixed, *faces.free}.difference(self.held))
        count = max(MIN_STATES, STATE_VALUES // (self.problem.dim + 2) ** 2)
        self.logged = LoggedWall.find(self.problem, self.timing)
        groups = [own for own in (self.held, others) if own] + [own.faces for own in self.logged]
        self.draft = Draft(self.problem, self.timing.y[:count], groups)
        self.has_tails = bool(self.problem.domain.natural)
        """A diffusion that vanishes on a face grows away from it, and a few paths go very far."""
        self.has_rare_states = may_go_far(self.problem) and bool(self.problem.coordinates.ranges)
        """So do a few of a family's widest members. A network that saw how far would guess wildly
        there, and such paths would drown the error estimate."""

    def described(self) -> Description:
        draft, timing = self.draft, self.timing
        self._feed(draft.coordinates, gain=GAIN / self.problem.domain.moving**0.5)
        draft.feed(*draft.ranged, gain=RANGE_GAIN)
        draft.feed(timing.clock, gain=GAIN)
        draft.feed(*Events(self.samples).trees, gain=None)
        draft.feed(*integrals(draft, timing))
        moved = with_arguments_moved(timing.data, SMOOTH + SHARP, draft, self._moved)
        start = softened(moved, self._width, [])
        size, parts = self._size(start), {"g": start, "s": timing.clock, "n": draft.output()}
        if relative := self._is_density(start):
            u = written("g*exp(s*n)", **parts)
        else:
            self._feed(draft.untrained(start))
            size = math.hypot(size, *(own.variation(timing) for own in self.logged)) or 1.0
            u = written("g + s*(g*m + c*n)", c=size, m=draft.output(), **parts)
        if draft.walls:
            u = self._with_walls(u)
        holds = set(self.held) >= set(faces_by_condition(self.problem).fixed)
        return draft.described({"u": u}, size=size, relative=relative, holds_walls=holds)

    def _feed(self, *trees: Node, gain: float = 1.0) -> None:
        self.draft.feed(*map(self._drawn_in, trees), gain=gain)

    def _drawn_in(self, tree: Node) -> Node:
        """Long tails are drawn in by asinh, and beyond rare states an input levels off."""
        draft, values = self.draft, self.draft.values(tree)
        middle, deviation = values.median(0)[0], values.std(0)
        varies = (deviation > STILL * values.mean(0).abs()).all()
        if not (varies and (self.has_tails or self.has_rare_states)):
            return tree
        if self.has_tails:
            form, unit = "asinh(z)", deviation / 2
        else:
            reach = (values - middle).abs().quantile(1 - RARE, dim=0)
            form, unit = "z/(1 + z^4)^0.25", reach.maximum(deviation)
        z = written("(a - m)/s", a=tree, m=draft.constant(middle), s=draft.constant(unit))
        return written(form, z=z)

    def _moved(self, op: str, given: Node, inner: Node, length: int) -> Node:
        """The networks see the argument and its spread. An array's entries also go one by one
        through a network of their own, which sees the spread of that spread too."""
        draft, clock, left = self.draft, self.timing.clock, self.timing.levelled
        known = self.timing.softened(given, 1.0, [])
        spread, shift = fits.spread(draft, known), draft.output(length)
        self._feed(known, spread)
        if length:
            net = draft.entrywise(length, known, spread, fits.spread(draft, spread), clock)
            shift = total([shift, draft.output(net=net)])
        if op in SMOOTH:
            size = float(draft.values(known).std())
            return written("a + c*s*n", a=inner, c=size, s=clock, n=shift)
        if drift := self._carrying(known):
            speed = float(draft.values(drift).std() + STILL * draft.values(drift).abs().mean())
            return written("a + T*(b + c*n)", a=inner, b=drift, c=speed, T=left, n=shift)
        speed = float((draft.variance(known).mean() / exit_time(self.problem)).sqrt())
        return written("a + c*T*n", a=inner, c=speed, T=left, n=shift)

    def _carrying(self, argument: Node) -> Node | None:
        """The drift of an argument that has hardly any noise of its own, as an average has not."""
        draft, time = self.draft, exit_time(self.problem)
        squares = draft.jet(argument).Lf.square()
        is_quiet = draft.variance(argument).mean() < QUIET * time * squares.mean()
        return fits.drift(draft, argument) if is_quiet else None

    def _width(self, argument: Node) -> Node | None:
        """w^2 = (the time left) (the argument's spread beside its zero) exp(2n)."""
        draft, known = self.draft, self.draft.untrained(argument)
        if (spread := self._spread_at_zero(argument)) is None:
            return None
        width = written("sqrt(v*T)", v=spread, T=self.timing.levelled)
        if draft.values(argument).ndim <= 2:
            ratio = written("a/w", a=known, w=width)
            if self.has_tails:
                draft.feed(written("asinh(z)", z=ratio), gain=GAIN)
            else:
                draft.feed(_levelled(ratio), gain=None)
        return written("w*n", w=width, n=stretch(draft.output()))

    def _spread_at_zero(self, argument: Node) -> Node | None:
        """Its mean over the time left. Noise that comes through the drift b gives T^2/3 of b's, and
        one that vanishes on a face grows as the drift leads away from it."""
        draft, timing = self.draft, self.timing
        at_end = argument.with_names({"t": number(timing.time.given)})
        drift = self._carrying(at_end)
        source = drift or argument
        distance, variance = draft.values(argument).abs(), draft.variance(source)
        if distance.ndim > 1:
            spread = number(usual := float(variance.median()))
        else:
            near = distance <= distance.quantile(BESIDE_KINK)
            usual = float(variance[near].mean())
            fitted = fits.spread(draft, draft.untrained(source), near)
            spread = written("v + c", v=fitted, c=MIN_SPREAD * usual)
            if self.has_tails:
                met, share = fitted, REGAINED
                if not drift and (ahead := mean_place(draft, timing.levelled)):
                    met, share = fitted.with_names({"x": ahead}), BESIDE_DRIFT
                    met = halfway(draft, met, draft.untrained(argument), near)
                spread = written("v + c*s", v=met, c=share * usual, s=timing.share)
                draft.feed(written("v/w", v=fitted, w=spread))
        if drift:
            blur = MIN_SPREAD * float(draft.values(drift).square().mean()) / timing.time.length
            spread = spread if usual > 0 else number(blur)
            own = float(draft.variance(at_end).mean())
            return written("T^2*v/3 + c", T=timing.levelled, v=spread, c=own)
        return spread if usual > 0 else None

    def _size(self, start: Node) -> float:
        """Of the change of u: the start's own variation, and what its residual adds up to."""
        draft = self.draft
        u = as_jet(draft.jet(start).flatten())
        gradient = draft.noise.gradient(u, self.problem.dim)
        residual = u.Lf - self.problem.equation.integrand(draft.at, u.value, gradient)
        added = exit_time(self.problem) * residual.abs().nanmean()
        return float(u.value.std().hypot(added)) or float(not self.logged)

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
        draft, samples = self.draft, self.samples
        speeds = [walls.speeds(samples.x, samples.generator) for walls in draft.walls]
        least = 1e-6 / self.timing.time.length**0.5
        speed = draft.constant(torch.cat(speeds).clamp_min(least))
        ends = list(accumulate(map(len, speeds), initial=0))[-1 - len(self.logged) :]
        gaps = written("g[:k]", g=name(GAPS), k=float(ends[0]))
        depth = written(
            "g/(v[:k]*sqrt(T))", g=gaps, v=speed, k=float(ends[0]), T=self.timing.levelled
        )
        draft.feed(_levelled(depth), gain=None)
        responses = [
            wall.response(
                draft, self.timing, written("1/sum((v/g)[i:j])", g=name(GAPS), v=speed, i=i, j=j)
            )
            for wall, (i, j) in zip(self.logged, pairwise(map(float, ends)), strict=True)
        ]
        if self.held:
            found, count, left = WallFormula(samples).switching, len(speeds[0]), self.timing.left
            assert found is not None
            data, switches = without_steps(*found, self.timing.time)
            for wall, (inside, on_wall) in zip(self.logged, responses, strict=True):
                data = difference(data, on_wall if wall.is_fixed else inside)
            parts = {"b": data, "u": u, "z": depth, "n": stretch(draft.output(count))}
            u = written("b + (u - b)*prod(erf(n*z[:k]/sqrt(2)))", k=float(count), **parts)
            for switch in switches:
                depth = switch.depths(
                    written("(g/v)[:k]", g=name(GAPS), v=speed, k=float(count)), left
                )
                draft.feed(_levelled(depth), gain=None)
                stretched = written("n*z", n=stretch(draft.output(count)), z=depth)
                u = total([u, switch.response(stretched, left)])
        return total([u, *(inside for inside, _ in responses)])


def _levelled(ratio: Node) -> Node:
    return written("c*z/sqrt(c^2 + z^2)", z=ratio, c=LAYER)
