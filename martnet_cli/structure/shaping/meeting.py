"""Where walls meet: what a network that takes the walls one by one is told about the others.

With the depths z and b = 1/sum(1/z), each wall has the share w = b/z, and r = b/(1 - sum(w^2)) is
about the distance from the nearest edge. R has the correlations of the depths' noises, which are
minus the cosines of the angles between the walls, as the diffusion sees them.
"""

import torch

from martnet_cli.formulas.syntax import Node, name, written
from martnet_cli.networks.gaps import GAPS
from martnet_cli.structure.shaping.draft import Draft, Net

ROOT = 0.25
"""Networks see this power of a distance from an edge or a jump, since u has powers of it."""
SLANT, PARALLEL = 0.05, 0.999
"""Walls meet at a slant if the size of their correlation is between these."""
WIDE, NARROW, LEVELS_OFF = 0.6, 0.15, 0.7
"""Depths, over the deepest: within which walls count as near, and beyond which powers fade."""
FIRST_POWER, POWER_RANGE, WALL_GAIN = 0.3, 0.5, 0.3
"""A wall's part in the power of an edge: at first, and how far it may move. Then the scale of its
part in the logarithm of the factor."""
MESSAGES = ("n0", "R @ (e*n1)", "R @ (w*n2)", "R^2 @ (e*n0)", "dot(e, n3)", "dot(w, n3)")
"""What each wall hears of the outputs n that one network gives for all of them. The walls that are
near count most, by their angle to this one, or whatever it is."""


class Meeting:
    def __init__(self, draft: Draft, depth: Node, bump: Node) -> None:
        noise = draft.slopes(name(GAPS))
        noise = noise / (noise.square().sum(0).mean(0).sqrt() + 1e-300)
        self.angles = torch.einsum("cnj,cnk->jk", noise, noise).fill_diagonal_(0) / len(draft.y)
        self.draft, self.parts = draft, {"b": bump, "z": depth}
        self._define(w="b/z", r="b/(1 - sum(w^2))")

    @property
    def is_slanted(self) -> bool:
        return bool(((self.angles.abs() > SLANT) & (self.angles.abs() < PARALLEL)).any())

    def tree(self, text: str, **more: Node | float) -> Node:
        return written(text, p=ROOT, **self.parts, **more)

    def _define(self, **texts: str) -> None:
        for word, text in texts.items():
            self.parts[word] = self.tree(text)

    def _network(self, seen: tuple[str, ...], seen_again: tuple[str, ...]) -> Net:
        """Where three or more walls meet at a slant, no fixed sum over pairs says how they act
        together. So there one network's outputs are passed between the walls, to a second."""
        draft, count = self.draft, len(self.angles)
        first = draft.entrywise(count, *map(self.tree, seen))
        if not self.is_slanted:
            return first
        said = {f"n{index}": draft.output(net=first) for index in range(4)}
        second = draft.entrywise(count, *map(self.tree, seen_again))
        second.messages += [self.tree(text, **said) for text in MESSAGES]
        return second

    def network_for_shares(self, level: Node) -> Net:
        """It sees how near the other walls are, at what angles they stand, and how their data g
        differ. m and V are the mean and the variance of g under the shares."""
        reach = float(self.draft.values(self.parts["z"]).mean()) / 2
        self.parts |= {"g": level, "R": self.draft.constant(self.angles)}
        self._define(e=f"exp(-z/{reach!r})", m="dot(w, g)", V="dot(w, (g - m)^2) + 1e-30")
        nearness = ("w", "sum(w^2)", "sum(e)", "r^p", "(z + r)^p")
        angles = ("R @ w", "R @ w^2/sum(w^2)", "R @ e", "R^2 @ w")
        data = ("g", "m", "(V*r/b)^p", "w/(w + V + (g - m)^2)", "R @ g", "dot(w, R @ g)")
        return self._network((*nearness, *angles, *data), ("w", "g", "m", "r^p", "(z + r)^p"))

    def factor(self) -> Node:
        """b prod (z + r)^q, and a smooth part. It vanishes on the walls, and at an edge as the
        power 1 + q_j + q_k of r, which should be pi over the angle. Each wall's q is learned."""
        draft = self.draft
        self.parts["R"] = draft.constant(self.angles * (self.angles > -PARALLEL))
        self._define(e=f"exp(-z/{WIDE})", f=f"exp(-z/{NARROW})", v="r/(z + r)")
        self._define(l=f"log((z + r)/({LEVELS_OFF} + z + r))")
        nearness = ("w", "e", "v", "sum(w^2)", "sum(e)", "r^p")
        angles = ("R @ w", "R @ w^2/sum(w^2)", "R @ e", "R @ f", "R @ v", "R @ l", "R^2 @ w")
        net = self._network((*nearness, *angles), ("w", "e", "r^p"))
        draft.feed(*map(self.tree, ("dot(e, R @ e)", "dot(f, R @ f)", "sum(e)")))
        power = written("q + c*tanh(n)", q=FIRST_POWER, c=POWER_RANGE, n=draft.output(net=net))
        return self.tree(
            "b*exp(dot(l, q) + c*dot(e, n))", q=power, c=WALL_GAIN, n=draft.output(net=net)
        )
