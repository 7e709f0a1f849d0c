"""The shaped model of a steady problem: the walls' data, each with its share.

With the depth z_k behind each wall, its Dirichlet data g_k, and outputs n,

    u = sum of g_k softmax(n_k - log z_k) + n/sum(1/z_k).

A wall's share is 1 on it and 0 on all others, and beside an edge it is a function of the angle.
A step within g_k becomes 1/2 + atan(a/w + n)/pi, for its argument a and a width w ~ z exp(n'). So
the data hold exactly, however their jumps meet or cross. Where they have none, the last term has
the factor of `Meeting`, which holds the powers of the edges. A wall that has no noise across it
gets its depth from `Grazing`.
"""

from functools import partial

import torch

from martnet_cli.base.random import Random
from martnet_cli.formulas.softening import POISSON, softened
from martnet_cli.formulas.syntax import Node, name, total, written
from martnet_cli.networks.description import Description
from martnet_cli.networks.gaps import GAPS
from martnet_cli.structure.samples import ProblemSamples
from martnet_cli.structure.shaping.arguments import SHARP, with_arguments_moved
from martnet_cli.structure.shaping.draft import RANGE_GAIN, Draft, Net, stretch
from martnet_cli.structure.shaping.grazing import Grazing
from martnet_cli.structure.shaping.meeting import ROOT, Meeting

STATES = 1024
CLEARANCE = 0.5
"""That of the deepest point, in a domain of size 1."""


class SteadyWriter:
    def __init__(self, samples: ProblemSamples, groups: list[tuple[list[int], Node]]) -> None:
        """Each of the `groups` has faces, and the formula of u on them."""
        self.samples, self.data = samples, [tree for _, tree in groups]
        x = samples.problem.region.radial(STATES, Random(samples.problem.device, "shaping"))
        self.draft = draft = Draft(
            samples.problem, torch.cat([x, samples.x]), [own for own, _ in groups]
        )
        grazing = Grazing(draft)
        speeds = draft.variance(name(GAPS)).mean(0).sqrt().masked_fill(grazing.is_still, 1)
        root_times = draft.values(name(GAPS)) / speeds
        if len(grazing.walls):
            root_times[:, grazing.walls] = grazing.root_times()
        self.unit = float(root_times.amin(1).max())
        """The root of a time. In it the deepest point has the depth 1."""
        self.depth = written("g/v", g=name(GAPS), v=draft.constant(speeds * self.unit))
        self.nearness: list[Node] = []
        """For each place where u is singular, 1/(the distance from it)."""
        if len(grazing.walls):
            self.depth, nearness = grazing.written(self.depth, self.unit)
            self.nearness.append(nearness)
        self.bump = written("1/sum(1/z)", z=self.depth)
        self.meeting = Meeting(draft, self.depth, self.bump)
        self.counts = [walls.gaps(x).shape[1] for walls in draft.walls]
        self._entrywise: dict[frozenset[str], Net] = {}

    def described(self) -> Description:
        draft, size = self.draft, self.samples.scales.scale
        draft.feed(draft.coordinates, self.bump)
        draft.feed(*draft.ranged, gain=RANGE_GAIN)
        ends = [sum(self.counts[: index + 1]) for index in range(len(self.counts))]
        data = [
            self._blurred(tree, float(end - count), float(end))
            for tree, count, end in zip(self.data, self.counts, ends, strict=True)
        ]
        u = data[0] if len(data) == 1 else self._shared(data)
        bump = self.bump
        if not self.nearness:
            bump, self.nearness = self.meeting.factor(), [self.meeting.tree("1/r")]
        unit = size / float(draft.values(bump).mean())
        u = written("u + c*b*n", u=u, c=unit, b=bump, n=draft.output())
        clearance = written("c/s", c=CLEARANCE, s=total(self.nearness))
        return draft.described({"u": u, "clearance": clearance}, size=size, holds_walls=True)

    def _blurred(self, tree: Node, first: float, end: float) -> Node:
        """The data of the walls from `first` to `end`, smoothed over the depth behind them."""
        depth = written("1/sum(1/z[i:j])", z=self.depth, i=first, j=end)
        moved = with_arguments_moved(tree, SHARP, self.draft, partial(self._moved, depth))
        return softened(moved, partial(self._width, depth), [], POISSON)

    def _reach(self, argument: Node) -> Node:
        """How far each entry diffuses while a path from the deepest point leaves."""
        return self.draft.constant(
            self.unit * self.draft.variance(argument).mean(0).sqrt() + 1e-300
        )

    def _moved(self, depth: Node, _: str, given: Node, inner: Node, length: int) -> Node:
        """The shift's outputs wait for `_width`, which knows where the jump is, to feed them."""
        shift = self.draft.output(length)
        if length:
            net = self.draft.entrywise(length)
            shift = total([shift, self.draft.output(net=net)])
            self._entrywise[frozenset(net.outputs)] = net
        return written("a + v*z*n", a=inner, v=self._reach(given), z=depth, n=shift)

    def _width(self, depth: Node, argument: Node) -> Node:
        draft, reach = self.draft, self._reach(argument)
        level = written("a/v", a=draft.untrained(argument), v=reach)
        angle = written("atan(a/z)", a=level, z=depth)
        distance = written("sqrt(a^2 + z^2)", a=level, z=depth)
        self.nearness.append(written("max(1/r)", r=distance))
        seen = (angle, level, written("r^p", r=distance, p=ROOT), depth)
        shape = draft.values(argument).shape[1:]
        if len(shape) > 1:
            return written("v*z", v=reach, z=depth)
        draft.feed(*seen[: 1 if shape else 3])
        wider = draft.output(sum(shape))
        for names, net in self._entrywise.items():
            if names <= argument.names and (net.entries,) == shape:
                draft.feed_entries(net, *seen)
                wider = total([wider, draft.output(net=net)])
        return written("v*z*n", v=reach, z=depth, n=stretch(wider))

    def _shared(self, data: list[Node]) -> Node:
        draft, count = self.draft, sum(self.counts)
        owners = draft.y.new_ones(len(data)).diag()
        owners = owners.repeat_interleave(draft.y.new_tensor(self.counts).long(), 0)
        values = written("E @ g", E=draft.constant(owners), g=Node("list", tuple(data)))
        low, high = (float(end) for end in draft.values(values).aminmax())
        level = written("(g - c)/h", g=draft.untrained(values), c=low, h=high - low)
        net = self.meeting.network_for_shares(level)
        self.nearness.append(self.meeting.tree("4*V/b"))
        own, tilt = draft.output(net=net), draft.output(net=net)
        parts = {"n": total([own, draft.output(count)]), "k": tilt, "j": draft.output()}
        change = stretch(self.meeting.tree("n + (g - 0.5)*(j + dot(w, k))", **parts))
        return written("dot(g, w)/sum(w)", g=values, w=written("n/z", n=change, z=self.depth))
