"""The paths that check a model of sources. Each step is in proportion to the nearest source's
distance, so they slow down at small bodies and edges, and stride through open space."""

from collections.abc import Iterator

import torch
from torch import Tensor

from martnet_cli.jets.generator import Generator
from martnet_cli.methods.common.path_scheme import Segment, Tally
from martnet_cli.methods.conditional.scheme import SteadyScheme
from martnet_cli.networks.field import Field
from martnet_cli.paths.paths import simulate
from martnet_cli.paths.scales import diffusivity
from martnet_cli.paths.step import Stepper
from martnet_cli.problem.problem import Problem

STRIDE = 2.0
"""The steps of one span go so many times as far as the nearest source is, in each coordinate."""
EDGE_SHARE, AT_EDGES = 0.25, 0.03
"""An edge counts as a source at this share of its distance, down to this share of the nearest
source's. A step takes the wall for a plane, and exits crowd to edges, where the misfit is
largest."""
STEPS, LEG = 32, 16
"""Of a span, and of a segment."""
LOOKED_AT, MIXED = 0.1, 2048
"""The share of the states at which the residual is taken, and the steps after which a path that has
no end is left."""


def local_pace(problem: Problem, model: Field, x: Tensor, span: float) -> Tensor:
    """The share of the `span` that is a span at x. Between walls it is under 1."""
    reach = problem.domain.size * model.clearance(x)
    edges = torch.stack([own.edge_distance(x) for own in problem.domain.pieces]).amin(0)
    reach = reach.minimum(EDGE_SHARE * edges + AT_EDGES * reach)
    pace = (STRIDE * reach) ** 2 / (diffusivity(problem) * span)
    pace = pace * min(1.0, 3 / problem.dim)
    return pace if problem.domain.near else pace / (1 + pace)


class LocalScheme(SteadyScheme):
    def segments(self, tally: Tally) -> Iterator[Segment]:
        """Paths that outlast the effort's steps leave out the error where they then stand."""
        problem, most = self.problem, self.effort.most_steps
        stepper = Stepper(problem, self.time / STEPS, self.random)
        for _ in range((min(most, MIXED) if self.floating else most) // LEG):
            paths = simulate(tally.x, stepper, self._motion, LEG, dtype=tally.x.dtype)
            yield Segment(paths, local_pace(problem, self.model, paths.x(), self.time), LOOKED_AT)
            is_gone = problem.domain.has_escaped(tally.x)
            tally.weight[tally.alive[is_gone]] = 0
            tally.alive, tally.x = tally.alive[~is_gone], tally.x[~is_gone]
            if tally.weight.mean() < self.effort.cutoff:
                return

    def _motion(self, x: Tensor) -> Generator:
        return self.equation.motion(x).scaled(local_pace(self.problem, self.model, x, self.time))
