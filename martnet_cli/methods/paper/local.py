"""Mini-batches of paths that are near one another where their increments begin.

For a set A of places, {X_t in A} is an event in the filtration. So the mean increment over such a
batch estimates E[M(t + dt) - M(t) | X_t in A], which is zero for every A only at the solution. A
batch drawn blindly has A = everywhere. The process is the same at all times, so a batch may take
its paths at different times, which gives many more neighbours to choose from.
"""

import torch
from torch import Tensor

from martnet_cli.base.random import Random
from martnet_cli.methods.paper.increments import Stretches
from martnet_cli.paths.paths import Paths

USES = 8
"""How often a neighbourhood is drawn, on average, which spreads the cost of finding it."""


class Neighbourhoods:
    """The leaves of a vantage-point tree of states: each set is halved by the distance from one of
    its members. Unlike planes, that also parts the states by how far they are from the centre."""

    def __init__(self, paths: Paths, size: int, epochs: int, most: int, random: Random) -> None:
        """Sets of `size` states, to serve for `epochs` epochs of at most `most` batches."""
        self.paths = paths
        states = (paths.duration > 0).nonzero()[:, 0]
        # An epoch takes as many increments as a blind one: a batch for each step of a mean path.
        self.count = min(most, round(len(states) / len(paths)))
        wanted = min(max(self.count * epochs // USES, 2 * self.count), len(states) // size)
        depth = wanted.bit_length() - 1
        self.sets = states[random.permutation(len(states))[: size << depth]][None]
        for _ in range(depth):
            self.sets = self._halved(self.sets, random)

    def _halved(self, sets: Tensor, random: Random) -> Tensor:
        vantage = sets.gather(1, random.integers(sets.shape[1], len(sets), 1))
        distance = (self.paths.offsets[sets] - self.paths.offsets[vantage]).square_().sum(2)
        return sets.gather(1, distance.argsort(1)).view(2 * len(sets), -1)

    def draw(self, size: int, k: int, random: Random) -> Stretches:
        """One epoch's batches, of `size` increments over k steps."""
        first = self.sets[random.permutation(len(self.sets))[: self.count], :size]
        batch = torch.arange(len(first), device=first.device).repeat_interleave(size)
        first, last = first.flatten(), self.paths.last
        left = last[torch.searchsorted(last, first)] - first
        return Stretches(first, left.clamp_max(max(k, 1)), batch)
